"""The model of one quantity ⇄ a description and arrays."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
import xarray as xr

from xtm.coupling.layer import Coupling
from xtm.layers.contract import Saved, forward, inverse, require
from xtm.layers.steps import Steps
from xtm.legacy import format1, format2
from xtm.legacy.model import Format1Model
from xtm.margins.lattice import Lattice
from xtm.model.kept_fields import KeptFields
from xtm.model.model import Model, Record, grouped
from xtm.model.stored import StoredLayer
from xtm.storage import labels, layers
from xtm.texture.flow import Texture
from xtm.transport.map import TransportMap

Packed = tuple[dict[str, Any], dict[str, xr.Variable]]

_CURVE = Saved(("evaluation", "search_and_loss"))
_EXAMPLES = {
    "departures": Saved(("example", "cell"), np.float32),
    "run": Saved(("example",), np.int32),
    "step": Saved(("example",), np.int32),
    "digests": Saved(("training_field",), np.int64),
}


def pack(model: Model) -> Packed:
    description, arrays = labels.pack(model)
    description["record"] = record = asdict(model.record)
    if (curve := record.pop("curve")).size:
        arrays["training_curve"] = xr.Variable(_CURVE.dims, curve)
    if model.examples is not None:
        description["example_offset"] = model.examples.offset
        for name, saved in _EXAMPLES.items():
            arrays[f"example_{name}"] = xr.Variable(saved.dims, getattr(model.examples, name))
    if model.lattice is not None:
        description["lattice"] = asdict(model.lattice)
    description["layers"] = []
    texture = [] if model.texture is None else [layers.pack(model.texture)]
    for k, layer in enumerate([*map(layers.pack, model.layers), *texture]):
        description["layers"].append({"kind": layer.kind, "settings": layer.settings})
        for name, variable in layer.arrays.items():
            dims = [dim if dim == "cell" else f"layer{k}_{dim}_size" for dim in variable.dims]
            arrays[f"layer{k}_{name}"] = xr.Variable(dims, variable.values)
    return description, arrays


def unpack(
    about: Mapping[str, Any],
    arrays: labels.Arrays,
    earlier: Sequence[Model],
    device: torch.device,
    version: int,
) -> Model:
    old = version == 1
    found = format1.layers(about, arrays) if old else _stored_layers(about, arrays)
    stored = [*found] if version > 2 else [*map(format2.migrated, found)]
    classes = layers.layer_classes()
    size = {dim: n for variable in arrays.values() for dim, n in variable.sizes.items()}["cell"]
    texture = None
    if stored and stored[-1].kind == Texture.kind:
        texture = replace(layers.unpack(stored.pop(), size, {Texture.kind: Texture}), device=device)
    before_map = [layers.unpack(layer, size, classes) for layer in stored]
    if not before_map or not isinstance(last := before_map.pop(), TransportMap):
        raise ValueError("its last layer is not a transport map")
    later = [not layer.is_margin for layer in before_map]
    require(later == sorted(later), "its layers are out of order")
    frame, cells, timeline = labels.unpack(about, arrays, last.points, old)
    probe = Steps.independent(1, 0 if timeline is None else timeline.columns)
    for coupling in (layer for layer in before_map if isinstance(layer, Coupling)):
        sizes = {k: len(model.cells.points) for k, model in enumerate(earlier)}
        require(
            coupling.sizes == tuple(map(sizes.get, coupling.drivers)), "its drivers are missing"
        )
        probe = coupling.drive([np.ones((1, size)) for size in sizes.values()], probe)
    field = inverse(before_map, np.ones((1, len(cells.points))), probe).astype(frame.dtype)
    back = forward(before_map, field.astype(float), probe)
    require(np.isfinite([field, *back]).all(), "its layers give values that are not finite")
    curve = np.empty((0, 2))
    if "training_curve" in arrays:
        curve = layers.checked_array("training_curve", arrays["training_curve"], _CURVE)
    record = {**about["record"], "curve": curve}
    fitted = *before_map, replace(last, device=device)
    examples = _examples(about, arrays, 1 if timeline is None else len(timeline.axis))
    # Saved again in a later format, a model of format 1 is still known by having no examples.
    kind, known = (
        Format1Model if examples is None else Model,
        layers.typed(record, Record, "record"),
    )
    lattice = layers.typed(about["lattice"], Lattice, "lattice") if "lattice" in about else None
    require(lattice is None or 0 < lattice.step < np.inf, "its lattice has no step")
    return kind(frame, cells, timeline, *grouped(fitted), known, examples, lattice, texture)


def _examples(about: Mapping[str, Any], arrays: labels.Arrays, steps: int) -> KeptFields | None:
    if "example_offset" not in about:
        return None
    cells = arrays["example_departures"].sizes.get("cell", 0)
    found = {
        n: layers.checked_array(n, arrays[f"example_{n}"], s, cells) for n, s in _EXAMPLES.items()
    }
    in_order = (np.diff(found["run"].astype(int) * steps + found["step"], prepend=-1) > 0).all()
    require(in_order and found["step"].max() < steps, "its training fields are out of order")
    return KeptFields(
        offset=layers.typed(about["example_offset"], float, "example_offset"), **found
    )


def _stored_layers(about: Mapping[str, Any], arrays: labels.Arrays) -> Iterator[StoredLayer]:
    for k, layer in enumerate(about["layers"]):
        prefix, own = f"layer{k}_", {}
        for name, variable in arrays.items():
            if str(name).startswith(prefix):
                dims = [str(d).removeprefix(prefix).removesuffix("_size") for d in variable.dims]
                own[str(name).removeprefix(prefix)] = xr.Variable(dims, variable.values)
        yield StoredLayer(layer["kind"], layer["settings"], own)
