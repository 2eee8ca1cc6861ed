"""What a coordinate's attributes say that it is, by the tables of cf-xarray."""

import xarray as xr


def text(variable: xr.Variable, attribute: str) -> str:
    return str(variable.attrs.get(attribute, "")).strip().lower()


def is_marked(variable: xr.Variable, kind: str, *attributes: str) -> bool:
    """`kind` is a key of cf-xarray, such as "latitude" or "Z". By default any attribute counts."""
    from cf_xarray.criteria import coordinate_criteria

    criteria = coordinate_criteria[kind]
    return any(
        text(variable, attribute).replace(" ", "_") in map(str.lower, criteria.get(attribute, ()))
        for attribute in attributes or criteria
    )


def is_named(name: object, kind: str) -> bool:
    from cf_xarray.criteria import regex

    return bool(regex[kind].fullmatch(str(name).lower()))
