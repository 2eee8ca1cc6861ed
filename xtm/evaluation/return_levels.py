"""Return levels: the values exceeded once in so many fields, by cells and by area means."""

from functools import partial

import numpy as np
import xarray as xr

from xtm.evaluation.comparison import Design
from xtm.evaluation.regions import Regions

_CELLS, _RESAMPLES = 100, 100
_REGION = 1 / 16  # of the map's area
_PERIODS = np.outer(10 ** np.arange(8), [2, 5, 10]).ravel()
DRAWS_BEYOND = 4
_CHANCE = (0.05, 0.95)


def return_levels(
    design: Design,
    sums: np.ndarray,
    ensemble: np.ndarray,
    cells: np.ndarray,
    generator: np.random.Generator,
) -> dict[str, xr.DataArray]:
    """From the `sums` of each draw and step, and their values `ensemble` at some `cells`.

    Periods go as far as both the real fields and the samples reach. Each cell and region has its
    own levels, and those are averaged.
    """
    inputs, values = design.inputs, design.inputs.values()
    run, step, some = inputs.run, inputs.one_of_each[1], some_cells(len(cells))
    regions = extents_of(design.regions)
    real = np.hstack([values[:, cells[some]], design.sums(values)[:, regions]])
    drawn = np.concatenate([ensemble[..., some], sums[..., regions]], axis=-1)
    every = drawn[:, np.unique(step)].reshape(-1, real.shape[1])
    periods = _PERIODS[min(len(real) + 1, len(every) / DRAWS_BEYOND) >= _PERIODS]
    levels = partial(levels_of, periods=periods, cells=len(some))
    picks = generator.integers(len(drawn), size=(_RESAMPLES, run[-1] + 1))
    chance = np.quantile([levels(drawn[pick[run], step]) for pick in picks], _CHANCE, axis=0)
    # These sets come from the ensemble, whose own levels have sampling error too.
    emulated = levels(every)
    chance = emulated + (chance - emulated) * np.sqrt(1 + picks.shape[1] / len(drawn))
    if (bounds := inputs.model.bounds) is not None:
        chance = chance.clip(bounds.low, bounds.high)
    counts = "fields" if inputs.period is None else "steps"
    coords = {
        "tail": ["lower", "upper"],
        "return_period": ("return_period", periods.astype(np.int32), {"long_name": counts}),
        "extent": ["cell", "region", "map"],
    }
    units = {k: v for k, v in inputs.model.frame.attrs.items() if k == "units"}
    about = f"value passed once in so many {counts}, by a cell or by an area mean"
    allowed = "the range of return_level in 90% of sets of as many samples"
    return {
        "return_level": xr.DataArray(
            [levels(real), emulated],
            {"source": ["held out", "emulated"], **coords},
            ["source", *coords],
            attrs={"long_name": about, **units},
        ),
        "return_level_chance": xr.DataArray(
            np.moveaxis(chance, 0, -1),
            {**coords, "limit": ["low", "high"]},
            [*coords, "limit"],
            attrs={"long_name": allowed, **units},
        ),
    }


def some_cells(cells: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(cells)[:_CELLS])


def extents_of(regions: Regions) -> np.ndarray:
    """Those that have return levels; the whole map is the last."""
    return np.flatnonzero((regions.share == _REGION) | (regions.share == 1))


def levels_of(series: np.ndarray, periods: np.ndarray, cells: int) -> np.ndarray:
    """(tails, periods, extents), from `series` (fields, so many `cells` and then the regions)."""
    found = _quantiles(series, np.stack([1 / periods, 1 - 1 / periods]))
    return np.stack([part.mean(axis=-1) for part in np.split(found, [cells, -1], axis=-1)], axis=-1)


def _quantiles(series: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """With Weibull's plotting positions: the largest of n values is exceeded once in n + 1."""
    ordered = np.sort(np.ascontiguousarray(series.T)).T
    place = (levels * (len(series) + 1) - 1).clip(0, len(series) - 1)
    under, over = ordered[np.floor(place).astype(int)], ordered[np.ceil(place).astype(int)]
    return under + (place % 1)[..., None] * (over - under)
