"""Draw the latent values that the training fields hide, in a gap or beyond a bound."""

import numpy as np

from xtm.fitting.forced import Plan
from xtm.geometry.pooling import Pools
from xtm.layers.training import Training
from xtm.margins.censored import censoring, fit_tobit, scattered
from xtm.margins.climatology import Climatology
from xtm.margins.climatology_fit import fit_climatology
from xtm.margins.design import Design
from xtm.margins.first_guess import first_guess
from xtm.margins.warp import Warp
from xtm.observations.imputation import impute, innovations, lag_one
from xtm.tables.piece import Piece
from xtm.tables.table import Table
from xtm.transport.training.estimator import Options
from xtm.transport.training.fit import fit_whitening

_TOBIT_ROUNDS, _ROUNDS, _SWEEPS = 40, 6, 40
_UPDATES = 2e6  # a round; many hidden values get fewer sweeps


def drawn_latent(
    training: Training,
    warp: Warp,
    plan: Plan,
    options: Options,
    gaps: np.ndarray | None = None,
    known: Climatology | None = None,
) -> Table:
    """The latent fields, with their censored values and their `gaps` drawn.

    This is stochastic EM: a Gaussian model is fitted, the hidden values are drawn again under
    it, and so on. The random numbers are always the same.
    """
    values, steps, pools, design = (
        training.values,
        training.steps,
        training.pools,
        plan.design or Design(),
    )
    regressors, span = design.linear(steps), values.survey.span

    def hiding(some: np.ndarray, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """A gap is a value that is only known to lie above −∞."""
        limits, sides = censoring(some, warp, span)
        if gaps is None:
            return limits, sides
        return np.where(gaps[rows], -np.inf, limits), np.where(gaps[rows], 1, sides)

    latent = _at_first(values, warp, regressors, pools)
    if gaps is not None:
        latent = Table.of(first_guess(latent.whole, gaps, design.of_mean(steps), pools))
    hidden = values.total(lambda piece: np.count_nonzero(hiding(piece.values, piece.rows)[1]))

    def redrawn(latent: Table, turn: int) -> Table:
        climatology = known or fit_climatology(latent, steps, plan.design, pools, plan.unforced)
        anomalies = climatology.standardize(latent, steps)
        memory, sweeps = (
            lag_one(anomalies, steps, pools),
            int(np.clip(_UPDATES / hidden, 5, _SWEEPS)),
        )
        news = anomalies.mapped(
            lambda x: innovations(x.values, memory, steps.of(x).history), before=1
        )
        whitening = fit_whitening(pools.points, training.ordering, news.sample(), options)
        del news

        def draw(piece: Piece) -> np.ndarray:
            own = steps.picked(np.arange(piece.rows.start, piece.rows.stop))
            moments, (limits, sides) = climatology.at(own), hiding(piece.beside[0], piece.rows)
            generator, limits = (
                np.random.default_rng([turn, piece.rows.start]),
                moments.forward(limits, own)[0],
            )
            drawn = impute(
                piece.values, limits, sides, whitening, generator, sweeps, (memory, own.history)
            )
            return moments.inverse(drawn, own)

        return anomalies.mapped(draw, beside=[values])

    for turn in range(0 if not hidden else _ROUNDS if hidden > 0.05 * values.size else 2):
        latent = redrawn(latent, turn)
    return latent


def _at_first(values: Table, warp: Warp, regressors: np.ndarray, pools: Pools) -> Table:
    """Under one fit to all pieces: a dry piece's own level would pass for a long memory."""
    span = values.survey.span
    limits = values.mapped(lambda piece: censoring(piece.values, warp, span)[0])
    sides = values.mapped(lambda piece: censoring(piece.values, warp, span)[1])
    fill = fit_tobit(limits, sides, regressors, pools, _TOBIT_ROUNDS)

    def drawn(piece: Piece) -> np.ndarray:
        generator = np.random.default_rng(piece.rows.start)
        return scattered(fill(piece), piece.values, piece.beside[0], pools, generator)

    return limits.mapped(drawn, beside=[sides])
