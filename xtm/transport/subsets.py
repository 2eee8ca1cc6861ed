"""The cells and fields on which hyperparameters are searched for.

A few dozen hyperparameters do not need all the data. The posterior then takes in all of it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from xtm.transport.chain import Chain
from xtm.transport.likelihoods import Anomalies, cells_per_block, regression_cost
from xtm.transport.trainer import Block, Search, stratified

_ROUGH_CELLS, ROUGH_NEIGHBORS, _ROUGH_FIELDS = 500, 12, 32
FINAL_COST = 4e6  # matrix entries an evaluation
FINAL_FIELDS = 400
_FEWEST_CELLS = 150
_TOLERANCE = 1e-4  # nats a value


def some_fields(fields: int, most: int) -> np.ndarray:
    """Up to `most` fields, picked at random so as not to beat with a cycle."""
    return np.sort(np.random.default_rng(0).permutation(fields)[:most])


def search_over(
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


def base_searches(
    chain: Chain, anomalies: np.ndarray, centered: bool, method: str
) -> Iterator[Search]:
    """A rough search on few cells, neighbours and fields, then a short one on many."""
    kernel = method in ("shrink", "simple")

    def search(fields: np.ndarray, cells: float, neighbors: int) -> Search:
        values, used = chain.to_rows(fields), 1 if method == "simple" else neighbors
        return search_over(
            chain,
            cells,
            len(fields) - centered,
            cells_per_block(len(fields), neighbors, kernel),
            lambda rows, weight: Anomalies.of(chain, values, rows, centered, weight, used),
        )

    count, neighbors = len(anomalies), chain.neighbors.shape[1]
    few = anomalies[some_fields(count, _ROUGH_FIELDS)]
    rough = search(few, _ROUGH_CELLS * (1 + 2 / len(few)), min(neighbors, ROUGH_NEIGHBORS))
    # Where it is cheap, follow the flat ridge between variance and range to its end.
    yield rough if method == "adaptive" else replace(rough, tolerance=_TOLERANCE / 8)
    many = anomalies[some_fields(count, FINAL_FIELDS)]
    cost = neighbors**2 + (regression_cost(len(many)) if kernel else 4 * len(many))
    yield search(many, FINAL_COST / cost / (2 if method == "adaptive" else 1), neighbors)
