"""Anomalies ⇄ what is left of them, once the quantities drawn before have had their say."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
from scipy import sparse

from xtm.geometry.ordering import are_earlier
from xtm.layers.contract import Linear, LogSlope, Saved, Standardize, require
from xtm.layers.covariates import cycles
from xtm.layers.steps import Steps
from xtm.system.products import product
from xtm.transport.numerics.vecchia import Vecchia

Anomalies = Sequence[np.ndarray] | Mapping[int, np.ndarray]  # by quantity, each (fields, cells)


class Timing(NamedTuple):
    """A driver is read `lag` steps before. With a `cycle`, it is weighted by a wave over that.

    The cycle is 0 for the year and 1 for the day, and the wave has its `peak` at that fraction.
    """

    lag: int = 0
    cycle: int | None = None
    peak: float = 0.0

    def of(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        """`values` is (cells, fields). At a segment's end, a step stands in for the one beyond."""
        if self.cycle is not None:
            wave = np.cos(2 * np.pi * (steps.phases[:, self.cycle] - self.peak))
            return values * wave.astype(values.dtype)
        return values[:, self._read(steps)] if self.lag else values

    def transposed(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        """Of `of`."""
        if not self.lag:
            return self.of(values, steps)
        read = self._read(steps)
        moved = read != np.arange(len(read))
        found = values * ~moved
        found[:, read[moved]] += values[:, moved]
        return found

    def _read(self, steps: Steps) -> np.ndarray:
        follows = steps.history > 0
        reaches = follows if self.lag > 0 else np.append(follows[1:], False)
        return np.arange(len(steps)) - self.lag * reaches


NOW, LAGGED = Timing(), (Timing(1), Timing(-1))
CYCLIC = tuple(Timing(0, cycle, peak) for cycle in (0, 1) for peak in (0.0, 0.25))
TIMINGS = (NOW, *LAGGED, *CYCLIC)


@dataclass(frozen=True)
class Coupling(Linear):
    """(b − Σ_timings W [d, A d]) / sd, where d holds the anomalies of the `drivers`, side by side.

    The sum is worked out by `drive`, and reaches the layer with the steps.

    Attributes
    ----------
    drivers, sizes
        Which earlier quantities, and how many cells each has.
    starts, sources, weights
        The rows of A, which are averages over patches and amplitudes of patterns, and then those
        of each W, as one matrix of compressed rows.
    order, neighbors, kriging, gains
        If the sum is rougher than this quantity: a `Vecchia` model of the quantity, and how much
        is kept of the sum's detail at each rank. The rest is interpolated.
    balance
        If the sum's mean over the map says too much or too little of this quantity's: weights that
        give that mean, and the pattern in which it is added.
    spread_sources, spread_effects, spread_shares
        If the sd follows the drivers, as amounts of rain do the warmth: each cell's nearest cell
        of each driver, and their effects (the constant and the year's waves, drivers) on its log,
        of which each cell has its share.
    """

    kind = "coupling"
    is_driven = True

    drivers: tuple[int, ...]
    sizes: tuple[int, ...]
    sd: Annotated[np.ndarray, Saved(("cell",))]
    starts: Annotated[np.ndarray, Saved(("row",), np.int64)]
    sources: Annotated[np.ndarray, Saved(("entry",), np.int32)]
    weights: Annotated[np.ndarray, Saved(("entry",), np.float32)]
    order: Annotated[np.ndarray | None, Saved(("cell",), np.int32)] = None
    neighbors: Annotated[np.ndarray | None, Saved(("cell", "neighbor"), np.int32)] = None
    kriging: Annotated[np.ndarray | None, Saved(("cell", "neighbor"), np.float32)] = None
    gains: Annotated[np.ndarray | None, Saved(("cell",))] = None
    balance: Annotated[np.ndarray | None, Saved(("factor", "cell"))] = None
    spread_sources: Annotated[np.ndarray | None, Saved(("driver", "cell"), np.int32)] = None
    spread_effects: Annotated[np.ndarray | None, Saved(("wave", "driver"))] = None
    spread_shares: Annotated[np.ndarray | None, Saved(("cell",))] = None

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, LogSlope]:
        return self._at(steps).forward(values, steps)

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return self._at(steps).inverse(values, steps)

    def drive(self, earlier: Anomalies, steps: Steps) -> Steps:
        """With what the `earlier` quantities, over whole runs, predict of this one and its sd."""
        averages, by_timing = self._matrices
        read = np.vstack([earlier[k].T for k in self.drivers])
        read = np.vstack([read, averages @ read])
        driven = by_timing[0] @ read
        for timing, weights in zip(TIMINGS[1:], by_timing[1:], strict=True):
            if weights.nnz:
                driven += timing.of(weights @ read, steps)
        if self._smoothing:
            plain, damped = self._smoothing
            driven[self.order] = damped.color(plain.whiten(driven[self.order]))
        driven = self.balanced(np.ascontiguousarray(driven.T))
        if self.spread_effects is not None and self.spread_sources is not None:
            waves = cycles(steps.phases, (len(self.spread_effects) // 2, 0))
            by_step = product(waves, self.spread_effects).T[..., None]
            log_sd = np.sum(by_step * read[self.spread_sources].swapaxes(1, 2), axis=0)
            driven = np.hstack([driven, held_log_sd(log_sd * self.spread_shares)])
        return replace(steps, driven=driven)

    @property
    def reads_ahead(self) -> bool:
        """Whether a step depends on its drivers' next one."""
        return any(x.lag < 0 and w.nnz for x, w in zip(TIMINGS, self._matrices[1], strict=True))

    def linearized(self) -> "Coupling":
        return replace(self, spread_sources=None, spread_effects=None)

    def adding(self, by_timing: Mapping[Timing, sparse.csr_array], factor: float) -> "Coupling":
        """With more weights (cells, drivers' cells); and then all its output times the `factor`."""
        averages, matrices = self._matrices
        blocks, shape = [averages.copy()], matrices[0].shape
        blocks[0].resize((self._averages, shape[1]))
        for timing, weights in zip(TIMINGS, matrices, strict=True):
            (more := by_timing.get(timing, sparse.csr_array(shape)).copy()).resize(shape)
            blocks.append(factor * (weights + more))
        whole = sparse.vstack(blocks, format="csr")
        return replace(
            self,
            sd=factor * self.sd,
            starts=whole.indptr.astype(np.int64),
            sources=whole.indices.astype(np.int32),
            weights=whole.data.astype(np.float32),
        )

    def balanced(self, driven: np.ndarray) -> np.ndarray:
        if self.balance is None:
            return driven
        return driven + product(driven, self.balance[:1].T) * self.balance[1]

    def transposed(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return self.sd * values

    def drive_transposed(self, values: np.ndarray, steps: Steps) -> dict[int, np.ndarray]:
        """By driver."""
        (averages, by_timing), values = self._matrices, values.T.copy()
        if self.balance is not None:
            values += np.outer(self.balance[0], self.balance[1] @ values)
        if self._smoothing:
            plain, damped = self._smoothing
            values[self.order] = plain.whiten_transposed(
                damped.color_transposed(values[self.order])
            )
        read = by_timing[0].T @ values
        for timing, weights in zip(TIMINGS[1:], by_timing[1:], strict=True):
            if weights.nnz:
                read += weights.T @ timing.transposed(values, steps)
        cells = averages.shape[1]
        read = read[:cells] + averages.T @ read[cells:]
        parts = np.split(read.T, np.cumsum(self.sizes)[:-1], axis=1)
        return dict(zip(self.drivers, parts, strict=True))

    def summary(self) -> dict[str, str]:
        share = max(1 - np.mean(self.sd**2), 0)
        return {"together": f"{share:.0%} of its variance follows"}

    def check(self) -> None:
        require(0 < len(self.drivers) == len(self.sizes), "its coupling has no drivers")
        require(self._averages >= 0 and (self.sd > 0).all(), "its coupling is invalid")
        require(self.balance is None or len(self.balance) == 2, "its coupling is invalid")
        starts, sources = self.starts, self.sources
        fits = starts[0] == 0 and starts[-1] == len(sources) and (np.diff(starts) >= 0).all()
        fits = fits and sources.min() >= 0 and sources.max() < sum(self.sizes) + self._averages
        of_averages = sources[: starts[self._averages]]
        require(fits and (of_averages < sum(self.sizes)).all(), "'sources' does not index cells")
        if self.spread_sources is not None or self.spread_effects is not None:
            require(self.spread_shares is not None, "its coupling is invalid")
            read, effects = np.asarray(self.spread_sources), np.asarray(self.spread_effects)
            fits = effects.shape in ((1, len(self.sizes)), (3, len(self.sizes))) and read.ndim == 2
            require(
                fits and 0 <= read.min() <= read.max() < sum(self.sizes), "its coupling is invalid"
            )
        if any(x is not None for x in (self.order, self.neighbors, self.kriging, self.gains)):
            order, neighbors, kriging = map(np.asarray, (self.order, self.neighbors, self.kriging))
            fits = np.array_equal(np.sort(order), range(len(self.sd))) and self.gains is not None
            fits = fits and kriging.shape == neighbors.shape and are_earlier(neighbors)
            require(fits, "its coupling is invalid")

    def _at(self, steps: Steps) -> Standardize:
        assert steps.driven is not None, "the steps have not been through `drive`"
        mean, log_sd = np.split(steps.driven, [len(self.sd)], axis=1)
        return Standardize(mean, self.sd * (1 if self.spread_effects is None else np.exp(log_sd)))

    @cached_property
    def _smoothing(self) -> tuple[Vecchia, Vecchia] | None:
        """With all the detail, and with what is kept."""
        if self.neighbors is None or self.kriging is None:
            return None
        plain = Vecchia(self.neighbors, self.kriging.astype(float), np.ones(len(self.sd)))
        return plain, replace(plain, sd=np.asarray(self.gains))

    @property
    def _averages(self) -> int:
        return len(self.starts) - 1 - len(TIMINGS) * len(self.sd)

    @cached_property
    def _matrices(self) -> tuple[sparse.csr_array, list[sparse.csr_array]]:
        cells, first, read = len(self.sd), self._averages, sum(self.sizes)
        entries = self.weights.astype(float), self.sources, self.starts
        whole = sparse.csr_array(entries, shape=(len(self.starts) - 1, read + first))
        by_timing = [
            whole[first + k * cells : first + (k + 1) * cells] for k in range(len(TIMINGS))
        ]
        return whole[:first, :read], by_timing


def held_log_sd(log_sd: np.ndarray) -> np.ndarray:
    """Within ±1, however far out the drivers are."""
    return np.tanh(log_sd)
