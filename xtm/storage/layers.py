"""Any layer ⇄ its kind, settings and arrays. No layer is known here by name."""

import pkgutil
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from importlib import import_module
from typing import Any, TypeVar, get_args, get_type_hints

import msgspec
import numpy as np
import xarray as xr

from xtm.layers.contract import Layer, NotSaved, Saved, require
from xtm.model.stored import StoredLayer
from xtm.texture.flow import Texture

# Where layers are found.
_HOMES = (
    "xtm.margins",
    "xtm.coupling",
    "xtm.dynamics",
    "xtm.modes",
    "xtm.intermittency",
    "xtm.transport",
    "xtm.legacy",
)

Part = TypeVar("Part", Layer, Texture)


class UnknownLayerError(Exception):
    """Its argument is the kind."""


def layer_classes() -> dict[str, type[Layer]]:
    """By kind."""
    for home in _HOMES:
        for module in pkgutil.iter_modules(import_module(home).__path__, f"{home}."):
            import_module(module.name)
    return {cls.kind: cls for cls in _descendants(Layer) if "kind" in vars(cls)}


def pack(layer: Layer | Texture) -> StoredLayer:
    stored = StoredLayer(layer.kind, {}, {})
    _pack(layer, "", stored)
    return stored


def _pack(whole: Any, prefix: str, stored: StoredLayer) -> None:
    for field, hint, saved in _saved_fields(type(whole)):
        name, value = prefix + field, getattr(whole, field)
        if saved is None and _part(hint) is None:
            stored.settings[name] = msgspec.to_builtins(value, enc_hook=_number)
        elif value is not None and saved is None:
            _pack(value, f"{name}_", stored)
        elif value is not None and saved is not None:
            dims = [dim if dim == "cell" else prefix + dim for dim in saved.dims]
            stored.arrays[name] = xr.Variable(dims, np.asarray(value, saved.dtype))


def unpack(stored: StoredLayer, cells: int, classes: Mapping[str, type[Part]]) -> Part:
    """Raises ValueError, saying what is wrong, unless the layer can be trusted."""
    if stored.kind not in classes:
        raise UnknownLayerError(stored.kind)
    left: StoredLayer = StoredLayer(stored.kind, {**stored.settings}, {**stored.arrays})
    layer = _unpack(classes[stored.kind], "", left, cells)
    unknown = {*left.settings, *left.arrays}
    require(not unknown, f"the layer {stored.kind!r} has no use for {sorted(unknown)}")
    layer.check()
    return layer


def _unpack(cls: Any, prefix: str, left: StoredLayer, cells: int) -> Any:
    """It takes what it uses out of `left`."""
    values = {}
    for field, hint, saved in _saved_fields(cls):
        name, needed = prefix + field, type(None) not in get_args(hint)
        if (part := _part(hint)) is not None:
            if needed or any(key.startswith(f"{name}_") for key in left.arrays):
                values[field] = _unpack(part, f"{name}_", left, cells)
        elif saved is None:
            values[field] = typed(left.settings.pop(name), hint, name)
        elif needed or name in left.arrays:
            dims = tuple(dim if dim == "cell" else prefix + dim for dim in saved.dims)
            values[field] = checked_array(
                name, left.arrays.pop(name), saved._replace(dims=dims), cells
            )
    return cls(**values)


def _part(hint: Any) -> Any:
    """The dataclass with arrays that a field of this type holds, or None."""
    classes = (cls for cls in (hint, *get_args(hint)) if is_dataclass(cls))
    return next((cls for cls in classes if any(x for *_, x in _saved_fields(cls))), None)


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
