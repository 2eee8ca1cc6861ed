"""A sparse matrix W that makes the observations nearly independent: WᵀW ≈ (H G Gᵀ Hᵀ + R)⁻¹.

Each is regressed on a few nearby ones, of its own step, of the one observed before, and of earlier
quantities. The regressions are learned from short runs of the surrogate.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from xtm.geometry.ordering import maximin
from xtm.geometry.space import extent
from xtm.layers.steps import Steps
from xtm.notices import counted
from xtm.observations.linear import LinearObservations
from xtm.observations.surrogate import Surrogate
from xtm.system.memory import require_memory

NUGGET = 1e-9  # a variance that keeps observations which repeat one another apart
_VALUES, _RUNS, _FEWEST_AT_ONCE = 2**20, (150, 1000), 10
_WORK = 2**24  # observations × runs
_ALONE, _OWN, _OF_EACH_PARENT = 20, 12, 7  # neighbours
_LONGEST_LAG, _OTHER_QUANTITIES, _ROWS_AT_ONCE = 4, 2, 256


class Block(NamedTuple):
    """One quantity's observations that end at one step. `rows` count through all quantities."""

    quantity: int
    step: int
    rows: np.ndarray
    observations: LinearObservations
    places: np.ndarray


class Ensemble(NamedTuple):
    """The observations in blocks, those that each is regressed on, and short surrogate runs."""

    blocks: list[Block]
    parents: list[list[Block]]
    runs: dict[int, np.ndarray]

    @classmethod
    def of(
        cls, surrogate: Surrogate, observations: Mapping[int, LinearObservations], steps: Steps
    ) -> "Ensemble":
        """The random numbers are always the same."""
        blocks = sorted(
            _blocks(surrogate, observations), key=lambda block: (block.step, block.quantity)
        )
        parents = [*_parents(blocks, steps.history * surrogate.has_memory)]
        lags = (b.step - p.step for b, own in zip(blocks, parents, strict=True) for p in own)
        length = max(own.span for own in observations.values()) + max(lags, default=0)
        return cls(blocks, parents, _short_runs(surrogate, observations, steps, length))

    def drawn(self, block: Block, lag: int = 0) -> np.ndarray:
        """(rows, runs), without errors."""
        runs, observations = self.runs[block.quantity], block.observations
        window = runs[len(runs) - lag - observations.span : len(runs) - lag]
        weights = observations.weights.astype(runs.dtype)  # or scipy would copy the runs
        return (weights @ window.reshape(-1, runs.shape[2])).astype(float)


def whitening(ensemble: Ensemble, errors: np.ndarray) -> sparse.csc_array:
    found, known = [], dict[tuple[bytes, ...], tuple[np.ndarray, np.ndarray]]()
    for block, own in zip(ensemble.blocks, ensemble.parents, strict=True):
        family = block, *own
        noise = np.concatenate([errors[x.rows] ** 2 + NUGGET for x in family])
        key = noise.tobytes(), *(part for each in family for part in _key(each, block.step))
        if key not in known:  # a network of stations is often the same at each step
            drawn = [ensemble.drawn(x, block.step - x.step) for x in family]
            neighbors = _neighbors(block, own)
            known[key] = neighbors, _regressions(np.vstack(drawn), noise, neighbors)
        neighbors, entries = known[key]
        columns, real = np.concatenate([x.rows for x in family])[neighbors], neighbors >= 0
        found.append((entries[real], columns[real], block.rows.repeat(real.sum(axis=1))))
    entries, columns, rows = map(np.concatenate, zip(*found, strict=True))
    return sparse.csc_array((entries, (rows, columns)))


def _key(block: Block, step: int) -> tuple[bytes, ...]:
    weights, when = block.observations.weights, np.array([block.quantity, step - block.step])
    return tuple(x.tobytes() for x in (when, weights.indices, weights.data))


