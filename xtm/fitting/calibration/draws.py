"""Draws of a model that is being fitted, always with the same random numbers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xtm.fitting.state import Fit
from xtm.layers.contract import Layer, inverse
from xtm.layers.steps import Steps
from xtm.model.model import grouped
from xtm.model.sampler import Sampler
from xtm.seeds import stream
from xtm.tables.piece import Piece
from xtm.tables.table import Table

_FEWEST_FIELDS, _SEGMENTS, _SEGMENT, _MOST_RECORDS = 80, (4, 20), 20, 12


class Draws(NamedTuple):
    """Of the model below its margins."""

    scores: Table
    steps: Steps

    def through(self, layers: Sequence[Layer]) -> Table:
        steps = self.steps
        return self.scores.mapped(lambda piece: inverse(layers, piece.values, steps.of(piece)))


def sample_rows(fit: Fit, values: int) -> tuple[np.ndarray, int]:
    """The rows of the record, or of segments of it, with so many values; and how often they fit."""
    fields = max(values // len(fit.data.cells.points), _FEWEST_FIELDS)
    rows = fit.plan.steps.segments(fields, int(np.clip(fields // _SEGMENT, *_SEGMENTS)))
    return rows, int(np.clip(round(fields / len(rows)), 1, _MOST_RECORDS))


def draws_of(fit: Fit, rows: np.ndarray, drawn_drivers: bool = False, runs: int = 1) -> Draws:
    """At two or more `rows` of the record. Each piece of a long one starts afresh.

    The quantities that drive it have their training values, unless they are to be drawn too. With
    several `runs`, the steps come from each in turn, and are given the mean
    and the sd of all. A draw that overflows raises a FloatingPointError.
    """
    _, structure, fitted = grouped(fit.layers)
    driven = fit.training.driven
    steps, coupling = fit.plan.steps[rows], fit.coupling
    models = fit.models[: max(coupling.drivers) + 1] if coupling and drawn_drivers else ()
    like = (fit.latent.values if driven is None else driven).taken(rows)

    def noise(piece: Piece, run: int) -> np.ndarray:
        seed = piece.rows.start + run * len(rows)
        return fitted.noise(np.random.default_rng(seed), len(piece.values))

    # A chance offset of the draws would stay in the model, as a wet or a dry bias.
    sums = like.total(lambda x: np.array([noise(x, run).sum(axis=1) for run in range(runs)]))
    offsets = sums[..., None] / len(rows)
    scale = np.sqrt(len(rows) / (len(rows) - 1))

    def draw(piece: Piece) -> np.ndarray:
        if runs == 1:
            return of_run(piece, 0)
        found, moments = np.empty((len(piece.values), len(fitted.points))), np.zeros(2)
        for run in range(runs):
            found[run::runs] = (own := of_run(piece, run))[run::runs]
            moments += own.mean() / runs, np.mean(own**2) / runs
        mean, square = moments
        return mean + (found - found.mean()) * np.sqrt(square - mean**2) / (found.std() + 1e-300)

    def of_run(piece: Piece, run: int) -> np.ndarray:
        own = steps.picked(np.arange(piece.rows.start, piece.rows.stop))
        drawn = fitted.posterior.inverse((noise(piece, run) - offsets[run]) * scale)
        if not np.isfinite(drawn).all():
            raise FloatingPointError("A draw of the map has overflowed.")
        if coupling is not None and models:
            earlier = Sampler(replace(models[-1], earlier=models[:-1]), own)
            own = coupling.drive(earlier.anomalies(stream(1 + run, piece.rows.start), 1), own)
        elif coupling is not None:
            own = replace(own, driven=piece.values)
        return inverse(structure, drawn, own)

    return Draws(like.mapped(draw, width=len(fit.data.cells.points)), steps)
