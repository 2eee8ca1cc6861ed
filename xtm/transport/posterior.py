"""Every cell's conditional after training, and the passes that read or draw whole fields."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from xtm.notices import option
from xtm.system.memory import require_memory
from xtm.transport.adaptive import tails
from xtm.transport.adaptive.local_features import statistics
from xtm.transport.adaptive.noise import with_sd_error
from xtm.transport.compiled.draws import Loop
from xtm.transport.conditional import LocalConditional
from xtm.transport.likelihood import Residuals, cells_per_block
from xtm.transport.methods import Parts
from xtm.transport.numerics.graph import block_size
from xtm.transport.numerics.workers import Workers
from xtm.transport.prior import Fields, Prior
from xtm.transport.published.kernel import Kernel
from xtm.transport.published.regression import Predictive, support
from xtm.transport.training_fields import TrainingFields

_UNCOMPRESSED_SD = 5.0
_RIDGE = 0.1


@dataclass(frozen=True)
class Posterior:
    """Anomalies ⇄ t statistics, along one graph. Observed rows have no regression.

    Attributes
    ----------
    support : (rows + 1, support fields)
        The training values that the kernel compares with.
    predictive
        Of the residuals, in units of τ and of `size`.
    size : float
        What new anomalies are divided by before the local model reads them.
    limit : float
        The value beyond which draws are compressed; no training value is.
    dof : float
        Of the t statistics: 2α̃ in the published methods.
    """

    prior: Prior
    kernel: Kernel | None
    predictive: Predictive
    support: Tensor
    size: float
    limit: float
    dof: float
    log_likelihood: float

    @classmethod
    def of(cls, training: TrainingFields, parts: Parts, workers: Workers) -> "Posterior":
        values = training.fields.values
        kept = np.arange(0) if parts.kernel is None else support(training.count)
        regressions = _regress(training, parts, len(kept), workers)
        known, largest = values[:, kept] * training.size, float(values.abs().max())
        return cls.assembled(training, parts, *regressions, known, training.count, largest)

    @classmethod
    def assembled(
        cls,
        training: TrainingFields,
        parts: Parts,
        predictive: Predictive,
        log_likelihood: float,
        known: Tensor,
        count: int,
        largest: float,
    ) -> "Posterior":
        """From the regressions on `count` fields, of which the `known` are the support."""
        prior, dof, limit = training.prior, math.inf, math.inf
        if parts.noise_prior is not None:
            dof = 2 * float(parts.noise_prior.alpha) + count - training.centered
        if parts.local is not None:
            limit = max(_UNCOMPRESSED_SD * float(parts.mixture.variance.sqrt()), largest)
            if training.centered:
                dof, narrowing = with_sd_error(dof, count)
                predictive.d_sq.mul_(narrowing)
        size = math.sqrt(2 - training.size**2)
        predictive.rescale(parts.noise_gain(prior.tau)[prior.graph.observed :] / size)
        found = cls(prior, prior.kernel(parts), predictive, known, size, limit, dof, log_likelihood)
        return found.roughened(parts)

    def roughened(self, parts: Parts) -> "Posterior":
        """With the roughening of `parts`, which the regressions do not depend on."""
        if parts.local is None or parts.roughening is None:
            return self
        local = parts.local.at(parts.roughening.applied(self.prior.covariates))
        return replace(self, prior=replace(self.prior, local=local))

    def with_regressions_of(self, other: "Posterior") -> "Posterior":
        """At the cells that have the same neighbours there, in a graph with none observed."""
        graph, theirs = self.prior.graph, other.prior.graph
        row = np.argsort(theirs.cells)[graph.cells]
        ours, others = (np.append(x.cells, -1)[x.neighbors] for x in (graph, theirs))
        same = np.flatnonzero((ours == others[row]).all(axis=1))
        weights, free = self.prior.weights.clone(), same[same >= graph.observed]
        weights[same] = other.prior.weights[row[same]]
        predictive = Predictive(*(part.clone() for part in self.predictive))
        for own, better in zip(predictive, other.predictive, strict=True):
            own[free - graph.observed] = better[row[free]]
        prior = replace(self.prior, weights=weights)
        return replace(self, prior=prior, predictive=predictive, dof=other.dof, limit=other.limit)

    def widened(self, factor: np.ndarray) -> "Posterior":
        """With each cell's predictive scale multiplied by its `factor` (cells,)."""
        graph, predictive = self.prior.graph, self.predictive
        squares = graph.tensor(factor[graph.cells[graph.observed :], None] ** 2)
        return replace(self, predictive=predictive._replace(d_sq=predictive.d_sq * squares))

    def conditional(self, fields: Fields, rows: slice) -> LocalConditional:
        graph, covariances = self.prior.graph, None
        around = graph.around(fields.values, rows)
        if self.kernel is not None:
            kernel = self.kernel[rows]
            inputs = kernel.inputs(around).mul_(self.size)
            known = kernel.inputs(graph.around(self.support, rows, len(kernel.relevance)))
            covariances = kernel.between(known, inputs), kernel.diagonal(inputs)
        prediction, tau, shape, _ = self.prior.conditional(fields, rows, around)
        noise = 1.0 if shape is None else shape.scale.square()
        location, spread = self.predictive(self._unobserved(rows), noise, covariances)
        if shape is not None:
            location, spread = location / shape.scale, spread.div_(shape.scale)
        return LocalConditional(prediction, tau, shape, (location, spread))

    def forward(self, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each value's t statistic and log Jacobian, (fields, cells); 0 at observed cells."""
        graph = self.prior.graph
        values, log_slope = tails.expand(graph.to_rows(anomalies).div_(self.size), self.limit)
        fields, t = self.prior.known(values), torch.zeros_like(values)
        for rows in graph.blocks(self._block_size(len(anomalies)), start=graph.observed):
            t[rows], of_conditional = self.conditional(fields, rows).forward(values[rows])
            log_slope[rows] += of_conditional - math.log(self.size)
        log_slope[: graph.observed] = 0
        return graph.to_fields(t), graph.to_fields(log_slope)

    def inverse(self, t: np.ndarray, observed: np.ndarray | None = None) -> np.ndarray:
        """Anomalies (fields, cells), from t statistics (unobserved rows, fields).

        `observed` (fields, cells) is read at the observed cells.
        """
        tails.compress(values := self.uncompressed(t, observed), self.limit)
        return values if self.size == 1 else np.multiply(values, self.size, out=values)

    def uncompressed(self, t: np.ndarray, observed: np.ndarray | None = None) -> np.ndarray:
        """`inverse`, short of compressing the values and restoring their size."""
        if (loop := self.prepare()) is None:
            return self.prior.graph.to_fields(self.simulate(t, observed).values)
        return loop(t)

    def prepare(self) -> Loop | None:
        """The compiled loop, where that can draw."""
        graph = self.prior.graph
        return None if graph.observed or graph.device.type != "cpu" else self._loop

    @cached_property
    def _loop(self) -> Loop:
        return Loop.of(self.prior, self.predictive, self.kernel, self.support, self.size)

    def simulate(self, t: np.ndarray, observed: np.ndarray | None = None) -> Fields:
        """`uncompressed` by row, in torch."""
        graph = self.prior.graph
        draws, width = graph.tensor(t), t.shape[1]
        values = draws.new_zeros((len(graph) + 1, width))
        if observed is not None:
            known = graph.tensor(observed.T[graph.cells[: graph.observed]] / self.size)
            values[: graph.observed] = tails.expand(known, self.limit)[0]
        fields = self.prior.known(values, stop=graph.observed)
        with torch.inference_mode():
            for rows in graph.levels(self._block_size(width)):
                conditional = self.conditional(fields, rows)
                values[rows] = drawn = conditional.inverse(draws[self._unobserved(rows)])
                if conditional.shape is not None:
                    responses = conditional.shape.features.responses
                    fields.statistics[rows] = statistics(conditional.innovation(drawn), responses)
        return fields

    def noise_sd(self, anomalies: np.ndarray) -> np.ndarray:
        """(rows,): the RMS of a new value about ξᵀy_g, among neighbours as in `anomalies`."""
        graph, size = self.prior.graph, self._block_size(len(anomalies))
        fields = self.prior.known(graph.to_rows(anomalies))
        squares = torch.ones_like(self.prior.tau[:, 0])
        for rows in graph.blocks(size, start=graph.observed):
            conditional = self.conditional(fields, rows)
            assert conditional.regression is not None
            location, spread = conditional.regression
            square = location**2 + spread**2 / (1 - 2 / self.dof)
            scale = 1.0 if conditional.shape is None else conditional.shape.scale
            squares[rows] = (scale**2 * square).mean(1)
        return (self.size * self.prior.tau[:, 0] * squares.sqrt()).cpu().numpy()

    def linearized(self, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By row: the weights of neighbours that best give its mean, and the sd about that.

        Both are averages over the fields `anomalies`, of which a kernel needs many.
        """
        graph, prior = self.prior.graph, self.prior
        fields = prior.known(graph.to_rows(anomalies) / self.size)
        weights, squares = prior.weights[:, 0].clone(), torch.empty_like(prior.tau[:, 0])
        for rows in graph.blocks(self._block_size(len(anomalies))):
            conditional, around = self.conditional(fields, rows), graph.around(fields.values, rows)
            assert conditional.regression is not None
            (mean, spread), change = conditional.regression, torch.zeros_like(weights[rows])
            if prior.local is not None and (shape := conditional.shape) is not None:
                mean, spread = shape.shift + shape.scale * mean, shape.scale * spread
                slopes = prior.local.rows(rows).linear_shift()
                change[:, : slopes.shape[1]] = slopes
            left = mean - (change[:, None] @ around)[:, 0]
            if self.kernel is not None:
                gram = around @ around.mT
                gram.diagonal(dim1=1, dim2=2).add_(_RIDGE * len(anomalies) * prior.tau[rows] ** 2)
                more = torch.linalg.solve(gram, around @ left[..., None]).mT
                change, left = change + more[:, 0], left - (more @ around)[:, 0]
            weights[rows] += prior.tau[rows] * change
            squares[rows] = (left**2 + spread**2 / (1 - 2 / self.dof)).mean(1)
        sd = self.size * prior.tau[:, 0] * squares.sqrt()
        return weights.cpu().numpy(), sd.cpu().numpy()

    def _unobserved(self, rows: slice) -> slice:
        observed = self.prior.graph.observed
        return slice(rows.start - observed, rows.stop - observed)

    def _block_size(self, fields: int) -> int:
        return max(1, block_size(fields) * 32 // max(32, self.support.shape[1]))


def require_room(cells: int, width: int, fields: int, copies: int = 1) -> None:
    """For regressions on `width` support fields."""
    require_memory(
        8.0 * copies * cells * (width + 2) ** 2,
        f"The regressions of {cells:,} cells on {fields:,} fields",
        "Fit a region or a coarser grid, use fewer fields, or choose "
        f"{option('method', 'gaussian')}.",
    )


def _regress(
    training: TrainingFields, parts: Parts, width: int, workers: Workers
) -> tuple[Predictive, float]:
    """The regressions of all unobserved cells, on `width` support fields."""
    graph = training.graph
    wanted = len(graph) - graph.observed
    if not wanted:
        return Predictive(training.prior.weights[:0], training.prior.tau[:0]), 0.0
    require_room(wanted, width, training.count)
    size = cells_per_block(training.count, graph.neighbors.shape[1], kernel=width > 0)
    blocks = map(training.residuals, graph.blocks(size, start=graph.observed))
    matrix, d_sq, log_likelihood = workers.stack(Residuals.posterior, blocks, wanted, parts)
    return Predictive(matrix, d_sq), float(log_likelihood.sum())
