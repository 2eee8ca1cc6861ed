"""A quick Gaussian model of some anomalies: the adaptive method's base, from a rough search."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse

from xtm.geometry.ordering import Ordering
from xtm.transport.methods import parameter_names
from xtm.transport.numerics.vecchia import Vecchia
from xtm.transport.prior import Prior
from xtm.transport.training import frozen_bfgs
from xtm.transport.training.estimator import Estimate, Options
from xtm.transport.training.preparation import prepared
from xtm.transport.training.record import taper_scale
from xtm.transport.training.subsets import FINAL_FIELDS, ROUGH_NEIGHBORS, base_searches, some_fields
from xtm.transport.training_fields import TrainingFields

_SLACK = 10.0  # on the tolerance of a search that will be taken up again


class Whitening(NamedTuple):
    """The `matrix` is as from `Prior.whitening`, with rows by cell."""

    matrix: sparse.csc_array
    estimate: Estimate


@torch.inference_mode(False)
def fit_whitening(
    points: np.ndarray,
    ordering: Ordering,
    anomalies: np.ndarray,
    options: Options,
    before: Whitening | None = None,
) -> Whitening:
    """With few neighbours. The search goes on from one that was made `before`, on like values."""
    nearest = Ordering(ordering.order, ordering.neighbors[:, :ROUGH_NEIGHBORS])
    prior, estimate = _fitted(points, nearest, anomalies, options, before and before.estimate)
    return Whitening(prior.whitening()[np.argsort(prior.graph.cells)], estimate)


def fit_vecchia(
    points: np.ndarray, ordering: Ordering, anomalies: np.ndarray, options: Options
) -> Vecchia:
    """With all the neighbours, which smooth fields need."""
    prior, _ = _fitted(points, ordering, anomalies, options, None)
    weights, sd = (x[:, 0].cpu().numpy()[prior.graph.by_rank] for x in (prior.weights, prior.tau))
    return Vecchia(ordering.neighbors, weights, sd)


def _fitted(
    points: np.ndarray,
    ordering: Ordering,
    anomalies: np.ndarray,
    options: Options,
    before: Estimate | None,
) -> tuple[Prior, Estimate]:
    anomalies = anomalies[some_fields(len(anomalies), FINAL_FIELDS)]
    options = replace(options, method="adaptive", fixed={})
    graph, estimator = prepared(points, ordering, anomalies, False, options, frozen_bfgs.minimize)
    rough = [next(base_searches(graph, anomalies, False, options))]
    names = parameter_names("adaptive", "base")
    if before is None:
        base = estimator.improve(estimator.first("base"), names, rough)
    else:
        start, estimator = before.at(estimator.options.fixed), replace(estimator, slack=_SLACK)
        base = estimator.improve(start, names, rough, curvature=None)
    training = TrainingFields.of(
        graph, anomalies[:1], False, base.parts, taper_scale(graph), options.workers
    )
    return training.prior, base
