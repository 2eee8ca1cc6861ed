"""Correct each cell's ξ by a ridge regression on its own training fields.

The regressors are the neighbours, whitened under the base, so the prior is equally doubtful of
every direction in which they can vary. Fields that are locally rough count for less.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from xtm.transport.kriging import cholesky
from xtm.transport.parameters import Values

FEWEST_FIELDS = 8
_COARSE = 0.15  # ℓ / ℓ₀


@dataclass(frozen=True)
class Refinement:
    """The regressions of some cells, as a block to train on.

    Attributes
    ----------
    factor : (cells, m, m)
        The Cholesky factor of the neighbours' covariance.
    regressors : (cells, m + 1, fields)
        The last is the intercept's, or zero.
    innovation, trust : (cells, fields)
    depth, scale : (cells, 1)
        log τ relative to the anomalies' sd, and ℓ / ℓ₀.
    """

    factor: Tensor
    regressors: Tensor
    innovation: Tensor
    trust: Tensor
    depth: Tensor
    scale: Tensor
    centered: bool
    weight: Tensor

    @classmethod
    def of(
        cls,
        factor: Tensor,
        around: Tensor,
        innovation: Tensor,
        depth: Tensor,
        scale: Tensor,
        centered: bool,
        weight: Tensor,
    ) -> "Refinement":
        white = torch.linalg.solve_triangular(factor, around, upper=False)
        roughness = white.square().mean(1)
        typical = roughness.mean(1, keepdim=True) + 1e-6
        regressors = torch.cat([white, torch.full_like(white[:, :1], centered)], dim=1)
        trust = 1 / (roughness + typical / 2)
        return cls(factor, regressors, innovation, trust, depth, scale, centered, weight)

    def log_likelihood(self, values: Values) -> Tensor:
        """That of Laplace errors for fields left out.

        A marginal likelihood would favour a wide prior, as a way to mimic uneven roughness.
        """
        errors = self._solve(values)[1] * self.trust.sqrt()
        size = (errors.square() + 1e-3).sqrt().mean(1)
        return -(errors.shape[1] - self.centered) * size.log()

    def result(self, values: Values) -> tuple[Tensor, Tensor]:
        """The change in ξ / τ, (cells, 1, m), and each field's innovation when it is left out."""
        slopes, left_out = self._solve(values)
        change = torch.linalg.solve_triangular(self.factor.mT, slopes[:, :-1], upper=True)
        return change.mT, left_out

    def _solve(self, values: Values) -> tuple[Tensor, Tensor]:
        x, count = self.regressors, self.factor.shape[1]
        k = torch.arange(1, count + 1, dtype=x.dtype, device=x.device)
        log_prior = (
            values["refine"]
            + values["refine_depth"] * self.depth
            - values["refine_decay"] * k.log()
        )
        # Noise in the first cells' weights gains no score, and widens whole fields.
        log_prior = log_prior - (self.scale / _COARSE).pow(4).log1p()
        precision = torch.cat(
            [(-log_prior).exp(), torch.full_like(self.depth, not self.centered)], 1
        )
        trusted = x * self.trust[:, None]
        gains = torch.cholesky_solve(
            trusted, cholesky(trusted @ x.mT + torch.diag_embed(precision))
        )
        slopes = gains @ self.innovation[..., None]
        error = (self.innovation - (slopes.mT @ x)[:, 0]) / (1 - (gains * x).sum(1))
        # The intercept is put back: the regression that follows has its own.
        return slopes, error + slopes[:, -1] - gains[:, -1] * error
