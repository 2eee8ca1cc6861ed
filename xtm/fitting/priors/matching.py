"""Which quantity of each prior serves each of the data's, in which cells and units."""

from collections.abc import Hashable, Sequence

import numpy as np

from xtm.emulator import Emulator
from xtm.fitting.forced import Plan
from xtm.fitting.priors.lenders import NO_LIMITS, Lender, Limits, described
from xtm.fitting.priors.timing import in_time
from xtm.fitting.reading import Data
from xtm.geometry.regridding import Regridding
from xtm.labels.units import Conversion, conversion
from xtm.labels.variables.layout import Layout
from xtm.model.model import Model
from xtm.model.multivariate import Multivariate
from xtm.notices import about, counted, label_of, option, warn

_UNLIKE, _FIELDS = 20, 30  # a ratio of sds that shows other units; draws that measure it


def lenders_for(
    priors: Sequence[Emulator],
    layout: Layout,
    data: Sequence[Data],
    plans: Sequence[Plan],
    bounds: Sequence[Limits | None],
) -> list[list[Lender]]:
    """By quantity. What a prior cannot lend gets a warning, and one that lends nothing an error."""
    found: list[list[Lender]] = [[] for _ in data]
    for number, prior in enumerate(priors):
        name = "The prior" if len(priors) == 1 else f"Prior {number + 1} of {len(priors)}"
        whole, causes = prior._whole, {}
        for k, own in enumerate(data):
            lender, causes[k] = _lender(number, whole, _counterpart(whole, layout, k, own), own)
            if lender is not None and (timeline := plans[k].timeline) is not None:
                lender, more = in_time(lender, timeline, bounds[k] or NO_LIMITS, found[k])
                causes[k] += more
            found[k] += [] if lender is None else [lender]
        if not any(lender.number == number for each in found for lender in each):
            raise ValueError(
                f"{name} ({described(prior)}) {causes[0][0]} Give a model of the same variable "
                f"over the same region, or leave it out of {option('prior')}."
            )
        for k, each in causes.items():
            with about(layout.subject(k)):
                for cause in each:
                    warn(f"{name} {cause}")
    return found


def _counterpart(whole: Multivariate, layout: Layout, quantity: int, data: Data) -> int | None:
    """By name, or else by standard name. Lone variables are taken to be the same."""
    theirs = whole.layout
    on_level = [k for k in theirs.places if _level(theirs, k) == _level(layout, quantity)]
    if len(theirs.variables) == len(layout.variables) == 1:
        return next(iter(on_level), 0 if len(theirs.places) == len(layout.places) == 1 else None)
    name, standard = layout.places[quantity][0].name, data.frame.attrs.get("standard_name", "")
    alike = [k for k in on_level if whole.models[k].frame.attrs.get("standard_name") == standard]
    named = (k for k in on_level if theirs.places[k][0].name == name)
    return next(named, alike[0] if len(alike) == 1 else None)


def _level(layout: Layout, quantity: int) -> list[Hashable]:
    level, coords = layout.places[quantity][1], layout.level_coords
    return [label_of(coords[dim].values[k]) if dim in coords else k for dim, k in level.items()]


def _lender(
    number: int, whole: Multivariate, quantity: int | None, data: Data
) -> tuple[Lender | None, list[str]]:
    """With sentences on what it cannot lend."""
    if quantity is None:
        names = [*whole.layout.names.values()]
        return None, [f"lends nothing, as it has no such variable or level; it has {names}."]
    model, places = whole.models[quantity], data.cells.points
    if model.cells.points.shape[1] != places.shape[1]:
        return None, ["lends nothing, as one grid is on a plane and the other on the sphere."]
    regridding = Regridding.of(model.cells.points, places)
    if not regridding.covered.any():
        return None, ["lends nothing, as it covers none of the cells."]
    units = [str(x.frame.attrs.get("units", "")).strip() for x in (model, data)]
    to_data = conversion(*units) if all(units) else None
    lacking = np.flatnonzero(~regridding.covered)
    causes = [
        f"does not cover {len(lacking):,} of {counted(len(places), 'cell')}, at "
        f"{data.frame.positions.describe(data.cells.home[lacking])}. It lends nothing there."
        for _ in lacking[:1]
    ]
    if to_data is None and len({model.frame.name, data.frame.name} - {None}) > 1:
        first, second = (
            f"{x.name!r} in {y or 'unknown units'}"
            for x, y in zip((model.frame, data.frame), units, strict=True)
        )
        causes.append(
            f"is of {first}, and the data are of {second}. It lends as if they were one variable; "
            "give them one name if they are."
        )
    if not all(units) and _are_of_a_size(model, data, regridding):
        to_data = Conversion(1.0, 0.0)
    return Lender(number, whole, quantity, regridding, to_data), causes


def _are_of_a_size(model: Model, data: Data, regridding: Regridding) -> bool:
    """Whether their sds are near enough for unstated units to be the same."""
    steps, generator = model.training_steps, np.random.default_rng(0)
    steps = steps[generator.integers(len(steps), size=_FIELDS)]
    drawn = model.values_of(generator.standard_normal((_FIELDS, len(model.cells.points))), steps)
    theirs = regridding(drawn.std(axis=0)[None])
    ours = np.ma.masked_invalid(data.values.sample()[:, regridding.covered]).std(axis=0).mean()
    return bool(ours / _UNLIKE <= np.nanmean(theirs) <= ours * _UNLIKE)
