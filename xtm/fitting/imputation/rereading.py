"""The anomalies of real fields and of draws, with what is hidden drawn in one and the same way.

Any imputation leaves its mark. A comparison of real fields with draws sees none if both bear it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from xtm.layers.contract import forward
from xtm.layers.steps import Steps
from xtm.margins.censored import Censoring
from xtm.model.model import Model
from xtm.observations.imputation import impute
from xtm.observations.shifts import Margins
from xtm.system.progress import Progress
from xtm.transport.numerics.workers import Workers
from xtm.transport.training.estimator import Options
from xtm.transport.training.rough import fit_whitening

_SWEEPS, _DEPTH = 30, 0.5  # of Gibbs sampling; how far beyond its limit a value starts, in sd


@dataclass(frozen=True)
class Reader:
    """`span` is the range of the record, and `drawn` (fields, cells) are the model's anomalies."""

    model: Model
    span: float
    drawn: np.ndarray

    def anomalies(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        if not self._hides:
            return forward(self.model.margins, values, steps)[0]
        margins = Margins.of(self.model, steps)
        censoring = Censoring(margins.warp, self.span, self.model.lattice)
        latent, sides, widths = censoring.intervals(values, slice(None))
        limits, is_open = forward(margins.inner, latent, steps)[0], np.isinf(widths)
        ends = forward(margins.inner, latent + np.where(is_open, 0, widths), steps)[0]
        widths = np.where(is_open, np.inf, ends - limits)
        start = limits + sides * np.minimum(_DEPTH, widths / 2)
        how = self._whitening, np.random.default_rng(0), _SWEEPS
        return impute(start, limits, sides, *how, widths=widths)

    def again(self, anomalies: np.ndarray, steps: Steps) -> np.ndarray:
        """From the values that a draw with these `anomalies` has."""
        if not self._hides:
            return anomalies
        return self.anomalies(self.model.values_of(anomalies.astype(float), steps), steps)

    @property
    def _hides(self) -> bool:
        return self.model.bounds is not None or self.model.lattice is not None

    @cached_property
    def _whitening(self) -> sparse.csc_array:
        fitted = self.model.map
        options = Options(fitted.method, {}, fitted.device, Workers(None), Progress())
        matrix = fit_whitening(fitted.points, fitted.ordering, self.drawn, options, None).matrix
        sd = np.sqrt(np.mean((matrix @ self.drawn.T) ** 2, axis=1))
        return sparse.csc_array(sparse.diags_array(1 / sd) @ matrix)
