"""Train a transport map: the searches, then the posterior, then a predictive check."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from xtm.layers.training import Training
from xtm.transport.coefficients import Coefficients
from xtm.transport.map import TransportMap
from xtm.transport.methods import as_reported, parameter_names, parts_allowed
from xtm.transport.training.adaptive import Stages, Trained
from xtm.transport.training.estimator import Options
from xtm.transport.training.optimize import minimize
from xtm.transport.training.predictive_check import PredictiveCheck
from xtm.transport.training.preparation import prepared
from xtm.transport.training.record import TrainingRecord, taper_scale
from xtm.transport.training.search_space import nonlinear_start
from xtm.transport.training.subsets import base_searches

_STORED_SUPPORT = 16
_SECOND_START = 5  # fields from which a published method's search is worth a nonlinear start


@dataclass(frozen=True)
class Outcome:
    """How training went.

    Attributes
    ----------
    curve : (evaluations, 2)
        The search's number, and its loss in nats a value.
    spread : float
        The size of a typical sample, over that of the training fields.
    borrowed : (priors,)
        Their weights in the spatial effects.
    """

    curve: np.ndarray
    converged: bool
    log_likelihood: float
    spread: float
    borrowed: np.ndarray


def stages(method: str) -> list[str]:
    """What `fit_map` reports as its progress."""
    adaptive = ["each cell's slopes", "local roughness", "nonlinearity"]
    return ["spatial covariance", *adaptive * (method == "adaptive"), "every cell"]


@torch.inference_mode(False)  # in a caller's inference mode, tensors could never be trained
def fit_map(
    data: Training, centered: bool, options: Options, lent: Sequence[np.ndarray] = ()
) -> tuple[TransportMap, Outcome]:
    """`centered` says that the values are about their own mean. Priors have `lent` fields."""
    method, pools, points, ordering = options.method, data.pools, data.pools.points, data.ordering
    anomalies, is_whole = np.ascontiguousarray(data.values.sample()), data.values.is_whole
    centered = centered and is_whole  # a long record's mean is as good as known
    options.progress.begin("spatial covariance")
    graph, estimator = prepared(points, ordering, anomalies, centered, options, minimize)
    searches = base_searches(graph, anomalies, centered, options)
    record = TrainingRecord(graph, data.values, anomalies, centered, options.workers)
    if method == "adaptive":
        base = estimator.improve(estimator.first("base"), parameter_names(method, "base"), searches)
        candidates = Stages(estimator, record, pools, data.mean_dof, lent).train(base)
    else:
        estimate = estimator.first(*parts_allowed(method, options.fixed))
        starts: list[dict[str, float]] = [{}]
        if method == "shrink" and len(anomalies) >= _SECOND_START:
            starts.append(nonlinear_start(estimator.space))
        estimate = estimator.improve(estimate, parameter_names(method), searches, starts)
        candidates = iter([Trained(estimate, record.under(estimate.parts))])

    for trained in candidates:
        options.progress.begin("every cell")
        estimate, training, effects, borrowed = trained
        posterior = record.posterior(training, estimate.parts)
        if not (check := PredictiveCheck.of(posterior, training)).runs_away():
            break
    # The regressions on many support fields are far larger than those fields.
    follows = is_whole and posterior.support.shape[1] > _STORED_SUPPORT
    fitted = TransportMap(
        method=method,
        parts=estimate.present,
        parameters=as_reported(method, estimate.present, estimate.values),
        points=points,
        order=ordering.order,
        neighbors=ordering.neighbors,
        anomalies=record.kept(estimate.parts),
        fields=len(data.values),
        centered=centered,
        unit=float(ordering.distance(points)[0]),
        taper_scale=taper_scale(graph),
        spatial_effects=effects,
        coefficients=None if follows else Coefficients.of(posterior, is_whole),
        device=options.device,
    )
    curve = np.reshape(estimator.curve, (-1, 2))
    outcome = Outcome(curve, estimate.converged, posterior.log_likelihood, check.spread(), borrowed)
    return fitted.with_posterior(posterior) if follows else fitted, outcome
