"""Any layer ⇄ its kind, settings and arrays. No layer is known here by name."""

import pkgutil
from collections.abc import Iterator
from dataclasses import fields
from importlib import import_module
from typing import Any, NamedTuple, get_args, get_type_hints

import msgspec
import numpy as np
import xarray as xr

from xtm.layers.contract import Layer, NotSaved, Saved, require

# Where layers are found. Those that only old files have are in storage.
_HOMES = (
    "xtm.margins",
    "xtm.coupling",
    "xtm.dynamics",
    "xtm.modes",
    "xtm.transport",
    "xtm.storage",
)


class UnknownLayerError(Exception):
    """Its argument is the kind."""


class StoredLayer(NamedTuple):
    kind: str
    settings: dict[str, Any]
    arrays: dict[str, xr.Variable]


def layer_classes() -> dict[str, type[Layer]]:
    """By kind."""
    for home in _HOMES:
        for module in pkgutil.iter_modules(import_module(home).__path__, f"{home}."):
            import_module(module.name)
    return {cls.kind: cls for cls in _descendants(Layer) if "kind" in vars(cls)}


def pack(layer: Layer) -> StoredLayer:
    stored = StoredLayer(layer.kind, {}, {})
    for name, _, saved in _saved_fields(type(layer)):
        value = getattr(layer, name)
        if saved is None:
            stored.settings[name] = msgspec.to_builtins(value, enc_hook=_number)
        elif value is not None:
            stored.arrays[name] = xr.Variable(saved.dims, np.asarray(value, saved.dtype))
    return stored


def unpack(stored: StoredLayer, cells: int, classes: dict[str, type[Layer]]) -> Layer:
    """Raises ValueError, saying what is wrong, unless the layer can be trusted."""
    if stored.kind not in classes:
        raise UnknownLayerError(stored.kind)
    cls, values = classes[stored.kind], dict[str, Any]()
    for name, hint, saved in _saved_fields(cls):
        if saved is None:
            values[name] = typed(stored.settings[name], hint, name)
        elif name in stored.arrays or type(None) not in get_args(hint):
            values[name] = checked_array(name, stored.arrays[name], saved, cells)
    unknown = {*stored.settings, *stored.arrays} - values.keys()
    require(not unknown, f"the layer {stored.kind!r} has no use for {sorted(unknown)}")
    layer = cls(**values)
    layer.check()
    return layer


def typed(value: Any, hint: Any, name: str) -> Any:
    """A value from JSON as the type `hint`."""
    try:
        return msgspec.convert(value, hint)
    except msgspec.ValidationError as error:
        raise ValueError(f"{name!r} is invalid ({error})") from error


def checked_array(
    name: str, variable: xr.Variable, saved: Saved, cells: int = 0, finite: bool = True
) -> np.ndarray:
    fits = variable.dims == saved.dims and variable.sizes.get("cell", cells) == cells
    require(fits and variable.size, f"{name!r} does not have the dimensions {saved.dims}")
    require(variable.dtype == saved.dtype, f"{name!r} has the wrong type")
    values = variable.values
    require(np.isfinite(values).all() or not finite, f"{name!r} holds NaN or infinity")
    return values


def _saved_fields(cls: Any) -> Iterator[tuple[str, Any, Saved | None]]:
    """Each one's name and type, and its mark if it is an array."""
    plain, annotated = get_type_hints(cls), get_type_hints(cls, include_extras=True)
    for field in fields(cls):
        marks = getattr(annotated[field.name], "__metadata__", ())
        if NotSaved not in marks:
            yield field.name, plain[field.name], next(iter(marks), None)


def _descendants(cls: Any) -> Iterator[type[Layer]]:
    for child in cls.__subclasses__():
        yield child
        yield from _descendants(child)


def _number(value: Any) -> Any:
    if not isinstance(value, np.generic):
        raise TypeError(f"A {type(value).__name__} cannot be saved; annotate an array with Saved.")
    return value.item()
