"""Return levels: the values exceeded once in so many fields, by cells and by area means."""

import numpy as np
import xarray as xr

from xtm.evaluation.comparison import Design

_CELLS, _RESAMPLES = 100, 100
_REGION = 1 / 16  # of the map's area
_PERIODS = np.outer(10 ** np.arange(8), [2, 5, 10]).ravel()
_DRAWS_BEYOND = 4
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
    inputs, share = design.inputs, design.regions.share
    values, run, step = inputs.values(), inputs.run, inputs.one_of_each[1]
    some = np.sort(np.random.default_rng(0).permutation(len(cells))[:_CELLS])
    regions = np.flatnonzero((share == _REGION) | (share == 1))
    real = np.hstack([values[:, cells[some]], design.sums(values)[:, regions]])
    drawn = np.concatenate([ensemble[..., some], sums[..., regions]], axis=-1)
    every = drawn[:, np.unique(step)].reshape(-1, real.shape[1])
    periods = _PERIODS[min(len(real) + 1, len(every) / _DRAWS_BEYOND) >= _PERIODS]

    def levels(series: np.ndarray) -> np.ndarray:
        """(tails, periods, extents)."""
        found = _quantiles(series, np.stack([1 / periods, 1 - 1 / periods]))
        parts = np.split(found, [len(some), -1], axis=-1)
        return np.stack([part.mean(axis=-1) for part in parts], axis=-1)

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


def _quantiles(series: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """With Weibull's plotting positions: the largest of n values is exceeded once in n + 1."""
    ordered = np.sort(np.ascontiguousarray(series.T)).T
    place = (levels * (len(series) + 1) - 1).clip(0, len(series) - 1)
    under, over = ordered[np.floor(place).astype(int)], ordered[np.ceil(place).astype(int)]
    return under + (place % 1)[..., None] * (over - under)
