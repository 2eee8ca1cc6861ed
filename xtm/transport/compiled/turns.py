"""The rows of a graph by turn: an order in which their neighbours are still in the cache."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xtm.system.compiled import compiled
from xtm.system.lanes import WIDTH, aligned
from xtm.transport.prior import Prior


class Turns(NamedTuple):
    """`row` and `cell` are those of each turn. An absent neighbour is past the last turn."""

    row: np.ndarray
    cell: np.ndarray
    neighbors: np.ndarray
    weights: np.ndarray
    tau: np.ndarray

    @classmethod
    def of(cls, prior: Prior) -> "Turns":
        graph = prior.graph
        row = depth_first(graph.neighbors, np.argsort(graph.cells))
        turn = np.append(np.argsort(row), len(row)).astype(np.int32)
        own = (by_turn(row, x[:, 0]) for x in (prior.weights, prior.tau))
        return cls(row, graph.cells[row].astype(np.int64), turn.take(graph.neighbors[row]), *own)


def by_turn(row: np.ndarray, *columns: Tensor) -> np.ndarray:
    """The `columns` side by side."""
    whole = columns[0] if len(columns) == 1 else torch.cat(columns, dim=1)
    return whole.numpy().take(row, axis=0)


def lanes_by_turn(turns: int, count: int = 1) -> np.ndarray:
    """Room for so many lanes at each turn, and zeros after the last."""
    found = aligned(turns + 1, count * WIDTH)
    found[-1] = 0
    return found


@compiled(nogil=True)
def depth_first(neighbors: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The rows as they are `wanted`, but each after its neighbours."""
    done, found, count = np.zeros(len(wanted) + 1, np.bool_), np.empty_like(wanted), 0
    done[-1], path = True, np.empty_like(wanted)
    for row in wanted:
        path[0], depth = row, int(not done[row])
        while depth:
            last = path[depth - 1]
            for other in neighbors[last]:
                if not done[other]:
                    path[depth] = other
                    depth += 1
                    break
            else:
                done[last], found[count] = True, last
                depth, count = depth - 1, count + 1
    return found


@compiled(nogil=True)
def take_lanes(table: np.ndarray, rows: np.ndarray, start: int, lanes: np.ndarray) -> None:
    """The columns of `table` from `start` on, at those `rows`. Lanes beyond its last get 0."""
    width = min(WIDTH, table.shape[1] - start)
    lanes[:, width:] = 0
    for turn in range(len(rows)):
        own = table[rows[turn], start:]
        for lane in range(width):
            lanes[turn, lane] = own[lane]
