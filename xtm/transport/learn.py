"""Fit a transport map: the searches, then the posterior, then a rehearsal."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse

from xtm.geometry.ordering import Ordering
from xtm.geometry.pooling import Pools
from xtm.geometry.space import extent
from xtm.transport import parameters as named
from xtm.transport.adaptive import KERNEL_FIELDS, fade_scale, train_adaptive
from xtm.transport.chain import Chain
from xtm.transport.links import Links
from xtm.transport.map import TransportMap
from xtm.transport.rehearsal import choose_boost, rehearse
from xtm.transport.subsets import FINAL_FIELDS, ROUGH_NEIGHBORS, base_searches, some_fields
from xtm.transport.trainer import Trainer
from xtm.transport.training import Training
from xtm.transport.workers import Workers


@dataclass(frozen=True)
class Options:
    method: str
    fixed: Mapping[str, float]
    device: torch.device
    workers: Workers
    report: Callable[[], object]


@dataclass(frozen=True)
class Learned:
    """The map, and how its training went.

    Attributes
    ----------
    curve : (evaluations, 2)
        The search's number, and its loss in nats a value.
    spread : float
        The size of a typical sample, over that of the training fields.
    """

    map: TransportMap
    curve: np.ndarray
    converged: bool
    spread: float


def learn(
    pools: Pools, ordering: Ordering, anomalies: np.ndarray, centered: bool, options: Options
) -> Learned:
    """Train on `anomalies` (fields, cells)."""
    method, points, habits, fade = options.method, pools.points, None, None
    chain, trainer = _prepare(points, ordering, anomalies, centered, options)
    names = named.RICH_BASE if method == "adaptive" else named.NAMES[method]
    starts: list[dict[str, float]] = [{}]
    if method == "shrink" and len(anomalies) >= KERNEL_FIELDS:
        starts.append(named.sharp_start(trainer.space))
    trainer.train(names, base_searches(chain, anomalies, centered, method), starts)
    if method == "adaptive":
        fade = fade_scale(chain)
        training, habits = train_adaptive(trainer, chain, anomalies, centered, pools)
    else:
        training = Training.of(chain, anomalies, centered, trainer.tensors(), None, options.workers)

    links = Links.of(training, trainer.tensors(), options.workers)
    rehearsal = rehearse(links, training)
    if habits is not None and "boost" not in options.fixed:
        trainer.estimates["boost"] = choose_boost(rehearsal, trainer.space["boost"].high)
        links = links.with_boost(trainer.estimates["boost"])
    fitted = TransportMap(
        method=method,
        parameters=trainer.values(named.NAMES[method]),
        points=points,
        ordering=ordering,
        anomalies=anomalies,
        centered=centered,
        unit=float(ordering.distance(points)[0]),
        fade=fade,
        habits=habits,
        device=options.device,
    )
    curve = np.reshape(trainer.curve, (-1, 2))
    return Learned(fitted.with_links(links), curve, trainer.converged, rehearsal.spread)


def learn_base(
    points: np.ndarray, ordering: Ordering, anomalies: np.ndarray, options: Options
) -> sparse.csc_array:
    """A rough Gaussian model of `anomalies`, as from `Neighborhood.whitening`."""
    anomalies = anomalies[some_fields(len(anomalies), FINAL_FIELDS)]
    options = replace(options, method="adaptive", fixed={})
    nearest = Ordering(ordering.order, ordering.neighbors[:, :ROUGH_NEIGHBORS])
    chain, trainer = _prepare(points, nearest, anomalies, False, options)
    trainer.train(named.RICH_BASE, [next(base_searches(chain, anomalies, False, "adaptive"))])
    values = {name: trainer.tensors()[name] for name in named.RICH_BASE}
    training = Training.of(chain, anomalies[:1], False, values, None, options.workers)
    return training.neighborhood.whitening()


def _prepare(
    points: np.ndarray, ordering: Ordering, anomalies: np.ndarray, centered: bool, options: Options
) -> tuple[Chain, Trainer]:
    distance = ordering.distance(points)
    chain = Chain.of(points, ordering, distance[0], options.device)
    square = (
        float(np.einsum("ij,ij", anomalies, anomalies)) / (len(anomalies) - centered) / len(chain)
    )
    space = named.search_space(options.method, square, float(np.median(distance)), extent(points))
    fixed = {"variance": square, **options.fixed} if options.method == "adaptive" else options.fixed
    return chain, Trainer(
        options.method, space, fixed, options.device, options.workers, options.report
    )
