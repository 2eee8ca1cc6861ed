"""The cells and fields on which hyperparameters are searched for.

A few dozen hyperparameters do not need all the data. The posterior then takes in all of it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from xtm.transport.likelihood import Anomalies, cells_per_block
from xtm.transport.numerics.graph import Graph
from xtm.transport.numerics.workers import Workers
from xtm.transport.published.regression import kernel_entries
from xtm.transport.training.estimator import Block, Options, Search

_ROUGH_CELLS, ROUGH_NEIGHBORS, _ROUGH_FIELDS = 500, 12, 32
FINAL_COST = 4e6  # matrix entries an evaluation
FINAL_FIELDS = 400
_FEWEST_CELLS = 150
_TOLERANCE = 1e-4  # nats a value


def some_fields(fields: int, most: int) -> np.ndarray:
    """Up to `most` fields, picked at random so as not to beat with a cycle."""
    return np.sort(np.random.default_rng(0).permutation(fields)[:most])


def _stratified(cells: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """About `count` positions in the maximin order, and how many each stands for.

    The first cells are few but alone show the large scales, so they are taken more densely.
    """
    if count >= 0.8 * cells:
        return np.arange(cells), np.ones(cells)
    edges = np.unique(np.ceil(cells * np.linspace(0, 1, count + 1) ** 1.7).astype(int))
    return (edges[:-1] + edges[1:] - 1) // 2, np.diff(edges).astype(float)


def search_over(
    graph: Graph,
    cells: float,
    fields: int,
    block_cells: int,
    block: Callable[[np.ndarray], Block],
    workers: Workers,
) -> Search:
    """On about so many `cells`; `block` gives the data of some rows."""
    ranks, weight = _stratified(len(graph), max(int(cells), _FEWEST_CELLS))
    parts = np.array_split(np.arange(len(ranks)), math.ceil(len(ranks) / block_cells))
    blocks = ((block(graph.by_rank[ranks[part]]), graph.tensor(weight[part])) for part in parts)
    return Search(workers.hold(blocks), len(graph) * fields, _TOLERANCE)


def base_searches(
    graph: Graph, anomalies: np.ndarray, centered: bool, options: Options
) -> Iterator[Search]:
    """A rough search on few cells, neighbours and fields, then a short one on many."""
    method = options.method
    kernel = method in ("shrink", "simple")

    def search(fields: np.ndarray, cells: float, neighbors: int) -> Search:
        values, used = graph.to_rows(fields), 1 if method == "simple" else neighbors
        return search_over(
            graph,
            cells,
            len(fields) - centered,
            cells_per_block(len(fields), neighbors, kernel),
            lambda rows: Anomalies.of(graph, values, rows, centered, used),
            options.workers,
        )

    count, neighbors = len(anomalies), graph.neighbors.shape[1]
    few = anomalies[some_fields(count, _ROUGH_FIELDS)]
    rough = search(few, _ROUGH_CELLS * (1 + 2 / len(few)), min(neighbors, ROUGH_NEIGHBORS))
    # Where it is cheap, follow the flat ridge between variance and range to its end.
    yield rough if method == "adaptive" else replace(rough, tolerance=_TOLERANCE / 8)
    many = anomalies[some_fields(count, FINAL_FIELDS)]
    cost = neighbors**2 + (kernel_entries(len(many)) if kernel else 4 * len(many))
    yield search(many, FINAL_COST / cost / (4 if method == "adaptive" else 1), neighbors)
