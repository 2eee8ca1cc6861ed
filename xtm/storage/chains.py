"""The chains of ordered variables ⇄ a description and arrays."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import xarray as xr

from xtm.layers.contract import Saved, require
from xtm.layers.rising import Floor
from xtm.model.chains import Chain
from xtm.model.model import Model
from xtm.storage.labels import Arrays
from xtm.storage.layers import checked_array, typed
from xtm.storage.quantity import Packed


class _Chain(TypedDict):
    quantities: list[int]
    floors: list[tuple[float, float, float, float]]


def pack(chains: Sequence[Chain]) -> Packed:
    about = [{"quantities": chain.quantities, "floors": chain.floors} for chain in chains]
    arrays = {f"chain{k}_usual": xr.Variable(_dims(k), x.usual) for k, x in enumerate(chains)}
    return {"chains": about} if chains else {}, arrays


def unpack(
    description: Mapping[str, Any], arrays: Arrays, models: list[Model]
) -> tuple[Chain, ...]:
    found = []
    for k, about in enumerate(typed(description.get("chains", []), list[_Chain], "chains")):
        quantities, floors, name = about["quantities"], about["floors"], f"chain{k}_usual"
        usual = checked_array(name, arrays[name], Saved(_dims(k)))
        require(all(0 <= j < len(models) for j in quantities), "a chain's quantities are missing")
        frames = [models[j].frame for j in quantities]
        fits = len({*quantities}) == len(quantities) == len(floors) + 1 == len(usual) + 1
        fits = fits and all(frame.sizes == frames[0].sizes for frame in frames)
        fits = (
            fits and usual.shape[1] == len(models[quantities[0]].cells.source) and usual.min() > 0
        )
        require(
            fits
            and all(
                min(threshold, censoring) >= 0 < scale for threshold, _, censoring, scale in floors
            ),
            "a chain is invalid",
        )
        found.append(Chain((*quantities,), usual, tuple(Floor(*each) for each in floors)))
    return tuple(found)


def _dims(k: int) -> tuple[str, str]:
    return f"chain{k}_step", f"chain{k}_grid"
