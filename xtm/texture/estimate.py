"""Fit the flow: its network, then the drift that keeps each cell's distribution."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, cg

from xtm.estimation.shrinkage import Estimate, shrink
from xtm.geometry.pooling import Pools
from xtm.texture.flow import FUNCTIONS, STAGES, Field, Texture, drift_of, functions_of, integrated
from xtm.texture.matching import Pairs, Validation, trained
from xtm.texture.network import curvature_of, first_weights
from xtm.texture.patches import Split
from xtm.texture.raster import Raster

_WIDTHS = 16, 24, 32
_STRENGTH = 1.5  # a network that is stopped early learns only a part of the velocity
FEWEST_TILES = 4  # that are held out
_GROUPS, _ITERATIONS, _RIDGE = 8, 6, 0.005  # of draws, for the drift's errors; of its equations
_LEVELS = np.linspace(0, 1, 201)[1:-1]


class Examples(NamedTuple):
    """Anomalies (fields, cells), and what the model says of each cell.

    Attributes
    ----------
    known
        False where a real value was a gap.
    as_read
        Takes the `drawn` to what could be told from their values, as the real ones were.
    mean, sd : (cells,)
        Of the warped values.
    importance : (cells,)
        Its area, times the change in its value for a unit of anomaly.
    patterns : (patterns, cells)
        The leading EOFs of the values.
    """

    real: np.ndarray
    known: np.ndarray
    drawn: np.ndarray
    as_read: Field
    mean: np.ndarray
    sd: np.ndarray
    importance: np.ndarray
    patterns: np.ndarray


class Learned(NamedTuple):
    """The `texture` is None unless its gain on so many held-out `tiles` is clear.

    `start` is the number of the prior whose network it started from, or None.
    """

    texture: Texture | None
    tiles: int
    start: int | None = None


@torch.inference_mode(False)
def fit_texture(
    raster: Raster,
    examples: Examples,
    pools: Pools,
    priors: Sequence[Texture],
    device: torch.device,
    shows_progress: bool,
) -> Learned:
    generator, drawn = np.random.default_rng(0), examples.drawn.astype(np.float32)
    split = Split(raster, examples.known, len(drawn), generator)
    if (tiles := len(split.held_out)) < FEWEST_TILES:
        return Learned(None, tiles)
    step, curvature = _roughness(raster, drawn)
    fresh = Texture(
        raster,
        _WIDTHS,
        curvature,
        first_weights(_WIDTHS, generator),
        _context(examples),
        examples.importance,
        examples.patterns[:0],
        np.zeros((STAGES, FUNCTIONS, drawn.shape[1]), np.float32),
        _STRENGTH,
        0.0,
        device,
    ).keeping(examples.patterns)
    read = examples.as_read(drawn)
    pairs = Pairs(fresh, read, _distributed_as(examples.real, read), step)
    validation = Validation(pairs, *split.validation())
    starts = [fresh, *(replace(fresh, widths=x.widths, weights=x.weights) for x in priors)]
    gains = [validation.gain(x.network) for x in starts]
    start = gains.index(max(gains))
    weights, gain = trained(starts[start].network, gains[start], split, validation, shows_progress)
    if not gain.is_clear:
        return Learned(None, tiles)
    texture = replace(starts[start], weights=weights, gain=gain.share)
    texture, textured = _with_drift(texture, drawn, pools)
    before, after = (
        replace(validation, pairs=replace(pairs, drawn=x)).contrast(texture.network)
        for x in (read, examples.as_read(textured))
    )
    if after < 0 < before:  # it has gone past the real fields
        weaker = replace(texture, strength=texture.strength * before / (before - after))
        texture = _with_drift(weaker, drawn, pools)[0]
    return Learned(texture, tiles, start - 1 if start else None)


def _roughness(raster: Raster, drawn: np.ndarray) -> tuple[float, float]:
    """The RMS difference of adjacent pixels, and the RMS curvature."""
    images, shown = drawn[:16, raster.nearest], raster.cell >= 0
    step = np.sqrt(
        np.mean([np.diff(images, axis=k, append=0)[:, :-1, :-1] ** 2 for k in (1, 2)], 0)
    )
    curvature = curvature_of(torch.from_numpy(images)[:, None])[:, 0].numpy()
    sizes = step[:, shown[:-1, :-1]], curvature[:, shown]
    first, second = (float(np.sqrt(np.mean(x**2))) for x in sizes)
    return first, second


def _context(examples: Examples) -> np.ndarray:
    unit = np.median(examples.sd)
    mean, sd = examples.mean - examples.mean.mean(), examples.sd.clip(1e-3 * unit)
    return np.array([mean / unit, sd / unit], np.float32)


def _distributed_as(real: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Centred in each cell, and with their quantiles over all cells. Neither is texture."""
    if len(real) > 1:
        real = real - real.mean(axis=0)
    own, wanted = (np.quantile(x, _LEVELS) for x in (real, drawn))
    beyond = (real - real.clip(own[0], own[-1])) * drawn.std() / real.std()
    return (np.interp(real, own, wanted) + beyond).astype(np.float32)


def _with_drift(texture: Texture, drawn: np.ndarray, pools: Pools) -> tuple[Texture, np.ndarray]:
    """And what it makes of the `drawn`."""
    drift = np.empty_like(texture.drift)

    def velocity(state: np.ndarray, stage: int) -> np.ndarray:
        free = texture.detail(texture.free_velocity(state, stage))
        drift[stage] = _drift(texture, state, free, pools)
        return free - texture.detail(drift_of(drift[stage], state))

    textured = integrated(drawn, velocity)
    return replace(texture, drift=drift), textured


def _drift(texture: Texture, state: np.ndarray, free: np.ndarray, pools: Pools) -> np.ndarray:
    """The c (functions, cells) for which E[φ Q(Σ c φ)] is the shrunk E[φ `free`]."""
    functions = np.array([*functions_of(state)])

    def moments(velocity: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        return np.einsum("kfc,fc->kc", functions[:, rows], velocity[rows]) / len(velocity[rows])

    edges = np.linspace(0, len(state), _GROUPS + 1).astype(int)
    groups = np.stack([moments(free, slice(*x)) for x in pairwise(edges)], axis=1)
    wanted = np.array([shrink(Estimate.of_mean(x.astype(float)), pools).mean for x in groups])
    # Q is symmetric under these weights. Without Q, each cell would have equations of its own.
    weights = texture.importance / texture.importance.mean()
    gram = np.einsum("kfc,jfc->ckj", functions, functions) / len(state)
    inverse = np.linalg.inv(gram + _RIDGE * np.eye(FUNCTIONS)) / weights[:, None, None]

    def reached(flat: np.ndarray) -> np.ndarray:
        own = flat.reshape(wanted.shape)
        velocity = np.einsum("kc,kfc->fc", own.astype(np.float32), functions)
        return np.ravel(weights * (moments(texture.detail(velocity)) + _RIDGE * own))

    def preconditioned(flat: np.ndarray) -> np.ndarray:
        return np.einsum("ckj,jc->kc", inverse, flat.reshape(wanted.shape)).ravel()

    shape = wanted.size, wanted.size
    operator, rough = (LinearOperator(shape, x, dtype=float) for x in (reached, preconditioned))
    found, _ = cg(operator, np.ravel(weights * wanted), maxiter=_ITERATIONS, M=rough)
    return found.reshape(wanted.shape)
