"""Choose the drivers of a quantity, and fit its coupling to them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xtm.coupling.balance import fit_balance
from xtm.coupling.detail import with_gains
from xtm.coupling.features import Features
from xtm.coupling.layer import TIMINGS, Coupling
from xtm.coupling.slopes import NEGLIGIBLE, fit_slopes
from xtm.geometry.interpolation import Interpolation
from xtm.geometry.pooling import Pools
from xtm.layers.training import Training
from xtm.notices import warn
from xtm.tables.piece import Piece
from xtm.tables.table import Table
from xtm.transport.numerics.vecchia import Vecchia

_DRIVERS, _MOST_DRIVERS = 3, 8
_GAIN_ANOTHER, _GAIN_TOGETHER = 0.05, 0.5  # of what is left
_CHANCE = 5  # so many fields' share of it
_VALUES, _FEWEST_FIELDS = 2**20, 40
_SCREENED_CELLS, _SCREENED_FIELDS = 600, 200
_MOST_LACKING = 2.0  # times the variance that is left

Spatial = Callable[[np.ndarray], Vecchia]  # a model of these anomalies, in their order


class Driver(NamedTuple):
    """The anomalies (fields, cells) of another quantity, and where they lie."""

    values: Table
    pools: Pools


def with_coupling(
    anomalies: Training,
    candidates: Mapping[int, Driver],
    coupling: Coupling | None,
    weights: np.ndarray,
) -> Training:
    """With its balance and its sd. The `weights` of the cells give the map's mean."""
    if coupling is None:
        return anomalies
    values = anomalies.values

    def squares(piece: Piece) -> np.ndarray:
        own, (predicted,) = piece.values, piece.beside
        return np.array([np.einsum("fc,fc->c", x, x) for x in (own, predicted, own - predicted)])

    driven = driven_by(coupling, anomalies, candidates)
    if (balance := fit_balance(values, driven, weights)) is not None:
        balanced = (coupling := replace(coupling, balance=balance)).balanced
        driven = driven.mapped(lambda piece: balanced(piece.values))
    whole, explained, left = values.total(squares, beside=[driven])
    # The rest gets the share of the variance that it has in the training fields around a cell.
    near = anomalies.pools.nearest(4)
    share = near(left + 1e-10 * explained) / near(left + explained)
    if share.mean() > 1 - NEGLIGIBLE:
        return anomalies
    # What is left of the training fields is too small by what the slopes took from their noise.
    lacking = (whole.sum() - explained.sum()) / (left.sum() + 1e-300)
    factor = np.sqrt(np.clip(lacking, 1, _MOST_LACKING) / share)
    rest = values.mapped(lambda piece: (piece.values - piece.beside[0]) * factor, beside=[driven])
    return replace(anomalies, driven=driven).then(replace(coupling, sd=np.sqrt(share)), rest)


def driven_by(coupling: Coupling, anomalies: Training, candidates: Mapping[int, Driver]) -> Table:
    """What the `coupling` predicts of the training fields."""
    steps, drivers = anomalies.steps, coupling.drivers

    def drive(piece: Piece) -> np.ndarray | None:
        return coupling.drive(dict(zip(drivers, piece.beside, strict=True)), steps.of(piece)).driven

    beside = [candidates[k].values for k in drivers]
    width = len(coupling.sd) * (1 if coupling.spread_effects is None else 2)
    return anomalies.values.mapped(drive, before=1, after=1, beside=beside, width=width)


def _strongest(anomalies: Training, candidates: Mapping[int, Driver]) -> dict[int, Driver]:
    """A few of the `candidates`, each the one that best explains what those before it leave.

    More are taken while one or all of the rest explain much, as the parts of a total do.
    """
    if len(candidates) <= _DRIVERS:
        return dict([*candidates.items()][::-1])
    cells = anomalies.pools.order[:_SCREENED_CELLS]
    pools = Pools(anomalies.pools.points[cells], np.arange(len(cells)))
    rows = np.random.default_rng(0).permutation(len(anomalies.values))[:_SCREENED_FIELDS]
    left, region, read = anomalies.values[rows][:, cells].T, pools.nearest(64), {}
    for k, driver in candidates.items():
        near, fields = Interpolation.of(driver.pools, pools.points), driver.values[rows].T
        read[k] = np.stack([x @ fields for x in (near.value, *near.slopes)], axis=1)

    def unexplained(values: np.ndarray, by: np.ndarray) -> np.ndarray:
        """Both are (cells, series, fields)."""
        gram = region(by @ by.swapaxes(1, 2)) + 1e-12 * np.eye(by.shape[1])
        return values - region(values @ by.swapaxes(1, 2)) @ np.linalg.pinv(gram, 1e-9) @ by

    chosen, left = dict[int, Driver](), left[:, None]

    def gain(by: np.ndarray) -> float:
        """As a share of what is left."""
        return 1 - np.sum(unexplained(left, by) ** 2) / (np.sum(left**2) + 1e-300)

    negligible = NEGLIGIBLE * np.sum(left**2)
    while read:
        gains = {k: gain(x) for k, x in read.items()}
        best = max(gains, key=gains.__getitem__)
        if len(chosen) >= _DRIVERS:
            together = np.hstack([x[:, :1] for x in read.values()])
            is_needed = gains[best] > _GAIN_ANOTHER + _CHANCE / len(rows) or gain(
                together
            ) > _GAIN_TOGETHER + len(read) / len(rows)
            if not is_needed or np.sum(left**2) <= negligible:
                break
        if len(chosen) == _MOST_DRIVERS:
            warn(
                f"It depends on more than {_MOST_DRIVERS} other variables or levels, and its links "
                "to the rest will be too weak. If one is the total of others, leave it out and "
                "add them up."
            )
            break
        chosen[best], by = candidates[best], read.pop(best)
        left, read = unexplained(left, by), {k: unexplained(x, by) for k, x in read.items()}
    return chosen


def fit_coupling(
    anomalies: Training, candidates: Mapping[int, Driver], spatial: Spatial
) -> Coupling | None:
    """With an sd of 1; None if nothing stands out from chance."""
    if not (drivers := _strongest(anomalies, candidates)):
        return None
    count = max(_VALUES // anomalies.values.shape[1], _FEWEST_FIELDS)
    pools, rows = anomalies.pools, anomalies.steps.segments(count)
    steps, values = anomalies.steps.picked(rows), anomalies.values[rows]
    some = {k: driver.values[rows] for k, driver in drivers.items()}
    features = [Features.of(some[k], x.pools, pools.points, steps) for k, x in drivers.items()]
    read = [f.read(own, steps) for f, own in zip(features, some.values(), strict=True)]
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
    driven = coupling.drive(some, steps).driven
    assert driven is not None
    return with_gains(coupling, driven, values, anomalies.ordering.order, spatial(values))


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
