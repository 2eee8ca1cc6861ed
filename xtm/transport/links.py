"""Each cell's distribution given its neighbours, and the passes that read or draw whole fields."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from xtm.memory import require_memory
from xtm.transport import local, tails
from xtm.transport.kernel import Kernel
from xtm.transport.likelihoods import Residuals, cells_per_block, noise_gain
from xtm.transport.neighborhood import Fields, Neighborhood, block_size
from xtm.transport.parameters import Values
from xtm.transport.regression import Posterior, predictive_t, support
from xtm.transport.training import Training
from xtm.transport.workers import Workers

_UNRESTRAINED_SD = 5.0


@dataclass(frozen=True)
class Links:
    """The fitted map for one chain. Observed rows have no posterior.

    Attributes
    ----------
    support : (rows + 1, support fields)
        The training values that the kernel compares with.
    gain : (rows, 1)
        The unit of each regression's residual, over τ.
    size : float
        What new anomalies are divided by before the local model reads them.
    limit : float
        The value beyond which draws are restrained; no training value is.
    """

    trained: Neighborhood
    values: Values
    kernel: Kernel | None
    posterior: Posterior
    support: Tensor
    gain: Tensor
    size: float
    limit: float
    dof: float
    log_likelihood: float

    @classmethod
    def of(cls, training: Training, values: Values, workers: Workers) -> "Links":
        chain, tau = training.neighborhood.chain, training.neighborhood.tau
        gain, known = noise_gain(values, tau), training.fields.values
        kernel = Kernel.of(
            values,
            chain.tensor(chain.scale),
            (gain * tau)[:, 0] ** 2,
            chain.tensor(chain.neighbors[:, 0] < len(chain)),
            chain.neighbors.shape[1],
        )
        kept = support(training.count)[: 0 if kernel is None else None]
        posterior, log_likelihood = _posterior(training, values, len(kept), workers)
        dof, narrowing = predictive_t(values, training.count, training.centered)
        posterior.d_sq.mul_(narrowing)
        limit = math.inf
        if training.neighborhood.site is not None:
            limit = float(max(_UNRESTRAINED_SD * values["variance"].sqrt(), known.abs().max()))
        return cls(
            training.neighborhood,
            values,
            kernel,
            posterior,
            known[:, kept] * training.size,
            gain,
            math.sqrt(2 - training.size**2),
            limit,
            dof,
            log_likelihood,
        )

    @cached_property
    def neighborhood(self) -> Neighborhood:
        """As trained, with the boost to the finest cells' scale that applies to new fields."""
        if self.trained.site is None:
            return self.trained
        habits = self.trained.site.habits.clone()
        habits[:, 0] += self.values["boost"] * fineness(self.trained.site)
        return self.trained.with_habits(habits)

    def with_boost(self, boost: float) -> "Links":
        return replace(self, values={**self.values, "boost": self.gain.new_tensor(boost)})

    def studentize(self, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each value's t statistic (fields, cells), and each field's log Jacobian.

        Observed cells get 0 and add nothing.
        """
        neighborhood, chain = self.neighborhood, self.neighborhood.chain
        values, log_slope = tails.release(chain.to_rows(anomalies).div_(self.size), self.limit)
        fields = neighborhood.known(values)
        scores, log_jacobian = torch.zeros_like(values), log_slope[chain.observed :].sum(0)
        for rows in chain.blocks(self._block_size(len(anomalies)), start=chain.observed):
            around = chain.around(values, rows)
            residual, noise, log_slope = neighborhood.whiten(fields, rows, around, self.values)
            location, spread = self._predict(rows, around, noise)
            gain = self.gain[rows]
            scores[rows] = (residual * (self.size / gain) - location) / spread
            log_jacobian += (log_slope - (spread * gain * neighborhood.tau[rows]).log()).sum(0)
        return chain.to_fields(scores), log_jacobian.cpu().numpy()

    def generate(self, scores: np.ndarray, observed: np.ndarray | None = None) -> np.ndarray:
        """The inverse of `studentize`, from t statistics (unobserved rows, fields).

        `observed` (fields, cells) is read at the observed cells.
        """
        values = self.unfold(scores, observed).values
        return self.neighborhood.chain.to_fields(tails.restrain(values, self.limit).mul_(self.size))

    def unfold(self, scores: np.ndarray, observed: np.ndarray | None = None) -> Fields:
        """`generate`, short of restraining the values and restoring their size."""
        neighborhood, chain = self.neighborhood, self.neighborhood.chain
        draws, width = chain.tensor(scores), scores.shape[1]
        values = draws.new_zeros((len(chain) + 1, width))
        if observed is not None:
            known = chain.tensor(observed.T[chain.cells[: chain.observed]] / self.size)
            values[: chain.observed] = tails.release(known, self.limit)[0]
        fields = neighborhood.known(values, stop=chain.observed)
        coefficients = neighborhood.site and local.Coefficients.of(self.values, neighborhood.site)
        gain, tail = self.gain / self.size, float(self.values.get("tail", 0.0))
        with torch.inference_mode():
            for rows in chain.levels(self._block_size(width)):
                t = draws[rows.start - chain.observed : rows.stop - chain.observed]
                around, innovation = chain.around(values, rows), fields.innovations[rows]
                prediction = torch.bmm(neighborhood.weights[rows], around)[:, 0]
                if coefficients is None or fields.traces is None:
                    torch.addcmul(*self._predict(rows, around, 1.0), t, out=innovation)
                else:
                    readings = neighborhood.read(fields, rows, around, prediction)
                    shift, log_scale = readings.shift_and_scale(coefficients.rows(rows))
                    scale = log_scale.exp_()
                    residual = torch.addcmul(*self._predict(rows, around, scale.square()), t)
                    noise = tails.heavy(residual.mul_(gain[rows]).div_(scale), tail)
                    torch.addcmul(shift, scale, noise, out=innovation)
                    fields.traces[rows] = local.traces(innovation, readings.deformed)
                torch.addcmul(prediction, innovation, neighborhood.tau[rows], out=values[rows])
        return fields

    def _block_size(self, fields: int) -> int:
        return max(1, block_size(fields) * 32 // max(32, self.support.shape[1]))

    def _predict(self, rows: slice, around: Tensor, noise: Tensor | float) -> tuple[Tensor, Tensor]:
        """The location and scale of the regression's predictive t."""
        chain = self.trained.chain
        own = slice(rows.start - chain.observed, rows.stop - chain.observed)
        matrix, d_sq = self.posterior.matrix[own], self.posterior.d_sq[own]
        if self.kernel is None:
            return matrix[:, 1], ((noise - matrix[:, 0]) * d_sq).sqrt()
        kernel = self.kernel[rows]
        inputs = kernel.inputs(around).mul_(self.size)
        known = kernel.inputs(chain.around(self.support, rows, len(kernel.relevance)))
        covariance = kernel.between(known, inputs)
        product = torch.baddbmm(matrix[..., -1:], matrix[..., :-1], covariance)
        explained = covariance.mul_(product[:, :-2]).sum(1).add_(product[:, -2])
        variance = kernel.diagonal(inputs).sub_(explained).clamp_(min=0).add_(noise)
        return product[:, -1], variance.mul_(d_sq).sqrt_()


def fineness(site: local.Site) -> Tensor:
    """(rows,): about 1 for the finest cells, which are most, and near 0 for the coarse ones."""
    depth = site.depth[:, 0].clamp(max=-1e-9)
    return (depth / depth.median()).square().clamp(max=1.2)


def _posterior(
    training: Training, values: Values, width: int, workers: Workers
) -> tuple[Posterior, float]:
    chain, tau = training.neighborhood.chain, training.neighborhood.tau
    wanted = len(chain) - chain.observed
    require_memory(
        8.0 * wanted * (width + 2) ** 2,
        f"The regressions of {wanted:,} cells on {training.count:,} fields",
        'Fit a region or a coarser grid, use fewer fields, or choose method="gaussian".',
    )
    posterior = Posterior(tau.new_empty((wanted, width + 2, width + 1)), tau.new_empty((wanted, 1)))
    size = cells_per_block(training.count, chain.neighbors.shape[1], kernel=width > 0)
    blocks = list(chain.blocks(size, start=chain.observed))
    results = workers.once(
        Residuals.posterior, (training.residuals(r, values) for r in blocks), values
    )
    total = 0.0
    for rows, (part, log_likelihood) in zip(blocks, results, strict=True):
        own = slice(rows.start - chain.observed, rows.stop - chain.observed)
        posterior.matrix[own], posterior.d_sq[own] = part
        total += float(log_likelihood.sum())
    return posterior, total
