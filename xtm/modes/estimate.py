"""Blend the map's covariance of the large patterns with that of the training fields.

A likelihood counts thousands of fine details and a handful of large patterns once each, so a map
that is fitted by it can be far off in the handful, which is what regional means are made of.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from xtm.geometry.area import gathered, round_regions
from xtm.layers.steps import Steps
from xtm.modes.algebra import matrix_power
from xtm.modes.layer import Modes
from xtm.system.products import product
from xtm.system.rounding import rounded
from xtm.tables.piece import Piece
from xtm.tables.table import Table
from xtm.transport.map import TransportMap
from xtm.transport.numerics.vecchia import Vecchia

_MODES, _SPARE, _ITERATIONS = 60, 20, 4
_CELLS_A_MODE = 6  # on a small grid, the map's own regressions reach what more modes would
_PROBES = 4096  # the first cells of the order, a closed model of the large scales
_REGIONS, _REGION_SHARE = 32, 1 / 16  # of the map's area
_WEIGHT_OF_MEANS = 0.3  # the variance of the whole mean, and of the regions', beside the cells' 1
_WEIGHT_OF_EVOLVING = 0.03  # of each
_NOISE_DRAWS = 128
_EVENING = 0.3  # how far the patterns are rescaled toward each cell's variance
# What the map's own covariance is worth, in fields, for mode j = 0, 1, …: a + b j for a mode's
# own variance and covariances, and a + b j² for the mean variance of the modes about it.
_WORTH, _WORTH_OF_LEVEL = (10.0, 0.7), (4.0, 0.4)
# In nats a value, to the training fields and to the map's own draws.
_TOLERABLE_HARM, _TRIAL_VALUES = (0.01, 0.002), 2**15
_BANDWIDTH = 0.4  # in log j
_MARGIN = 5.0  # beyond the amplitudes' usual length, √modes; hardly a draw gets so far


def fit_modes(
    fitted: TransportMap,
    anomalies: Table,
    areas: np.ndarray,
    uniform: bool,
    evolving: np.ndarray | None = None,
    slopes: np.ndarray | None = None,
) -> Modes | None:
    """One field gives None.

    `uniform` says that the anomalies have one variance in all cells. `evolving` (sums, cells) are
    the weights of more sums to get right, since a memory would build on their errors. With `slopes`
    (cells,), by which the values move with their anomalies, area means count in those units too.
    """
    gaussian = fitted.gaussian()
    fields, probes = len(anomalies), fitted.order[:_PROBES]
    if fields < 2 or len(probes) < 2:
        return None
    head, gather = (
        gaussian.head(len(probes)),
        partial(gathered, points=fitted.points, probes=probes),
    )
    units = [np.ones(len(probes))]
    if slopes is not None:
        units.append(gather(areas * slopes) / gather(areas))
    areas = gather(areas)
    count = min(_MODES, max(len(fitted.order) // _CELLS_A_MODE, 3))
    mean_square = anomalies.mean_square().mean()
    means = _area_means(head, fitted.points[probes], areas, units)
    if evolving is not None and len(evolving):
        sums = gather(evolving.T)
        sums *= np.sqrt(_WEIGHT_OF_EVOLVING) / np.linalg.norm(head.color_transposed(sums), axis=0)
        means, count = np.hstack([means, sums]), max(count, len(evolving) + _SPARE // 2)
    weights, directions = _leading(head, areas / mean_square, means, count)
    # New fields lie about an estimated mean. Its error widens intervals, but is not variability
    # to those who compute an sd of the samples. Most of it is kept, and all from very few fields.
    kept = min(0.75 + 4 / fields**2, 1)
    size = (1 + fitted.centered / fields) ** kept / (fields - fitted.centered)

    def products(piece: Piece) -> np.ndarray:
        amplitudes = product(piece.values.take(probes, axis=1), weights)
        return product(amplitudes.T, amplitudes)

    covariance = blended(size * anomalies.total(products), fields)
    if uniform:
        covariance = _evened(covariance, head, weights, directions, size * fields * mean_square)

    def layer(strength: float) -> Modes:
        change = matrix_power(covariance, strength / 2)[0] - np.eye(len(covariance))
        noise = np.zeros((len(fitted.order), len(change)))
        noise[: len(probes)] = product(directions, change)
        patterns = np.empty(noise.shape, np.float32)
        patterns[fitted.order] = gaussian.color(noise)
        if not anomalies.is_whole:
            patterns = np.ascontiguousarray(rounded(patterns.T).T)
        return Modes(
            probes.astype(np.int32),
            weights.astype(np.float32),
            patterns,
            len(change) ** 0.5 + _MARGIN,
        )

    return _spared(layer, fitted)


def _spared(layer: Callable[[float], Modes], fitted: TransportMap) -> Modes | None:
    """The layer at a strength that spares the map's nonlinear parts, whose inputs it moves."""
    count, anomalies = min(-(-_TRIAL_VALUES // len(fitted.order)), 200), fitted.anomalies
    trials = [anomalies[:: -(-len(anomalies) // max(count, 5))]]
    if "kernel" in fitted.parts:
        trials.append(fitted.sample(np.random.default_rng(0), count))
    unmoved, strength = [fitted.log_prob(fields) for fields in trials], 1.0
    while strength > 0.01:
        modes, excess = layer(strength), 0.0
        for fields, log_prob, tolerable in zip(trials, unmoved, _TOLERABLE_HARM, strict=False):
            moved = modes.forward(fields, Steps.independent(len(fields)))[0]
            before, after = (product(x[:, modes.probes], modes.weights) for x in (fields, moved))
            if_gaussian = (after**2 - before**2).sum(axis=1) / 2
            harm = np.mean(log_prob - fitted.log_prob(moved) - if_gaussian) / len(fitted.order)
            excess = np.maximum(excess, harm / tolerable)
        if excess <= 1:
            return modes
        strength *= min(0.7, excess**-0.5) if np.isfinite(excess) else 0
    return None


def blended(sample: np.ndarray, fields: int) -> np.ndarray:
    """C, from the amplitudes' `sample` covariance, which is I where the map is right."""
    modes, dof = np.arange(len(sample)), fields - 1
    near = np.exp(-0.5 * ((np.log1p(modes)[:, None] - np.log1p(modes)) / _BANDWIDTH) ** 2)
    pooled = dof * near.sum(axis=1)
    level = (near * np.diag(sample)).sum(axis=1) / near.sum(axis=1)
    level **= pooled / (pooled + _WORTH_OF_LEVEL[0] + _WORTH_OF_LEVEL[1] * modes**2)
    share = dof / (dof + _WORTH[0] + _WORTH[1] * modes)
    return np.diag((1 - share) * np.maximum(level, 1e-4)) + np.sqrt(np.outer(share, share)) * sample


def _area_means(
    head: Vecchia, points: np.ndarray, areas: np.ndarray, units: list[np.ndarray]
) -> np.ndarray:
    """(probes, means): weights of the whole map's mean and of regions', scaled to their worth.

    Where correlations are short, the map's own EOFs are too many and too alike to single these out,
    and patterns that need strengthening would take the area means with them. Each comes once
    for each of the `units`, which weight the probes.
    """
    regions = min(_REGIONS, len(points) // 2)
    centers, shares = np.r_[0, :regions], np.r_[1, [_REGION_SHARE] * regions]
    plain = round_regions(points, areas, centers, shares)
    means = np.vstack([plain * unit for unit in units]).T
    variances = np.tile(_WEIGHT_OF_MEANS / np.r_[1, [regions] * regions], len(units))
    return means * np.sqrt(variances) / np.linalg.norm(head.color_transposed(means), axis=0)


def _leading(
    head: Vecchia, areas: np.ndarray, means: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """B and V = LᵀB, with VᵀV = I, for the leading EOFs of the map's cells and `means` together.

    They are found by subspace iteration.
    """
    shape = len(areas), min(count + _SPARE, len(areas))
    directions = np.random.default_rng(0).standard_normal(shape)
    for _ in range(_ITERATIONS):
        basis = torch.linalg.qr(torch.from_numpy(directions)).Q.numpy()
        patterns = head.color(basis)
        weights = areas[:, None] * patterns + product(means, product(means.T, patterns))
        directions = head.color_transposed(weights)
    _, values, turn = (x.numpy() for x in torch.linalg.svd(torch.from_numpy(directions), False))
    count = min(count, int(np.count_nonzero(values > 1e-9 * values[0])))
    turn = turn[:count].T / values[:count]
    return product(weights, turn), product(directions, turn)


def _evened(
    covariance: np.ndarray,
    head: Vecchia,
    weights: np.ndarray,
    directions: np.ndarray,
    variance: float,
) -> np.ndarray:
    """`covariance`, with the patterns rescaled from place to place part way toward `variance`."""
    noise = np.random.default_rng(1).standard_normal((len(directions), _NOISE_DRAWS))
    rest = head.color(noise - product(directions, product(directions.T, noise)))
    patterns = head.color(directions)
    found = np.mean(rest**2, axis=1) + (product(patterns, covariance) * patterns).sum(axis=1)
    rescaling = product(weights.T, (variance / found[:, None]) ** (_EVENING / 2) * patterns)
    return rescaling @ covariance @ rescaling.T
