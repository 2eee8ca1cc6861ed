"""The arrays of a model file, and the checks that they agree with one another."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

FORMAT = "xtm model"
VERSION = 1

DIMS = {
    "cell_of_grid": ("grid",),
    "constant": ("grid",),
    "grid_position": ("xy", "grid"),
    "points": ("cell", "axis"),
    "order": ("cell",),
    "neighbors": ("cell", "neighbor"),
    "anomalies": ("field", "cell"),
    "mean": ("mean_term", "cell"),
    "log_sd": ("spread_term", "cell"),
    "habits": ("cell", "habit"),
    "partial_autocorrelation": ("lag", "cell"),
    "swing": ("weight_and_pattern", "cell"),
    "warp": ("value_and_latent", "knot"),
    "training_curve": ("evaluation", "search_and_loss"),
}
_OPTIONAL = {"habits", "partial_autocorrelation", "swing", "warp", "training_curve"}
_INDICES = {"cell_of_grid", "order", "neighbors"}
_MAY_BE_NAN = {"constant", "grid_position"}


def require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def checked_arrays(file: xr.Dataset) -> dict[str, np.ndarray]:
    """Raises ValueError, saying what is wrong, unless the arrays can be trusted as indices."""
    arrays = {name: file[name].values for name in DIMS if name in file}
    for name, dims in DIMS.items():
        if name not in arrays:
            require(name in _OPTIONAL, f"the variable {name!r} is missing")
            continue
        array = arrays[name]
        require(
            file[name].dims == dims and array.size, f"{name!r} does not have the dimensions {dims}"
        )
        require(
            array.dtype.kind == ("i" if name in _INDICES else "f"), f"{name!r} has the wrong type"
        )
        require(name in _MAY_BE_NAN or np.isfinite(array).all(), f"{name!r} holds NaN or infinity")
    _check_indices(arrays)
    require(
        abs(arrays.get("partial_autocorrelation", np.zeros(1))).max() < 1,
        "the autoregression is not stationary",
    )
    require("warp" not in arrays or (np.diff(arrays["warp"]) > 0).all(), "'warp' does not rise")
    return arrays


def _check_indices(arrays: Mapping[str, np.ndarray]) -> None:
    every, neighbors, source = (
        np.arange(len(arrays["order"])),
        arrays["neighbors"],
        arrays["cell_of_grid"],
    )
    require(np.array_equal(np.sort(arrays["order"]), every), "'order' does not list each cell once")
    expected = np.arange(neighbors.shape[1]) < every[:, None]
    earlier = (neighbors >= 0) & (neighbors < every[:, None])
    require(
        np.where(expected, earlier, neighbors == -1).all(),
        "'neighbors' names cells that are not earlier in the order",
    )
    require(
        source.min() >= -1 and np.array_equal(np.unique(source[source >= 0]), every),
        "'cell_of_grid' does not index the cells",
    )
