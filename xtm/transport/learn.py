"""Fit a transport map: which searches each method runs, and on how much of the data."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse

from xtm.geometry.ordering import Ordering
from xtm.geometry.pooling import Pools
from xtm.geometry.space import extent
from xtm.transport import parameters as named
from xtm.transport import refine
from xtm.transport.chain import Chain
from xtm.transport.habits import estimate_habits
from xtm.transport.likelihoods import Anomalies, cells_per_block, regression_cost
from xtm.transport.links import Links
from xtm.transport.map import TransportMap
from xtm.transport.rehearsal import choose_boost, rehearse
from xtm.transport.trainer import Block, Search, Trainer, stratified
from xtm.transport.training import Training
from xtm.transport.workers import Workers

# A few dozen hyperparameters do not need every cell and field. These say how many are used;
# the posterior then takes in all of them.
_ROUGH_CELLS, _ROUGH_NEIGHBORS, _ROUGH_FIELDS = 500, 12, 32
_FINAL_COST = 4e6  # matrix entries an evaluation
_FINAL_FIELDS, _KERNEL_TRIAL_FIELDS = 400, 100
_LOCAL_VALUES = 60_000
_FEWEST_CELLS = 150
_TOLERANCE = 1e-4  # nats a value
_FADE_RANK = 20
_KERNEL_FIELDS = 5  # fewer cannot show a nonlinearity
# What a part must gain, in nats a value, to be worth its noise and its time.
_WORTH_REFINING, _WORTH_A_KERNEL = 0.004, 0.002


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
    if method == "shrink" and len(anomalies) >= _KERNEL_FIELDS:
        starts.append(named.sharp_start(trainer.space))
    trainer.train(names, _base_searches(chain, anomalies, centered, method), starts)
    if method == "adaptive":
        _train_refinement(trainer, chain, anomalies, centered)
        fade = float(chain.scale[chain.by_rank[min(_FADE_RANK, len(chain) // 5)]])
    training = Training.of(chain, anomalies, centered, trainer.tensors(), fade, options.workers)
    if method == "adaptive":
        training, habits = _train_local(trainer, training, pools)
        _train_regressions(trainer, training)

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
    anomalies = anomalies[_spread_over(len(anomalies), _FINAL_FIELDS)]
    options = replace(options, method="adaptive", fixed={})
    nearest = Ordering(ordering.order, ordering.neighbors[:, :_ROUGH_NEIGHBORS])
    chain, trainer = _prepare(points, nearest, anomalies, False, options)
    trainer.train(named.RICH_BASE, [next(_base_searches(chain, anomalies, False, "adaptive"))])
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


def _spread_over(fields: int, most: int) -> np.ndarray:
    """Up to `most` fields, picked at random so as not to beat with a cycle."""
    return np.sort(np.random.default_rng(0).permutation(fields)[:most])


def _search(
    chain: Chain,
    cells: float,
    fields: int,
    block_cells: int,
    block: Callable[[np.ndarray, np.ndarray], Block],
) -> Search:
    ranks, weight = stratified(len(chain), max(int(cells), _FEWEST_CELLS))
    parts = np.array_split(np.arange(len(ranks)), math.ceil(len(ranks) / block_cells))
    blocks = [block(chain.by_rank[ranks[part]], weight[part]) for part in parts]
    return Search(blocks, len(chain) * fields, _TOLERANCE)


def _base_searches(
    chain: Chain, anomalies: np.ndarray, centered: bool, method: str
) -> Iterator[Search]:
    """A rough search on few cells, neighbours and fields, then a short one on many."""
    kernel = method in ("shrink", "simple")

    def search(fields: np.ndarray, cells: float, neighbors: int) -> Search:
        values, used = chain.to_rows(fields), 1 if method == "simple" else neighbors
        return _search(
            chain,
            cells,
            len(fields) - centered,
            cells_per_block(len(fields), neighbors, kernel),
            lambda rows, weight: Anomalies.of(chain, values, rows, centered, weight, used),
        )

    count, neighbors = len(anomalies), chain.neighbors.shape[1]
    few = anomalies[_spread_over(count, _ROUGH_FIELDS)]
    rough = search(few, _ROUGH_CELLS * (1 + 2 / len(few)), min(neighbors, _ROUGH_NEIGHBORS))
    # Where it is cheap, follow the flat ridge between variance and range to its end.
    yield rough if method == "adaptive" else replace(rough, tolerance=_TOLERANCE / 8)
    many = anomalies[_spread_over(count, _FINAL_FIELDS)]
    cost = neighbors**2 + (regression_cost(len(many)) if kernel else 4 * len(many))
    yield search(many, _FINAL_COST / cost / (2 if method == "adaptive" else 1), neighbors)


def _train_refinement(
    trainer: Trainer, chain: Chain, anomalies: np.ndarray, centered: bool
) -> None:
    count, neighbors = len(anomalies), chain.neighbors.shape[1]
    if count < refine.FEWEST_FIELDS:
        trainer.estimates["refine"] = named.OFF
        return
    known, values = chain.to_rows(anomalies), trainer.tensors()

    def block(rows: np.ndarray, weight: np.ndarray) -> Block:
        return Anomalies.of(chain, known, rows, centered, weight).refinement(values)[2]

    cells = _FINAL_COST / 6 / (neighbors * (neighbors + count))
    size = cells_per_block(count, neighbors, kernel=False)
    search = _search(chain, cells, count - centered, size, block)
    off = {**trainer.values(named.REFINE), "refine": named.OFF}
    if trainer.train_if_worth(_WORTH_REFINING, named.REFINE, search, off, curvature=0.01):
        # The local model explains part of what the ridge finds, so less is better on new fields.
        trainer.estimates["refine"] -= 1


def _train_local(
    trainer: Trainer, training: Training, pools: Pools
) -> tuple[Training, np.ndarray | None]:
    """The local model, then the habits that it leaves, then the local model again."""
    chain, count = training.neighborhood.chain, training.count

    def search(training: Training) -> Search:
        return _search(
            chain, _LOCAL_VALUES / count, count, 2**15 // count + 1, training.innovations
        )

    chance = len(named.LOCAL) / min(_LOCAL_VALUES, len(chain) * count)  # Akaike's allowance
    off = dict.fromkeys(named.LOCAL, 0.0)
    kept = trainer.train_if_worth(chance, named.LOCAL, search(training), off, curvature=0.5)
    habits = estimate_habits(training, trainer.tensors(), pools)
    training = training.with_habits(habits)
    if kept and habits is not None:
        trainer.train(named.LOCAL, [search(training)], curvature=0.5)
    return training, habits


def _train_regressions(trainer: Trainer, training: Training) -> None:
    some, values = _spread_over(training.count, _KERNEL_TRIAL_FIELDS), trainer.tensors()
    count = len(some)
    search = _search(
        training.neighborhood.chain,
        min(_FINAL_COST / 4 / regression_cost(count), 3000),
        count - training.centered,
        cells_per_block(count),
        lambda rows, weight: training.residuals(rows, values, weight).of_fields(some),
    )
    names = (*named.REGRESSION, *named.NOISE, "variance")
    off = {**trainer.values(named.KERNEL), **named.NO_KERNEL}
    if count < _KERNEL_FIELDS and trainer.fixed.keys().isdisjoint(off):
        trainer.train(names, [search], held=off)
    else:
        trainer.train_if_worth(
            _WORTH_A_KERNEL, names, search, off, named.sharp_start(trainer.space)
        )
