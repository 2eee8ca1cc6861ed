"""Blend the map's covariance of the large patterns with that of the training fields.

A likelihood counts thousands of fine details and a handful of large patterns once each, so a map
that is fitted by it can be far off in the handful, which is what regional means are made of.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special
from scipy.spatial import distance

from xtm.estimation.algebra import matrix_power
from xtm.estimation.covariance import borrowed_covariance, shrunk_covariance
from xtm.estimation.eofs import eofs, leading
from xtm.geometry.area import gathered, round_regions
from xtm.layers.steps import Steps
from xtm.modes.layer import Modes
from xtm.system.products import product
from xtm.system.rounding import rounded
from xtm.tables.piece import Piece
from xtm.tables.table import Table
from xtm.transport.map import TransportMap
from xtm.transport.numerics.vecchia import Vecchia

_MODES, _SAMPLE_MODES, _LENT_MODES = 60, 4, 8  # EOFs of the map, the training fields and priors
_CELLS_A_MODE = 12  # on a small grid, the map's own regressions reach what more modes would
_PROBES = 4096  # the first cells of the order, a closed model of the large scales
_REGIONS, _REGION_SHARE = 32, 1 / 16  # of the map's area
_WINDOWS, _WINDOW, _WINDOWED_FIELDS = 16, 0.4, 50  # a window's sd, over the map's RMS radius
_WEIGHT_OF_EVOLVING, _BESIDE_EVOLVING = 0.03, 10  # of each; the fewest other modes
# In nats a value, to the training fields and to the map's own draws.
_TOLERABLE_LOSS, _TRIAL_VALUES = (0.01, 0.002), 2**15
_AT_ONCE = 24
_MARGIN = 5.0  # beyond the amplitudes' usual length, √modes; hardly a draw gets so far


def fit_modes(
    fitted: TransportMap,
    anomalies: Table,
    areas: np.ndarray,
    evolving: np.ndarray | None = None,
    slopes: np.ndarray | None = None,
    observed: float = 1.0,
    lent: Sequence[np.ndarray] = (),
) -> tuple[Modes | None, np.ndarray]:
    """With the weights of the priors that have `lent` fields.

    One field has no covariance, and gives None. So does a map whose draws overflow.

    `evolving` (sums, cells) are the weights of more sums to get right, since a memory would build
    on their errors. With `slopes` (cells,), by which the values move with their anomalies, area
    means count in those units too. A share of the anomalies was `observed`, and the rest imputed.
    """
    gaussian = fitted.linearization
    fields, probes = len(anomalies), fitted.order[:_PROBES]
    if fields < 2 or len(probes) < 2 or not np.isfinite(gaussian.sd).all():
        return None, np.zeros(len(lent))
    head, dof = gaussian.head(len(probes)), fields - fitted.centered
    gather = partial(gathered, points=fitted.points, probes=probes)
    units = [np.ones(len(probes))]
    if slopes is not None:
        units.append(gather(areas * slopes) / gather(areas))
    areas = gather(areas)
    count = min(_MODES, max(len(fitted.order) // _CELLS_A_MODE, 3))
    means = _area_means(head, fitted.points[probes], areas, units)
    if evolving is not None and len(evolving):
        sums = gather(evolving.T)
        sums *= np.sqrt(_WEIGHT_OF_EVOLVING) / np.linalg.norm(head.color_transposed(sums), axis=0)
        means, count = np.hstack([means, sums]), max(count, len(evolving) + _BESIDE_EVOLVING)
    of_map = _of_map(head, areas / anomalies.mean_square().mean(), means, count)
    some, lent = anomalies.sample()[:, probes], [_completed(head, x[:, probes]) for x in lent]
    if lent:
        of_map = np.hstack([of_map, _of_priors(head, of_map, lent, areas)])
    of_sample, loadings, excess = _of_sample(head, of_map, some, areas)
    directions, fixed = np.hstack([of_map, of_sample]), of_map.shape[1]
    weights = head.whiten_transposed(directions)

    def products(piece: Piece) -> np.ndarray:
        amplitudes = product(piece.values.take(probes, axis=1), weights)
        return product(amplitudes.T, amplitudes)

    # The amplitudes of the sample's own EOFs lose their excess, which lies along their loadings.
    found = product(product(loadings.T, some), weights)
    honest = found * (1 - np.pad(np.outer(excess, np.ones(len(excess))), [(0, 0), (fixed, 0)]))
    scatter = anomalies.total(products) - found.T @ found + honest.T @ honest
    # New fields lie about an estimated mean, whose error adds 1/n to their variance.
    factor = (1 + fitted.centered / fields) / dof
    sample = scatter * factor
    localized = _localized(head, weights, some, fitted.points[probes]) * fields * factor
    ranks = np.r_[:fixed, : len(excess)]
    # A covariance is informed only by the fields in which both of its cells were observed.
    covariance = shrunk_covariance(sample, localized, dof, ranks, fixed, observed**2)
    borrowed = np.zeros(0)
    if lent:
        theirs = np.array([np.atleast_2d(np.cov(product(x, weights).T)) for x in lent])
        how = sample[:fixed, :fixed], dof * observed**2, ranks, theirs * factor * dof
        covariance, borrowed = borrowed_covariance(covariance, *how)

    def layer(strength: float) -> Modes:
        change = matrix_power(covariance, strength / 2)[0] - np.eye(len(covariance))
        patterns = _continued(gaussian, product(directions, change), fitted.order)
        reach = len(change) ** 0.5 + _MARGIN
        return Modes(probes.astype(np.int32), weights.astype(np.float32), patterns, reach)

    return _tolerable(layer, fitted), borrowed


def _continued(gaussian: Vecchia, noise: np.ndarray, order: np.ndarray) -> np.ndarray:
    """(cells, modes): what the `noise` of the first cells makes of all, a few modes at a time."""
    patterns = np.empty((len(order), noise.shape[1]), np.float32)
    for some in (slice(k, k + _AT_ONCE) for k in range(0, noise.shape[1], _AT_ONCE)):
        found = gaussian.color(np.pad(noise[:, some], [(0, len(order) - len(noise)), (0, 0)]))
        patterns[order, some] = rounded(found.astype(np.float32).T).T
    return patterns


def _tolerable(layer: Callable[[float], Modes], fitted: TransportMap) -> Modes | None:
    """The layer at a strength that costs little in the map's nonlinear parts, which read it."""
    count, anomalies = min(-(-_TRIAL_VALUES // len(fitted.order)), 200), fitted.anomalies
    trials = [anomalies[:: -(-len(anomalies) // max(count, 5))]]
    if "kernel" in fitted.parts:
        trials.append(fitted.sample(np.random.default_rng(0), count))
    unmoved, strength = [fitted.log_prob(fields) for fields in trials], 1.0
    while strength > 0.01:
        modes, excess = layer(strength), 0.0
        for fields, log_prob, tolerable in zip(trials, unmoved, _TOLERABLE_LOSS, strict=False):
            moved = modes.forward(fields, Steps.independent(len(fields)))[0]
            before, after = (product(x[:, modes.probes], modes.weights) for x in (fields, moved))
            if_gaussian = (after**2 - before**2).sum(axis=1) / 2
            loss = np.mean(log_prob - fitted.log_prob(moved) - if_gaussian) / len(fitted.order)
            excess = np.maximum(excess, loss / tolerable)
        if excess <= 1:
            return modes
        strength *= min(0.7, excess**-0.5) if np.isfinite(excess) else 0
    return None


def _area_means(
    head: Vecchia, points: np.ndarray, areas: np.ndarray, units: list[np.ndarray]
) -> np.ndarray:
    """(probes, means): weights of the whole map's mean and of regions'.

    The first counts as much as all cells, and so do the regions together.

    Where correlations are short, the map's own EOFs are too many and too alike to single these out,
    and patterns that need strengthening would take the area means with them. Each comes once
    for each of the `units`, which weight the probes.
    """
    regions = min(_REGIONS, len(points) // 2)
    centers, shares = np.r_[0, :regions], np.r_[1, [_REGION_SHARE] * regions]
    plain = round_regions(points, areas, centers, shares)
    means = np.vstack([plain * unit for unit in units]).T
    variances = np.tile(1 / np.r_[1, [regions] * regions], len(units))
    return means * np.sqrt(variances) / np.linalg.norm(head.color_transposed(means), axis=0)


def _of_map(head: Vecchia, areas: np.ndarray, means: np.ndarray, count: int) -> np.ndarray:
    """V = LᵀB, with VᵀV = I, for the leading EOFs of the map's cells and `means` together."""

    def times(directions: np.ndarray) -> np.ndarray:
        patterns = head.color(directions)
        weights = areas[:, None] * patterns + product(means, product(means.T, patterns))
        return head.color_transposed(weights)

    return leading(times, len(areas), count)[1]


def _completed(head: Vecchia, fields: np.ndarray) -> np.ndarray:
    """The map's own draws stand in where a prior has no cells."""
    if not (lacking := np.isnan(fields)).any():
        return fields
    drawn = head.color(np.random.default_rng(0).standard_normal(fields.shape[::-1])).T
    return np.where(lacking, drawn, fields)


def _of_priors(
    head: Vecchia, known: np.ndarray, lent: Sequence[np.ndarray], areas: np.ndarray
) -> np.ndarray:
    """What the leading EOFs of the `lent` fields add to the directions that are `known`."""
    fields = np.vstack([x[:: len(lent)] for x in lent]) * np.sqrt(areas)
    whole = head.color_transposed(np.sqrt(areas)[:, None] * eofs(fields, _LENT_MODES))
    directions, triangle = np.linalg.qr(whole - product(known, product(known.T, whole)))
    real = abs(np.diag(triangle)) > 1e-4 * np.linalg.norm(whole, axis=0)
    return directions[:, np.logical_and.accumulate(real)]


def _of_sample(
    head: Vecchia, known: np.ndarray, fields: np.ndarray, areas: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What the leading EOFs of the `fields` add to the directions that are `known`.

    Also their loadings (fields, EOFs), and the share of each one's amplitude that is in excess. An
    EOF contains the detail of the fields that it was taken from, and so is too strong in those.
    """
    root = np.sqrt(areas)
    loadings = product(fields * root, eofs(fields * root, _SAMPLE_MODES))
    loadings /= np.linalg.norm(loadings, axis=0)
    whole = head.color_transposed(areas[:, None] * fields.T)
    beyond, scores = whole - product(known, product(known.T, whole)), head.whiten(fields.T)
    directions, triangle = np.linalg.qr(product(beyond, loadings))
    found = np.sum(product(beyond, loadings) * product(scores, loadings), axis=0)
    chance = np.sum(beyond * scores) / max(len(fields) - 1, 1)
    real = abs(np.diag(triangle)) > 1e-4 * np.linalg.norm(product(whole, loadings), axis=0)
    real = np.logical_and.accumulate(real)  # what follows round-off is no longer orthogonal
    kept = 1 - chance / np.maximum(found[real], max(chance, 1e-300))
    return directions[:, real], loadings[:, real], 1 - np.sqrt(kept.clip(0, 1))


def _localized(
    head: Vecchia, weights: np.ndarray, fields: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """The amplitudes' mean products, from the `fields` as seen through each of some windows.

    The windows' squares add up to 1, so this tapers the fields' covariance with distance. A window
    also makes smooth fields rougher, so no mode may have more variance than 1 under the map.
    """
    width = _WINDOW**2 * points.var(axis=0).sum()
    distances = distance.cdist(points[:_WINDOWS], points, "sqeuclidean")
    fields, products, variances = fields[:: -(-len(fields) // _WINDOWED_FIELDS)], 0.0, 0.0
    for window in np.sqrt(special.softmax(-distances / width, axis=0)):
        amplitudes = product(fields * window, weights)
        products += product(amplitudes.T, amplitudes) / len(fields)
        variances += np.sum(head.color_transposed(window[:, None] * weights) ** 2, axis=0)
    sd = np.sqrt(np.maximum(variances, 1))
    return products / np.outer(sd, sd)
