"""The passes of a map's training that take in every field.

Hyperparameters are searched for on a sample of a long record. Each cell's slopes and regression
then come from sums over all its pieces.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xtm.geometry.local_products import LocalFeatures
from xtm.tables.piece import Piece
from xtm.tables.table import Table
from xtm.transport.adaptive.mixture_base import MixtureBase
from xtm.transport.adaptive.ridge import from_products, whitened_features
from xtm.transport.compiled.sums import Summing
from xtm.transport.likelihood import cells_per_block
from xtm.transport.methods import Parts
from xtm.transport.numerics.graph import Graph
from xtm.transport.numerics.workers import Workers
from xtm.transport.posterior import Posterior, require_room
from xtm.transport.prior import Prior
from xtm.transport.published.regression import INDUCING_FIELDS, Predictive, Sums
from xtm.transport.training_fields import TrainingFields

_TAPER_RANK = 20
_KEPT_FIELDS, _KEPT_VALUES = 16, 2**18


def taper_scale(graph: Graph) -> float:
    """The ℓ / ℓ₀ at which the local model is half on."""
    return float(graph.scale[graph.by_rank[min(_TAPER_RANK, len(graph) // 5)]])


@dataclass(frozen=True)
class TrainingRecord:
    """The anomalies, and a `sample` of them, which is all of a short record."""

    graph: Graph
    anomalies: Table
    sample: np.ndarray
    centered: bool
    workers: Workers

    def under(self, parts: Parts) -> TrainingFields:
        """The sample, under the prior of these `parts`."""
        graph, scale = self.graph, taper_scale(self.graph)
        if self.anomalies.is_whole or parts.ridge is None:
            return TrainingFields.of(graph, self.sample, self.centered, parts, scale, self.workers)
        base, count = replace(parts, ridge=None), graph.neighbors.shape[1]
        prior = TrainingFields.of(graph, self.sample[:1], False, base, scale, self.workers).prior
        features = _ridge_features(graph, parts.mixture)
        products = self.anomalies.total(partial(_ridge_products, features))
        log_tau = (prior.tau / parts.mixture.variance.sqrt()).log()
        precision = parts.ridge.precision(log_tau, graph.tensor(graph.scale)[:, None], count)
        weights, leverage = prior.weights.clone(), torch.empty_like(prior.tau)
        for rows in graph.blocks(cells_per_block(1, count, kernel=False)):
            own, sums = (
                graph.tensor(x[graph.cells[rows]]).double() for x in (features.weights, products)
            )
            change, terms = from_products(own, sums, precision[rows])
            weights[rows] += change * prior.tau[rows, None]
            leverage[rows] = terms / len(self.anomalies)
        return TrainingFields.under(replace(prior, weights=weights), self.sample, leverage)

    def kept(self, parts: Parts) -> np.ndarray:
        """The fields that the map holds. Those of a long record are few: a kernel's support."""
        if self.anomalies.is_whole:
            return self.sample
        count = max(_KEPT_FIELDS, _KEPT_VALUES // len(self.graph))
        count = count if parts.kernel is None else INDUCING_FIELDS
        return self.sample[
            np.unique(np.linspace(0, len(self.sample) - 1, count).round().astype(int))
        ]

    def posterior(self, training: TrainingFields, parts: Parts) -> Posterior:
        if self.anomalies.is_whole:
            return Posterior.of(training, parts, self.workers)
        graph, prior, count = self.graph, training.prior, len(self.anomalies)
        support = graph.to_rows(self.kept(parts)[: 0 if parts.kernel is None else None])
        require_room(len(graph), support.shape[1], count, copies=6)
        work: Any
        if parts.kernel is None and prior.local is not None and graph.device.type == "cpu":
            work = Summing.of(prior, training.leverage, parts.noise_gain(prior.tau))
        else:
            work = partial(regression_sums, prior, training.leverage, parts, support)
        sums = self.anomalies.total(lambda piece: work(piece.values))
        largest = float(np.max(np.abs(self.anomalies.survey.ends)))
        first, found = TrainingFields.under(prior, self.sample[:1], None), []
        for rows in graph.blocks(cells_per_block(support.shape[1] + 1, graph.neighbors.shape[1])):
            block = replace(first.residuals(rows), support=graph.around(support, rows))
            found.append(
                block.posterior(parts, Sums(*(graph.tensor(x[rows]) for x in sums)), count)
            )
        matrix, d_sq, log_likelihood = (torch.cat(each) for each in zip(*found, strict=True))
        regressions = Predictive(matrix, d_sq), float(log_likelihood.sum())
        return Posterior.assembled(training, parts, *regressions, support, count, largest)


def _ridge_features(graph: Graph, base: MixtureBase) -> LocalFeatures:
    """By cell, so that neighbours are still in the cache. Absent ones are past the last."""
    count = graph.neighbors.shape[1]
    weights = np.empty((len(graph), math.comb(count + 2, 2)), np.float32)
    for rows in graph.blocks(cells_per_block(1, count, kernel=False)):
        kriging, tau_sq, factor = base.factorized(graph.stencils(rows))
        weights[graph.cells[rows]] = (
            whitened_features(factor, kriging, tau_sq.sqrt()[:, None]).cpu().numpy()
        )
    around = np.append(graph.cells, len(graph))[graph.neighbors[np.argsort(graph.cells)]]
    sources = np.column_stack([around, np.arange(len(graph))])
    return LocalFeatures.of(sources, weights, [range(k + 1) for k in range(count + 1)])


def _ridge_products(features: LocalFeatures, piece: Piece) -> np.ndarray:
    fields, cells = piece.values.shape
    tables = piece.values.T, np.zeros((1, fields))
    return features.products(tables, (cells + 1, fields), np.float32, evened=True)


@torch.inference_mode()
def regression_sums(
    prior: Prior, leverage: Tensor | None, parts: Parts, support: Tensor, fields: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The `Sums` by row."""
    graph, training = prior.graph, TrainingFields.under(prior, fields, leverage)
    size, found = (
        cells_per_block(training.count, graph.neighbors.shape[1], parts.kernel is not None),
        [],
    )
    for rows in graph.blocks(size):
        found.append(
            replace(training.residuals(rows), support=graph.around(support, rows)).sums(parts)
        )
    return tuple(torch.cat(each).cpu().numpy() for each in zip(*found, strict=True))
