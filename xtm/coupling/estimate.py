"""Choose the drivers of a quantity, and fit its coupling to them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xtm.coupling.detail import with_gains
from xtm.coupling.features import Features
from xtm.coupling.layer import TIMINGS, Coupling
from xtm.coupling.slopes import NEGLIGIBLE, fit_slopes
from xtm.geometry.interpolation import Interpolation
from xtm.geometry.pooling import Pools
from xtm.layers.steps import Steps
from xtm.layers.training import Training
from xtm.transport.numerics.vecchia import Vecchia

_DRIVERS = 3
_VALUES, _FEWEST_FIELDS, _STRETCHES = 2**20, 40, 20
_TURNS = np.array([7, 9]) / _STRETCHES  # of the year and the day, from one stretch to the next
_SCREENED_CELLS, _SCREENED_FIELDS = 600, 200
_MOST_LACKING = 2.0  # times the variance that is left

Spatial = Callable[[np.ndarray], Vecchia]  # a model of these anomalies, in their order


class Driver(NamedTuple):
    """The anomalies (fields, cells) of another quantity, and where they lie."""

    values: np.ndarray
    pools: Pools


def with_coupling(
    anomalies: Training, candidates: Mapping[int, Driver], spatial: Spatial
) -> Training:
    if (coupling := fit_coupling(anomalies, candidates, spatial)) is None:
        return anomalies
    steps = coupling.drive({k: driver.values for k, driver in candidates.items()}, anomalies.steps)
    values, driven = anomalies.values, np.asarray(steps.driven)
    left = values - driven
    # What is left of the training fields is too small by what the slopes took from their noise.
    lacking = (np.vdot(values, values) - np.vdot(driven, driven)) / (np.vdot(left, left) + 1e-300)
    left *= np.sqrt(np.clip(lacking, 1, _MOST_LACKING)) / coupling.sd
    return replace(anomalies, steps=steps).then(coupling, left)


def _strongest(anomalies: Training, candidates: Mapping[int, Driver]) -> dict[int, Driver]:
    """A few of the `candidates`, each the one that best explains what those before it leave."""
    if len(candidates) <= _DRIVERS:
        return dict([*candidates.items()][::-1])
    cells = anomalies.pools.order[:_SCREENED_CELLS]
    pools = Pools(anomalies.pools.points[cells], np.arange(len(cells)))
    rows = np.random.default_rng(0).permutation(len(anomalies.values))[:_SCREENED_FIELDS]
    left, region, read = anomalies.values[np.ix_(rows, cells)].T, pools.nearest(64), {}
    for k, driver in candidates.items():
        near = Interpolation.of(driver.pools, pools.points)
        read[k] = np.stack([x @ driver.values[rows].T for x in (near.value, *near.slopes)], axis=1)

    def unexplained(values: np.ndarray, by: np.ndarray) -> np.ndarray:
        """Both are (cells, series, fields)."""
        gram = region(by @ by.swapaxes(1, 2)) + 1e-12 * np.eye(by.shape[1])
        return values - region(values @ by.swapaxes(1, 2)) @ np.linalg.pinv(gram, 1e-9) @ by

    chosen, left = {}, left[:, None]
    for _ in range(_DRIVERS):
        best = min(read, key=lambda k: np.sum(unexplained(left, read[k]) ** 2))
        chosen[best], by = candidates[best], read.pop(best)
        left, read = unexplained(left, by), {k: unexplained(x, by) for k, x in read.items()}
    return chosen


def fit_coupling(
    anomalies: Training, candidates: Mapping[int, Driver], spatial: Spatial
) -> Coupling | None:
    """None if nothing stands out from chance."""
    if not (drivers := _strongest(anomalies, candidates)):
        return None
    pools, rows = anomalies.pools, _some_rows(anomalies.steps, anomalies.values.shape[1])
    history = anomalies.steps.history[rows] * (np.diff(rows, prepend=-2) == 1)
    steps, values = replace(anomalies.steps[rows], history=history), anomalies.values[rows]
    features = [Features.of(*driver, pools.points, steps) for driver in drivers.values()]
    read = [
        f.read(driver.values[rows], steps)
        for f, driver in zip(features, drivers.values(), strict=True)
    ]
    # The drivers' plain values come first, then their slopes, and so on.
    order = sorted((j, k) for k, each in enumerate(read) for j in range(len(each)))
    terms = np.array([read[k].pop(0) for _, k in order])
    slopes = fit_slopes(values.T, terms, pools)
    by_driver = [slopes[[k == own for _, k in order]] for own in range(len(drivers))]
    used = [k for k, own in enumerate(by_driver) if own.any()]
    if not used:
        return None
    matrix = _matrix([features[k] for k in used], [by_driver[k] for k in used])
    coupling = Coupling(
        tuple([*drivers][k] for k in used),
        tuple(features[k].averages.shape[1] for k in used),
        np.ones(len(pools.points)),
        matrix.indptr.astype(np.int64),
        matrix.indices.astype(np.int32),
        matrix.data.astype(np.float32),
    )
    some = {k: driver.values[rows] for k, driver in drivers.items()}
    driven = coupling.drive(some, steps).driven
    assert driven is not None
    coupling = with_gains(coupling, driven, values, anomalies.ordering.order, spatial(values))
    return _with_sd(coupling, anomalies, drivers)


def _some_rows(steps: Steps, cells: int) -> np.ndarray:
    """All, or stretches from all through a long record, which start all round the year and day."""
    length, found = -(-max(_VALUES // cells, _FEWEST_FIELDS) // _STRETCHES), []
    chance = 1e-6 * np.random.default_rng(0).random(len(steps))  # for fields without dates
    for k, rows in enumerate(np.array_split(np.arange(len(steps)), _STRETCHES)):
        starts, start = rows[: max(len(rows) - length + 1, 0)], 0
        if len(starts):
            nearness = np.cos(2 * np.pi * (steps.phases[starts] - k * _TURNS)).sum(axis=1)
            start = int(np.argmax(nearness + chance[starts]))
        found.append(rows[start : start + length])
    return np.concatenate(found)


def _matrix(features: list[Features], slopes: list[np.ndarray]) -> sparse.csr_array:
    """As a `Coupling` holds it."""
    averages = sparse.block_diag([f.averages for f in features], format="csr")
    of_cells, of_averages = [], []
    for f, own in zip(features, slopes, strict=True):
        by_timing = {timing: sparse.csr_array(f.each[0].weights.shape) for timing in TIMINGS}
        for (weights, timing), slope in zip(f.each, own, strict=True):
            by_timing[timing] += sparse.diags_array(slope) @ weights
        weights, cells = sparse.vstack([*by_timing.values()], format="csr"), f.averages.shape[1]
        of_cells.append(weights[:, :cells])
        of_averages.append(weights[:, cells:])
    weights = sparse.hstack([*of_cells, *of_averages], format="csr")
    read = np.isin(np.arange(weights.shape[1]), weights.indices)[averages.shape[1] :]
    averages = sparse.csr_array(sparse.diags_array(1.0 * read) @ averages)
    averages.resize((averages.shape[0], weights.shape[1]))
    return sparse.csr_array(sparse.vstack([averages, weights], format="csr"))


def _with_sd(
    coupling: Coupling, anomalies: Training, drivers: Mapping[int, Driver]
) -> Coupling | None:
    """The rest gets the share of the variance that it has in the training fields around a cell."""
    values, near = anomalies.values, anomalies.pools.nearest(4)
    driven = coupling.drive({k: d.values for k, d in drivers.items()}, anomalies.steps).driven
    assert driven is not None
    explained, left = (near(np.einsum("fc,fc->c", x, x)) for x in (driven, values - driven))
    share = (left + 1e-10 * explained) / (left + explained)
    return None if share.mean() > 1 - NEGLIGIBLE else replace(coupling, sd=np.sqrt(share))
