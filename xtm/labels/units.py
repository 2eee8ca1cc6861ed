"""Units, compared by their meaning."""

import math
import re
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

# pint reads neither the UDUNITS syntax of climate files nor some of their names. cf-xarray's
# registry does, but importing it replaces the registry of the user's own quantities.
_DEGREES = r"(?i)(?:\bdeg(?:ree)?s?[ _]?|[°º])"
_AS_PINT: dict[str, Any] = {
    r"\b[A-Z][a-z]{4,}\b": lambda word: word[0].lower(),
    r"\b(m(?=s)|(?:W|J|N|kg)(?=m))([sm])(?=(\^|\*\*)?-\d)": r"\1 \2",
    r"/m\^?2s$": "/m2/s",
    r"(?<=\b[kMGTPmu]g)C\b|(?<=\bg)C\b": " C",
    rf"{_DEGREES}(?:c|celsius|centigrade)\b|\bcelsius\b|^c$|℃": "degC",
    rf"{_DEGREES}(?:f|fahrenheit)\b|\bfahrenheit\b|^f$": "degF",
    rf"{_DEGREES}(?:k|kelvin)\b|\bkelvins?\b|\bk\b": "K",
    r"\bmb\b|(?i:\bhpa\b)": "hPa",
    r"\bpa\b": "Pa",
    r"\bgpm\b": "m",
    r"\bppmv\b": "ppm",
    r"\bppbv?\b": "(ppm*permille)",
    r"(?i)^(?:fraction|\(?0 ?- ?1\)?|unitless|none|-)$": "1",
    r"(?<=[\w)])\.(?=[A-Za-z(])": " ",
    r"(?<=[A-Za-z)])([-+]?\d+)": r"**\1",
}
_FACTOR = re.compile(r"10(?:\^|\*\*)([-+]?\d{1,2})|\d*\.?\d+(?:[eE][-+]?\d+)?")


class Conversion(NamedTuple):
    """new = scale · old + offset."""

    scale: float
    offset: float


def conversion(source: str, target: str) -> Conversion | None:
    """None if the two measure different things, or either cannot be understood."""
    if source.strip() == target.strip():
        return Conversion(1.0, 0.0)
    first, second = _parsed(source), _parsed(target)
    if first is None or second is None:
        return Conversion(1.0, 0.0) if _factors(source) == _factors(target) else None
    (factor, unit), (other_factor, other_unit) = first, second
    if not unit.is_compatible_with(other_unit):
        shouted = source.isupper() or target.isupper()  # as in "M/S", where case says nothing
        alike = shouted and len(source) > 1 and _factors(source) == _factors(target)
        return Conversion(1.0, 0.0) if alike else None
    if unit.dimensionless and len({_ratio_of(source), _ratio_of(target)} - {None}) > 1:
        return None
    zero, one = (_registry().convert(x, unit, other_unit) / other_factor for x in (0.0, factor))
    return Conversion(one - zero, zero)


def are_known(units: str) -> bool:
    return _parsed(units) is not None


def require_units(
    expected: Mapping[Any, Any], found: Mapping[Any, Any], what: str, spread: bool = False
) -> None:
    """Raise if both sets of attributes state units, and those differ.

    An attribute is no ground for converting, since arithmetic leaves it as it was. A `spread` is
    the same in K as in degC.
    """
    ours, theirs = str(expected.get("units", "")), str(found.get("units", ""))
    if not (ours.strip() and theirs.strip()):
        return
    scale, offset = conversion(theirs, ours) or (math.nan, math.nan)
    if not (math.isclose(scale, 1) and (spread or abs(offset) < 1e-9)):
        raise ValueError(
            f"{what} has units {theirs!r}, but the model was fitted in {ours!r}. Convert the "
            "values, or correct the units attribute if they are in the model's units already."
        )


def units_of_quantity(quantity: Any) -> str:
    """As UDUNITS reads them."""
    text = format(quantity.units, "~C").replace("Δ°C", "K").replace("Δ°F", "degR")
    return re.sub(r"\ba\b", "yr", text.replace("°", "deg")) or "1"


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _as_pint(units: str) -> str:
    for pattern, replacement in _AS_PINT.items():
        units = re.sub(pattern, replacement, units)
    return units


@cache
def _parsed(units: str) -> tuple[float, Any] | None:
    """The leading number, as of "0.1 mm", and the pint unit."""
    factor, rest = 1.0, _as_pint(units.strip()) if "(0" in units else units.strip()
    if number := _FACTOR.match(rest):
        factor = 10.0 ** int(number[1]) if number[1] else float(number[0])
        rest = rest[number.end() :].strip(" *")
    try:
        unit = _registry().parse_units(re.sub("^/", "1/", _as_pint(rest)), as_delta=True)
    except Exception:  # pint's parser raises errors of many kinds
        return None
    return (factor, unit) if factor else None


def _ratio_of(units: str) -> str | None:
    """What cancels in a number without dimension, which tells kg/kg from mol/mol."""
    names = (_parsed(name) for name in re.findall(r"[A-Za-z]+", units))
    return next((str(x[1].dimensionality) for x in names if x and not x[1].dimensionless), None)


def _factors(units: str) -> list[tuple[str, int]]:
    """For units that pint does not know: "gC/m^2" and "gC m-2" come out alike."""
    text = re.sub(r"\*\*|\^", "", units.strip())
    found = re.findall(r"(/?)\s*([^\s/.*\d-]+|[\d.]+(?:e-?\d+)?)(-?\d*)", text)
    return sorted(
        # Only a prefix changes its meaning with its case.
        (name if re.fullmatch(r"[mMpP][gtW]\w*", name) else name.lower(), sign * int(power or 1))
        for name, power, sign in ((n, p, -1 if slash else 1) for slash, n, p in found)
    )
