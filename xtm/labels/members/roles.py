"""What a dimension or a coordinate stands for, by its name, its CF attributes and its labels."""

import re
from collections.abc import Hashable
from enum import Enum

import numpy as np
import xarray as xr

from xtm.labels import cf
from xtm.labels.attributes import holds_dates
from xtm.notices import label_of


class Role(Enum):
    """Each value says what the entries are, for a message."""

    MEMBERS = "members"
    TIMES = "times"
    LEADS = "forecast lead times"
    SEASONS = "parts of the year or the day"
    LEVELS = "vertical levels"
    VARIABLES = "different variables"
    CATEGORIES = "categories"
    STATISTICS = "statistics or bounds"
    SCENARIOS = "different scenarios"
    MODELS = "different climate models"
    RELEASES = "the final and the preliminary part of one record"


# Matched whole, in lower case. They come from CMIP, CESM, NEMO, ROMS, WRF, MPAS, ICON and GRIB.
_NAMES = {
    Role.MEMBERS: (
        r"(ens(emble)?_?)?(members?|mem)(_?(id|number|index))?|ens(emble)?s?\d*|reali[sz]ations?"
        r"|number|replicates?|runs?(_id)?|variant_label|ripf|perturbation_?number|draws?"
    ),
    Role.LEADS: r"steps?|leads?(_?(time|year|month))?s?|forecast_?(period|month|hour|time\d*)",
    Role.SEASONS: r"seasons?|months?|dayofyear|doy|hour|month_number",
    Role.TIMES: r"[xo]?times?(_\w+|\d+)?|\w+_time|dates?|t|years?|days?|init",
    Role.LEVELS: (
        r"[ziopam]?lev(el)?s?(_?\d+)?|\w+_levels?(_number)?|levgrnd|levsoi|levlak|z_[tw]\w*"
        r"|(soil_?)?layers?(_stag)?|n(vert|soil|iso|ocean)(levels|interfaces)\w*"
        r"|s(oil_?)?depth|alt|vertical|potentialvorticity|num_(metgrid|s[tm])_(levels|layers)"
        r"|hybrid|theta|p(full|half)|s_(rho|w)|s[tw]_ocean|n?z[li]?|generalvertical\w*"
    ),
    Role.VARIABLES: r"var(iable)?s?(_?(id|name))?|param(eter|id)|shortname|components?|species",
    Role.CATEGORIES: r"n?cat(egory|egories|ice)?|iceband|\w*pft|(land|veg)_?(cat|type)|wavelength",
    Role.STATISTICS: r"(quant|percent)iles?|stat(istic)?s?|n?bnds?|n?bounds|nv|modes?|eofs?",
    Role.SCENARIOS: r"scen(ario)?s?|experiments?(_id)?|ssps?|rcps?|pathways?",
    Role.MODELS: r"(driving_)?models?(_?(id|name))?|source_id|[gr]cms?|esms?|institution_id",
    Role.RELEASES: r"expver",
}
_STANDARD_NAMES = {
    "realization": Role.MEMBERS,
    "forecast_period": Role.LEADS,
    "forecast_reference_time": Role.TIMES,
}
_IN_LABELS = {
    Role.SCENARIOS: (
        r"historical|hist-[a-z]+|picontrol|1pctco2|abrupt-?\dx|ssp ?\d-?\d\.?\d|rcp ?\d\.?\d"
    ),
    Role.VARIABLES: r"^(?:tas(?:m(?:ax|in))?|t(?:max|min|2m)|pr|psl|[uv]as|[uv]10|hu[rs]s|zg)$",
    Role.MODELS: (
        r"(?<![a-z])(?:access|awi|bcc|canesm|ccsm|cesm|cmcc|cnrm|csiro|e3sm|ec-earth|fgoals|gfdl"
        r"|giss|had(?:cm|gem)|inm|ipsl|miroc|mpi-esm|mri|noresm|taiesm|ukesm|cams-csm|cas-esm"
        r"|ciesm|fio-esm|icon-esm|iitm|kace|kiost|mcm-ua|nesm|sam0)(?![a-z])"
        # Before a variant label, the rest of the word is the model's version, not a member's.
        r"(?:[a-z\d-]*?(?=(?:[_./ ].*?|-)r\d+i\d+p\d))?"
    ),
}


def role_of(name: Hashable, variable: xr.Variable | None) -> Role | None:
    """`variable` is the coordinate of that name, if there is one. Attributes outrank names."""
    if variable is not None:
        if role := _STANDARD_NAMES.get(cf.text(variable, "standard_name")):
            return role
        if holds_dates(variable) or cf.is_marked(variable, "T", "standard_name", "axis"):
            return Role.TIMES
    named = next((r for r, x in _NAMES.items() if re.fullmatch(x, str(name).lower())), None)
    # Tools that know only four axes mark a dimension of members as the vertical one.
    if named is not Role.MEMBERS and variable is not None and _is_vertical(name, variable):
        return Role.LEVELS
    if named is None and cf.is_named(name, "Z"):
        return Role.LEVELS
    return named or (Role.LEADS if variable is not None and variable.dtype.kind == "m" else None)


def named_in(labels: xr.Variable, role: Role) -> list[str]:
    """The scenarios, climate models or variables that some text labels mention."""
    if labels.dtype.kind not in "OSUT" or holds_dates(labels):
        return []
    names = (label_of(x).lower().strip() for x in np.ravel(labels.values))
    # A name has few spaces. Prose may mention a model for any reason.
    found = (re.findall(_IN_LABELS[role], name)[-1:] for name in names if name.count(" ") < 3)
    return sorted({re.sub(r"[ .-]", "", name) for names in found for name in names})


def _is_vertical(name: Hashable, variable: xr.Variable) -> bool:
    pressure = cf.text(variable, "units") in ("pa", "hpa", "mb", "mbar", "millibar", "millibars")
    pressure &= not variable.ndim or name in variable.dims  # else it may be a storm's depth
    return pressure or cf.is_marked(variable, "Z") or cf.is_marked(variable, "vertical")
