"""Values, steps, segments and runs that are far out of line with the rest of the record.

Whatever the cause of a fault, it shows in a value's distance from its cell's median, in the change
from one field to the next, or in the level or the size of the values on either side of some time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from xtm.labels.checks.gap_test import FEWEST, beyond_gap, outlying_peaks
from xtm.notices import counted, option, xarray_note
from xtm.tables.piece import Piece
from xtm.tables.table import Table

Describe = Callable[[np.ndarray], str]

_CELLS, _FIELDS = 500, 100  # that are looked at first
_MOST_JUMPS = 0.2  # of the steps
_CALM = 0.02  # of the usual departure from a value
_NARROWEST = 9  # window for a level, in steps
_MANY = 20  # distinct values
_SHIFT, _RUNS_APART = 3.0, 10.0  # sd of the values, seasons and trend included
_STEADY, _FACTOR, _RUNS_FACTOR = 2.5, 5.0, 20.0  # in size


@dataclass(frozen=True)
class Record:
    """Training fields. Each method says what is out of line, or returns None.

    Attributes
    ----------
    values : (fields, cells), with NaN in any gaps
    follows : (fields,)
        Whether each goes on from the one before, in the same run.
    is_copy : (fields,)
    years
        Its length. What happens in most years is a season, and no fault.
    bounds
        Those that the user gave, on which values may well lie far from the rest.
    """

    values: Table
    follows: np.ndarray
    is_copy: np.ndarray
    years: float
    bounds: tuple[float, ...]
    fields_at: Describe
    cells_at: Describe

    @cached_property
    def series(self) -> np.ndarray:
        """All fields, at some cells."""
        return self.values.some_cells(_CELLS)

    @cached_property
    def _sample(self) -> np.ndarray:
        """Some fields, and then each cell's least and greatest value."""
        survey = self.values.survey
        return np.vstack([self.values[self.values.some_rows(_FIELDS)], survey.low, survey.high])

    @cached_property
    def _moments(self) -> np.ndarray:
        """(fields, 4): the count, the sums of anomalies and of their squares, and of squares."""
        present = np.isfinite(series := self.series)
        centers = _median(series[self.values.some_rows(_FIELDS)])
        anomalies, series = np.nan_to_num(series - centers), np.where(present, series, 0)
        squares = (np.einsum("ij,ij->i", x, x) for x in (anomalies, series))
        return np.column_stack([present.sum(axis=1), anomalies.sum(axis=1), *squares])

    def fill_value(self) -> str | None:
        """The least or greatest value, if it recurs, far out or alone below 0."""
        for end in {*self.values.survey.ends} - {*self.bounds}:
            if np.count_nonzero(holds := self._sample == end) < 2 - (len(self.values) > _FIELDS):
                continue
            rest = np.where(holds, np.nan, self._sample)
            centers = _median(rest[:-2])
            own = _median(abs(end - centers[holds.any(axis=0), None]))[0]
            few = max(1, FEWEST / len(self.values)) ** 2  # fields show less of the tails
            is_far = own > 2 * few * np.fmax.reduce(abs(rest - centers), axis=None) > 0
            if not (is_far or _is_alone_below_zero(end, rest)):
                continue
            fields, cells = self._where(partial(np.equal, end))
            others = np.unique(rest[np.isfinite(rest)])
            if len(fields) > 1 and len(others) >= FEWEST and len(self.values) >= FEWEST / 2:
                return (
                    f"The value {end:g} lies apart from all others, which run from about "
                    f"{others[0]:.4g} to {others[-1]:.4g}. It is in "
                    f"{self._places(fields, cells)}. It looks like a fill value for missing data, "
                    "and will distort the samples. Mask it with da.where(da "
                    f"{'<' if end > others[0] else '>'} {_between(end, others):.6g}), and pass "
                    f"{option('missing', 'fill')}.{xarray_note()}"
                ) + " If it is the logarithm of a dry day, fit the amounts." * bool(end < others[0])
        return None

    def jump(self) -> str | None:
        """From one field to the next."""
        series, rows = self.series, np.flatnonzero(self.follows & ~self.is_copy)
        change = _rms(series[rows] - series[rows - 1])
        far = change >= beyond_gap(change, int(np.sum(change > 0)))
        if not 0 < far.sum() <= max(2, _MOST_JUMPS * len(rows)):
            return None
        before, after = self.values[rows[far][0] - np.r_[1, 0]]
        cell = np.nanargmax(abs(after - before))
        return (
            f"The values jump, by far more than they otherwise change, at "
            f"{self.fields_at(rows[far])}; most at {self.cells_at(np.r_[cell])}, from "
            f"{before[cell]:.4g} to {after[cell]:.4g}. {_remedy()}"
        )

    def shift(self) -> str | None:
        """Between the windows before and after some time, in which the weather evens out."""
        moments, segment = self._moments, np.cumsum(~self.follows)
        totals = np.vstack([0 * moments[:1], moments.cumsum(axis=0)])
        thirds = 3 ** np.arange(1, np.log(len(moments)) // np.log(3) + 1, dtype=int)
        year, most = round(len(moments) / self.years), max(2, int(self.years / 2))
        for width in sorted({*thirds.tolist(), year}):
            if not 3 <= width <= len(moments) / (3 if width == year else FEWEST):
                continue
            at = np.arange(width, len(moments) - width + 1)
            whole = np.where(segment[at - width] == segment[at + width - 1], 1, np.nan)[:, None]
            before = _described(whole * (totals[at] - totals[at - width]))
            after = _described(whole * (totals[at + width] - totals[at]))
            change, factor, _ = after - before
            sd = np.sqrt((before[2] ** 2 + after[2] ** 2) / 2)
            scaled, usual = outlying_peaks(abs(factor), width, np.log(_FACTOR), most)
            # A dip that is over within a year may be a season, as a summer without snow is.
            is_lasting = len(scaled) == 1 or width >= year or usual < np.log(_STEADY)
            is_wide = width >= np.clip(year, _NARROWEST, 3 * _NARROWEST)
            if len(scaled) and is_lasting and _is_clear(abs(factor[scaled[0]]), usual, is_wide):
                k, fault = scaled[0], f"become {np.exp(factor[scaled[0]]):.3g} times as large"
            elif width >= _NARROWEST and len(
                moved := outlying_peaks(abs(change), width, _SHIFT * sd, most)[0]
            ):
                k, fault = moved[0], f"jump by {change[moved[0]]:.4g}"
            else:
                continue
            return (
                f"The values {fault} at about {self.fields_at(at[[k]])}, and stay so. {_remedy()}"
            )
        return None

    def other_run(self) -> str | None:
        """Further from the others than any scenario could take it."""
        starts = np.flatnonzero(~self.follows)
        starts = starts[np.diff(starts, append=len(self.follows)) >= 2 * FEWEST]
        if len(starts) < 2:
            return None
        level, size, sd = _described(np.add.reduceat(self._moments, starts))
        for values, limit in ((level, _RUNS_APART * np.nanmax(sd)), (size, np.log(_RUNS_FACTOR))):
            order = np.argsort(values)
            if (gaps := np.nan_to_num(np.diff(values[order]))).max() > limit:
                odd, rest = sorted(np.split(order, [gaps.argmax() + 1]), key=len)
                return (
                    f"The run from {self.fields_at(starts[odd[:1]])} on is out of line with the "
                    f"others: its values have a size of {np.exp(size[odd[0]]):.4g}, against "
                    f"{np.exp(size[rest[0]]):.4g}. {_remedy()}"
                )
        return None

    def constant(self) -> str | None:
        """Fields of one value, where no other comes near that, as some do among dry days."""
        series = self.series
        low, present = np.fmin.reduce(series, axis=1), np.isfinite(series).sum(axis=1)
        flat = (low == np.fmax.reduce(series, axis=1)) & (present >= FEWEST)
        if (
            not flat.any()
            or np.count_nonzero(~flat) < FEWEST
            or len(_starts(flat)) > max(1, self.years / 2)
        ):
            return None
        others = series[~flat]
        spread, ties = _rms(others - low[flat][0]), others == _median(others.T)[:, None]
        if (2 * ties.sum(axis=1) > present[~flat]).any() or np.nanmin(
            spread
        ) < _CALM * np.nanmedian(spread):
            return None
        return (
            f"{self._segment(flat)}, every cell holds {low[flat][0]:g}, as no other field nearly "
            "does. If those data are missing, make them NaN and pass "
            f"{option('missing', 'fill')}; as they are, they will distort the samples."
        )

    def stray_values(self) -> str | None:
        centers = _median(self._sample[:-2])
        distances = abs(self._sample - centers)
        distances[np.isin(self._sample, self.bounds)] = np.nan
        some, count = distances[: None if len(self.values) > _FIELDS else -2], len(distances) - 2
        # No tail, however heavy, leaves a cluster beyond a gap in many fields.
        limit = beyond_gap(some, count, heavy_tails=count < FEWEST**2)
        if (distances[:-2] >= limit).any(axis=1).sum() < FEWEST:
            limit = limit if np.isinf(limit) else beyond_gap(some, count)
        # A cell whose values are mostly so far apart is on a larger scale, as a great river is.
        limits = np.where(_median(distances[:-2]) < limit, limit, np.inf)
        if not (distances >= limits).any():
            return None
        fields, cells = self._where(lambda values: abs(values - centers) >= limits)
        first = self.values[fields[:1]][0]
        cell = np.argmax(abs(first - centers) >= limits)
        return (
            f"Some values are far out of line with the rest, such as {first[cell]:.6g} where "
            f"{centers[cell]:.4g} is usual. They are in {self._places(fields, cells)}. {_remedy()}"
        )

    def _where(self, is_odd: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The fields and the cells that hold such values."""

        def find(piece: Piece) -> tuple[list[Any], np.ndarray]:
            odd = is_odd(piece.values)
            return [odd.any(axis=1)], odd.sum(axis=0)

        in_fields, in_cells = self.values.total(find)
        return np.flatnonzero(np.concatenate(in_fields) & ~self.is_copy), np.flatnonzero(in_cells)

    def _places(self, fields: np.ndarray, cells: np.ndarray) -> str:
        return (
            f"{counted(len(fields), 'field')} ({self.fields_at(fields)}) and "
            f"{counted(len(cells), 'cell')}, at {self.cells_at(cells)}"
        )

    def _segment(self, odd: np.ndarray) -> str:
        """Where the first is."""
        starts, stops = _starts(odd), len(odd) - 1 - _starts(odd[::-1])[::-1]
        first, last = (self.fields_at(x[:1]) for x in (starts, stops))
        span = f"At {first}" if first == last else f"From {first} to {last}"
        return span + f", and in {counted(len(starts) - 1, 'more place')}" * (len(starts) > 1)


def _remedy() -> str:
    return (
        "Part of the record may be in other units, or hold a fill value, which will distort the "
        f"samples. Convert that part; or make it NaN, and pass {option('missing', 'fill')}."
    )


def _is_alone_below_zero(end: float, rest: np.ndarray) -> bool:
    """Among amounts that start at 0, whose tail may well reach further than −99 does."""
    if not end < 0 <= np.fmin.reduce(rest, axis=None):
        return False
    others = np.unique(rest[np.isfinite(rest)])
    # Not the next of some rounded values, nor round-off.
    return (
        len(others) > _MANY
        and others[0] < -end / 10
        and -end > max(1.5 * np.diff(others).min(), 1e-3 * others[-1])
    )


def _is_clear(change: float, usual: float, is_wide: bool) -> bool:
    """Of logs of sizes. Where those differ by nature, as a week's rain does, they tell little."""
    if is_wide:
        return usual < np.log(_STEADY) or (usual < np.log(2 * _FACTOR) and change > 4 * usual)
    return usual < np.log(_STEADY) and change > 8 * usual


def _starts(mask: np.ndarray) -> np.ndarray:
    return np.flatnonzero(mask & ~np.append(False, mask[:-1]))


def _median(values: np.ndarray) -> np.ndarray:
    """Of each column: one of its values, apart from NaN. Far quicker than numpy's nanmedian."""
    middle = np.maximum(np.isfinite(values).sum(axis=0, keepdims=True) - 1, 0) // 2
    return np.take_along_axis(np.sort(values, axis=0), middle, axis=0)[0]


def _described(sums: np.ndarray) -> np.ndarray:
    """From sums of `_moments`: the mean anomaly, the log of the values' RMS, and their sd."""
    mean, square, size = sums[:, 1:].T / np.where(sums[:, 0] > 0, sums[:, 0], np.nan)
    sd = np.sqrt(np.maximum(square - mean**2, 0))
    return np.array([mean, np.log(np.where(size > 0, size, np.nan)) / 2, sd])


def _rms(values: np.ndarray) -> np.ndarray:
    """Of each row, apart from NaN."""
    present = np.isfinite(values)
    values, count = values if present.all() else np.where(present, values, 0), present.sum(axis=1)
    return np.sqrt(np.einsum("ij,ij->i", values, values) / np.where(count, count, np.nan))


def _between(end: float, others: np.ndarray) -> float:
    """A limit that parts them, and leaves room for the values that were not looked at."""
    edge = others[-1] if end > others[0] else others[0]
    return edge + np.clip((end - edge) / 2, -10 * np.ptp(others), 10 * np.ptp(others))
