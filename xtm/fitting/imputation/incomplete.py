"""One quantity, some of whose latent values are only known to lie in an interval."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xtm.fitting.forced import Plan
from xtm.layers.training import Training
from xtm.margins.censored import Censoring, fit_tobit, scattered
from xtm.margins.climatology import Climatology
from xtm.margins.design import Design
from xtm.margins.first_guess import first_guess
from xtm.tables.piece import Piece
from xtm.tables.table import Table

_TOBIT_ROUNDS = 40


@dataclass(frozen=True)
class Incomplete:
    """The `training` values are in the user's units. `known` is a climatology that was given."""

    training: Training
    censoring: Censoring
    plan: Plan
    known: Climatology | None

    @cached_property
    def hidden(self) -> int:
        """How many values are."""
        censoring = self.censoring
        if censoring.lattice is None and censoring.gaps is None and not self.is_bounded:
            return 0
        return self.training.values.total(
            lambda piece: np.count_nonzero(censoring.intervals(piece.values, piece.rows).sides)
        )

    @property
    def is_bounded(self) -> bool:
        return self.censoring.warp.bounds is not None

    def first_guess(self) -> Table:
        """The latent fields, as if the cells were independent."""
        censoring, steps, pools = self.censoring, self.training.steps, self.training.pools
        latent, design = censoring.unrounded(self.training.values), self.plan.design or Design()
        if self.is_bounded:
            latent = self._beyond_bounds(latent, design.linear(steps))
        elif self.training.layers:  # a warp
            latent = latent.mapped(lambda piece: censoring.warp.to_latent(piece.values))
        if censoring.gaps is None:
            return latent
        return Table.of(first_guess(latent.whole, censoring.gaps, design.of_mean(steps), pools))

    def _beyond_bounds(self, values: Table, regressors: np.ndarray) -> Table:
        """Under one fit to all pieces: a dry piece's own level would pass for a long memory."""
        censoring, pools = self.censoring, self.training.pools
        limits = values.mapped(lambda piece: censoring.at_bounds(piece.values)[0])
        sides = values.mapped(lambda piece: censoring.at_bounds(piece.values)[1])
        fill = fit_tobit(limits, sides, regressors, pools, _TOBIT_ROUNDS)

        def drawn(piece: Piece) -> np.ndarray:
            generator = np.random.default_rng(piece.rows.start)
            return scattered(fill(piece), piece.values, piece.beside[0], pools, generator)

        return limits.mapped(drawn, beside=[sides])
