"""The columns of `Steps.forcing`: the user's predictors, and those that are derived from them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xtm.labels.forcing.alignment import Path
from xtm.margins.lags import lagging


@dataclass(frozen=True)
class Derived:
    """What a model adds to its forcing. Formats 1 and 2 add nothing.

    Attributes
    ----------
    lags
        Time scales, on the model's clock. Each predictor has a lag at each.
    first_lags
        Their values at the first training time.
    trend : (training times,), or None
        What the default forcing leaves of time itself. It is held beyond the training period.
    """

    lags: tuple[float, ...] = ()
    first_lags: tuple[float, ...] = ()
    trend: np.ndarray | None = None


@dataclass(frozen=True)
class Predictors:
    """From the training `times` and `forcing` (runs, times, predictors), which NaN may pad."""

    times: np.ndarray
    forcing: np.ndarray
    derived: Derived

    @cached_property
    def is_flat(self) -> bool:
        """Whether the default forcing showed no trend, so that time stands in its place."""
        return self.derived.trend is not None and not np.ptp(self.forcing)

    @cached_property
    def fitted(self) -> np.ndarray:
        """(runs, times, columns). A run that starts late goes on from one that started earlier."""
        found = np.full((*self.forcing.shape[:2], self.steady(self.forcing[0, 0]).size), np.nan)
        known = ~np.isnan(self.forcing).any(axis=2)
        for run in sorted(np.flatnonzero(known.any(axis=1)), key=lambda run: known[run].argmax()):
            times = self.times[known[run]]
            path = Path(times, self.forcing[run, known[run]], times)
            found[run, known[run]] = self._along(path, found)
        return found

    def along(self, path: Path) -> np.ndarray:
        """(the times wanted, columns)."""
        return self._along(path, self.fitted)

    def steady(self, values: np.ndarray) -> np.ndarray:
        """(columns,), of a forcing that has stood at `values` for long."""
        derived = (self.derived.trend is not None) + len(values) * len(self.derived.lags)
        return np.append(values[: 0 if self.is_flat else None], np.zeros(derived))

    def after(self, past: Path) -> "Predictors":
        """For a training forcing that had this `past`, which may reach back before the fields."""
        if past.times[0] >= self.times[0]:
            return self
        first = self._lags(past._replace(wanted=self.times[:1]), None)[0]
        return replace(self, derived=replace(self.derived, first_lags=tuple(first.tolist())))

    def _along(self, path: Path, fitted: np.ndarray) -> np.ndarray:
        columns = [] if self.is_flat else [path.at(path.wanted)]
        if self.derived.trend is not None:
            columns.append(np.interp(path.wanted, self.times, self.derived.trend))
        if self.derived.lags:
            columns.append(self._lags(path, self._first_lags(path, fitted)))
        return np.column_stack(columns)

    def _lags(self, path: Path, first: np.ndarray | None) -> np.ndarray:
        times = np.union1d(path.times, path.wanted)
        pairs = [(x, scale) for scale in self.derived.lags for x in path.at(times).T]
        first = np.zeros(len(pairs)) if first is None else first
        lags = [lagging(times, *pair, start) for pair, start in zip(pairs, first, strict=True)]
        return np.column_stack(lags)[np.searchsorted(times, path.wanted)]

    def _first_lags(self, path: Path, fitted: np.ndarray) -> np.ndarray | None:
        """Its past is taken to be that of the training run that comes nearest to its start.

        That past is scaled to meet the start, or is joined to it by a line if it ended earlier.
        """
        start, value = min(path.times[0], path.wanted[0]), path.values[0]
        count, slack = len(value), np.diff(self.times).min() / 2
        if start < self.times[0] - slack:
            return None
        reached = ~np.isnan(fitted[:, :, 0]) & (self.times <= start + slack)
        if not reached.any():
            return np.array(self.derived.first_lags)
        step = np.flatnonzero(reached.any(axis=0))[-1]
        size = np.nanmax(self.forcing, axis=(0, 1)) - np.nanmin(self.forcing, axis=(0, 1))
        rows = fitted[reached[:, step], step]
        row = rows[np.sum(((rows[:, :count] - value) / size) ** 2, axis=1).argmin()]
        before, lags = row[:count], row[count:]
        if start > self.times[step] + slack:
            ends = np.array([self.times[step], start])
            return self._lags(Path(ends, np.array([before, value]), ends[1:]), lags)[0]
        risen = before - np.nanmean(self.forcing[:, 0], axis=0)
        ratio = 1 + (value - before) * risen / (risen**2 + (0.05 * size) ** 2)
        return lags * np.tile(ratio, len(self.derived.lags))
