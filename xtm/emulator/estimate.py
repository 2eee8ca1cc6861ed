"""Any statistic with its interval, from the ensembles of many alternatives."""

import math
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xtm.emulator import samples
from xtm.layers.steps import Steps
from xtm.model.multivariate import Multivariate
from xtm.model.segments import sampler_for
from xtm.notices import counted, each_once, warn
from xtm.seeds import stream
from xtm.system import progress
from xtm.uncertainty.alternatives import Alternatives

Statistic = Callable[[Any], Any]

DIM = "realization"
_VALUES, _MOST, _TIMES_AS_MANY = 2**20, 1000, 10  # of a default ensemble; runs, beside training's
_HELD_VALUES = 2**25  # a larger ensemble is lazy
_BEYOND, _ALTERNATIVES = 3, 60  # the fewest: that reach each end of the interval; in all, plus 1
_HIGHEST_LEVEL = 0.999


def alternatives(whole: Multivariate, count: int, entropy: int) -> Iterator[Multivariate]:
    """Number k depends on the `entropy` and k alone."""
    samples.require_count(count, "count", "models")
    source = Alternatives.to(whole)
    return (source.draw(stream(entropy, k)) for k in range(count))


class Interval:
    """The central `level` of `count` arrays that are added in turn. Only the outermost are kept.

    One more like them falls between the k-th lowest and the k-th highest with probability
    1 − 2k / (`count` + 1).
    """

    def __init__(self, level: float) -> None:
        if isinstance(level, bool) or not isinstance(level, Real):
            raise TypeError(f"level= takes a probability, such as 0.9; got {level!r}.")
        if not 0 < level <= _HIGHEST_LEVEL:
            raise ValueError(
                f"level= takes a probability above 0 and at most {_HIGHEST_LEVEL}, such as 0.9; "
                f"got {level!r}."
            )
        self._rank: int = max(_BEYOND, math.ceil(_ALTERNATIVES * (1 - level) / 2 - 1e-9))
        self.count: int = round(2 * self._rank / (1 - level)) - 1
        self._lowest: list[np.ndarray] = []  # of the values, and of their negatives

    def add(self, values: np.ndarray) -> None:
        self._lowest = [*np.sort([*self._lowest, [values, -values]], axis=0)[: self._rank]]

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        return self._lowest[-1][0], -self._lowest[-1][1]


@each_once()
def estimate(
    whole: Multivariate,
    statistic: Statistic,
    size: int | None,
    level: float,
    entropy: int,
    steps: Steps,
    along: samples.Along,
    shows_progress: bool,
) -> xr.Dataset:
    if not callable(statistic):
        raise TypeError(
            "statistic must be a function of an ensemble, such as "
            f'lambda x: x.mean("{DIM}"); got {statistic!r:.60}.'
        )
    interval = Interval(level)
    others = alternatives(whole, interval.count, entropy)
    values = len(steps) * math.prod(along.path_sizes.values())
    values *= sum(len(model.cells.source) for model in whole.models)
    size = _default_size(whole, values) if size is None else size
    samples.require_size(size)
    chunks = "auto" if size * values > _HELD_VALUES else None

    def of(model: Multivariate, number: int) -> xr.DataArray:
        sampler, rng = sampler_for(model.last, steps), stream(entropy, number, 0)
        return checked(statistic(samples.sample(model, sampler, along, size, rng, chunks, DIM)))

    with progress.bar(shows_progress, total=interval.count + 1, desc="Estimating") as bar:
        value = of(whole, 0)
        undefined = np.zeros(value.shape, int)
        for number, other in enumerate(others, 1):
            bar.update()
            found = _like(of(other, number), value)
            interval.add(found)
            undefined += np.isnan(found)
    _warn_of_undefined(value, undefined, interval.count)
    ends = (
        np.where(undefined, np.nan, end(found, value.values))
        for end, found in zip((np.minimum, np.maximum), interval.ends, strict=True)
    )
    variables = zip(("value", "low", "high"), (value.values, *ends), strict=True)
    about = {"level": level, "samples": np.int32(size), "alternatives": np.int32(interval.count)}
    return xr.Dataset({name: value.copy(data=data) for name, data in variables}, attrs=about)


def checked(found: Any) -> xr.DataArray:
    """What a statistic has returned, in memory and as floats."""
    if isinstance(found, xr.Dataset):
        raise TypeError(
            "The statistic returned a Dataset. Select one variable, or join them with "
            ".to_dataarray()."
        )
    result = xr.DataArray(found).compute()
    if result.dtype.kind not in "biuf":
        raise TypeError(f"The statistic must return numbers; got {found!r:.60}.")
    if DIM in result.dims:
        raise ValueError(
            f"The statistic's result still lies along {DIM!r}. Reduce that dimension, as with "
            f'.mean("{DIM}") or .quantile(0.99, "{DIM}").'
        )
    if clash := {"value", "low", "high"} & {*result.coords, *result.dims}:
        raise ValueError(f"The statistic's result has a coordinate {clash.pop()!r}. Rename it.")
    return result.astype(float)


def _like(found: xr.DataArray, first: xr.DataArray) -> np.ndarray:
    labels = (found.indexes[name].equals(index) for name, index in first.indexes.items())
    if found.sizes != first.sizes or not all(labels):
        raise ValueError(
            f"The statistic gives other sizes or labels from one ensemble to the next: "
            f"{dict(first.sizes)}, and then {dict(found.sizes)}. Make it give the same each time, "
            "as with fixed bins, and without dropping values."
        )
    return found.transpose(*first.dims).values


def _default_size(whole: Multivariate, values: int) -> int:
    """Of realizations with so many `values`. Their noise should add little to the training's."""
    model = whole.last
    runs = model.map.fields / (1 if model.timeline is None else len(model.timeline.axis))
    fewest = min(_TIMES_AS_MANY * math.ceil(runs), _MOST // 5)
    return int(np.clip(_VALUES // values, fewest, _MOST))


def _warn_of_undefined(value: xr.DataArray, undefined: np.ndarray, count: int) -> None:
    """What is NaN in every ensemble, as a masked cell is, needs no warning."""
    undefined = undefined + np.isnan(value.values)
    if (undefined > count).all():
        raise ValueError(
            "The statistic is NaN for every ensemble. Check that what it selects lies on the "
            "model's map and times, and that it skips masked cells."
        )
    if some := int(np.count_nonzero(undefined % (count + 1))):
        warn(
            f"The statistic is NaN for some ensembles, so {counted(some, 'interval')} of "
            f"{value.size:,} cannot be given. If it rests on a rare event, give a larger size."
        )