def _blocks(
    surrogate: Surrogate, observations: Mapping[int, LinearObservations]
) -> Iterator[Block]:
    first = 0
    for k, own in observations.items():
        points, order = (
            surrogate.quantities[k].model.cells.points,
            np.argsort(own.step, stable=True),
        )
        # Nested regions may have one centre, and an order needs distinct places.
        jitter = (
            1e-5 * extent(points) * np.random.default_rng(0).random((len(own), points.shape[1]))
        )
        points = np.tile(points, (own.span, 1))
        for rows in np.split(order, np.flatnonzero(np.diff(own.step[order])) + 1):
            part = own[rows]
            places = abs(part.weights) @ points + jitter[: len(rows)]
            yield Block(k, int(part.step[0]), first + rows, part, places)
        first += len(own)


def _parents(blocks: list[Block], history: np.ndarray) -> Iterator[list[Block]]:
    """For each block, the earlier ones that it is regressed on."""
    latest: dict[int, Block] = {}
    for block in blocks:
        beside = [x for x in latest.values() if x.step == block.step][-_OTHER_QUANTITIES:]
        before, reach = latest.pop(block.quantity, None), min(history[block.step], _LONGEST_LAG)
        yield [*beside, before] if before and block.step - before.step <= reach else beside
        latest[block.quantity] = block


def _short_runs(
    surrogate: Surrogate, observations: Mapping[int, LinearObservations], steps: Steps, length: int
) -> dict[int, np.ndarray]:
    """By quantity, (length, cells, runs). They end at observed steps, and so in their seasons."""
    rows = sum(map(len, observations.values()))
    count = min(_VALUES // (length * sum(surrogate.cells)), max(_WORK // rows, 2 * _RUNS[0]))
    count = int(np.clip(count, *_RUNS))
    generator, observed = (
        np.random.default_rng(0),
        np.concatenate([x.step for x in observations.values()]),
    )
    require_memory(
        4.0 * length * count * sum(surrogate.cells[k] for k in observations),
        f"Conditioning on sums over {counted(length, 'step')}",
        "Give shorter means, or fit a smaller region.",
    )
    found = {k: np.empty((length, surrogate.cells[k], count), np.float32) for k in observations}
    groups = -(-count * length * sum(surrogate.cells) // _VALUES)
    for runs in np.array_split(np.arange(count), min(groups, count // _FEWEST_AT_ONCE)):
        rows = generator.choice(observed, (len(runs), 1)) + np.arange(1 - length, 1)
        short = replace(steps[rows.ravel().clip(0)], history=np.tile(np.arange(length), len(runs)))
        drawn = surrogate.color(surrogate.noise(generator, len(short)), short)
        for k, table in found.items():
            table[..., runs] = np.moveaxis(drawn[k].reshape(len(runs), length, -1), 0, -1)
    return found


def _neighbors(block: Block, parents: list[Block]) -> np.ndarray:
    """(rows, 1 + neighbours): itself first. They count through the block and then its parents."""
    ordering, first = maximin(block.places, _OWN if parents else _ALONE), len(block.rows)
    own = np.where(ordering.neighbors < 0, -1, ordering.order[ordering.neighbors])[ordering.rank]
    found = [np.arange(first)[:, None], own]
    for parent in parents:
        ranks = np.arange(1, min(_OF_EACH_PARENT, len(parent.rows)) + 1)
        found.append(first + KDTree(parent.places).query(block.places, k=ranks)[1])
        first += len(parent.rows)
    return np.hstack(found)


def _regressions(drawn: np.ndarray, noise: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """The entries of W at the `neighbors`, from values (rows, runs) and their errors' variances."""
    found, (_, width), runs = np.empty(neighbors.shape), neighbors.shape, drawn.shape[1]
    for some in (slice(k, k + _ROWS_AT_ONCE) for k in range(0, len(found), _ROWS_AT_ONCE)):
        around, real = drawn[neighbors[some]], neighbors[some] >= 0
        around[~real] = 0
        covariance = around @ around.swapaxes(1, 2) / runs
        covariance[:, range(width), range(width)] += noise[neighbors[some]]
        precision = np.linalg.solve(covariance, np.eye(width, 1))[..., 0]
        # In-sample residuals are too small, so correct for the degrees of freedom.
        found[some] = precision / np.sqrt(precision[:, :1]) * (1 - real.sum(1)[:, None] / runs)
    return found
