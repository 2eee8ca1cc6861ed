"""A k-d tree with the two searches that scipy lacks: farthest first, and nearest earlier.

Both compare whole-number keys. A key is a distance rounded to a step far above round-off,
followed by a tie-breaker, so every platform gives one answer on a regular grid.
"""

from typing import NamedTuple

import numpy as np

from xtm.geometry.space import extent
from xtm.system.compiled import compiled

_STEPS = 2**30  # distances are whole multiples of (bounding-box diagonal / _STEPS)
_TIE = 2**31  # key = rounded distance * _TIE + tie-breaker
_LEAF = 16


class Tree(NamedTuple):
    """A complete binary tree; node k has children 2k and 2k + 1, and the root is 1."""

    cells: np.ndarray  # (leaves, width) indices; -1 pads
    points: np.ndarray  # (leaves, width, axes), in steps
    low: np.ndarray  # (2 * leaves, axes) corners of each node's box
    high: np.ndarray


def in_steps(points: np.ndarray) -> np.ndarray:
    """Points about their mean, in the unit to which distances are rounded."""
    return (points - points.mean(axis=0)) * (_STEPS / extent(points))


def build(steps: np.ndarray) -> Tree:
    count = len(steps)
    depth = max(0, int(np.ceil(np.log2(count / _LEAF))))
    leaves = 2**depth
    width = -(-count // leaves)
    slots: np.ndarray = np.arange(leaves * width)
    # Padding repeats evenly spread points, so that it stretches no box.
    padding = np.linspace(0, count - 1, len(slots) - count).astype(int)
    source = np.concatenate([np.arange(count), padding])
    columns = np.ascontiguousarray(steps[source].T)
    for level in range(depth):
        groups = slots.reshape(2**level, -1)
        members = columns[:, groups]
        along = members[np.ptp(members, axis=2).argmax(axis=0), np.arange(len(groups))]
        halves = np.argpartition(along, groups.shape[1] // 2, axis=1)
        slots = np.take_along_axis(groups, halves, axis=1)
    slots = slots.reshape(leaves, width)
    points = steps[source[slots]]
    return Tree(
        np.where(slots < count, slots, -1),
        points,
        _gather_upward(points.min(axis=1), np.minimum),
        _gather_upward(points.max(axis=1), np.maximum),
    )


def _gather_upward(at_leaves: np.ndarray, combine: np.ufunc) -> np.ndarray:
    levels = [at_leaves]
    while len(levels[-1]) > 1:
        levels.append(combine(levels[-1][::2], levels[-1][1::2]))
    return np.concatenate([levels[-1], *levels[::-1]])


def keys(distance: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Keys for distances in steps.

    Ties go by a multiplicative hash of the index. Scattering them keeps chains of dependent
    cells short, which is what lets many cells be sampled at once.
    """
    return np.rint(distance).astype(np.int64) * _TIE + (cells * 1327217885 + 1) % _TIE


def farthest_first(
    tree: Tree, steps: np.ndarray, start: np.ndarray, taken: np.ndarray
) -> np.ndarray:
    """Order the cells by largest key, lowering keys as cells are chosen.

    `start` (cells,) holds each cell's key; a cell with -1 is left out. The order opens
    with the cells `taken`, which must be among those.
    """
    key = np.where(tree.cells >= 0, start[tree.cells], -1)
    best = _gather_upward(key.max(axis=1), np.maximum)
    order = np.append(taken, np.full(np.count_nonzero(start >= 0), -1)).astype(np.int64)
    _choose(tree.cells, tree.points, tree.low, tree.high, steps, key, best, order)
    return order


def nearest_earlier(tree: Tree, steps: np.ndarray, rank: np.ndarray, count: int) -> np.ndarray:
    """For each rank, the ranks (cells, count) of the nearest earlier cells; -1 pads."""
    ranks = np.where(tree.cells >= 0, rank[tree.cells], len(rank))
    earliest = _gather_upward(ranks.min(axis=1), np.minimum)
    found = np.full((len(rank), count), -1, dtype=np.int32)
    _search(tree.cells, tree.points, tree.low, tree.high, steps, ranks, earliest, found)
    return found


@compiled(inline="always")
def _to_box(low: np.ndarray, high: np.ndarray, node: int, steps: np.ndarray, cell: int) -> float:
    total = 0.0
    for axis in range(steps.shape[1]):
        here = steps[cell, axis]
        gap = max(low[node, axis] - here, here - high[node, axis], 0.0)
        total += gap * gap
    return np.sqrt(total)


@compiled(inline="always")
def _to_point(points: np.ndarray, leaf: int, slot: int, steps: np.ndarray, cell: int) -> int:
    total = 0.0
    for axis in range(steps.shape[1]):
        gap = points[leaf, slot, axis] - steps[cell, axis]
        total += gap * gap
    return int(np.sqrt(total) + 0.5)


@compiled(nogil=True)
def _choose(
    cells: np.ndarray,
    points: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    steps: np.ndarray,
    key: np.ndarray,
    best: np.ndarray,
    order: np.ndarray,
) -> None:
    leaves, width = cells.shape
    stack = np.empty(128, dtype=np.int64)
    for position in range(len(order)):
        if order[position] < 0:
            node = 1
            while node < leaves:
                node = 2 * node if best[2 * node] == best[1] else 2 * node + 1
            slot = 0
            while key[node - leaves, slot] != best[1]:
                slot += 1
            order[position] = cells[node - leaves, slot]
            key[node - leaves, slot] = -1
        cell = order[position]
        stack[0], top = 1, 1
        while top:
            top -= 1
            node = stack[top]
            if _to_box(low, high, node, steps, cell) > best[node] // _TIE + 1:
                continue
            if node < leaves:
                stack[top], stack[top + 1] = 2 * node, 2 * node + 1
                top += 2
                continue
            leaf, largest = node - leaves, -1
            for slot in range(width):
                old = key[leaf, slot]
                if old >= 0:
                    new = _to_point(points, leaf, slot, steps, cell) * _TIE + old % _TIE
                    key[leaf, slot] = min(old, new)
                    largest = max(largest, key[leaf, slot])
            while node and best[node] != largest:
                best[node] = largest
                largest = max(largest, best[node ^ 1])
                node //= 2


@compiled(nogil=True)
def _search(
    cells: np.ndarray,
    points: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    steps: np.ndarray,
    ranks: np.ndarray,
    earliest: np.ndarray,
    found: np.ndarray,
) -> None:
    leaves, width = cells.shape
    count = found.shape[1]
    stack = np.empty(128, dtype=np.int64)
    nearest = np.empty(count, dtype=np.int64)
    for place in range(leaves * width):
        cell, rank = cells[place // width, place % width], ranks[place // width, place % width]
        if cell < 0:
            continue
        for k in range(count):
            nearest[k] = 2 * _STEPS * _TIE
        stack[0], top = 1, 1
        while top:
            top -= 1
            node = stack[top]
            reach = nearest[count - 1] // _TIE + 1
            if earliest[node] >= rank or _to_box(low, high, node, steps, cell) > reach:
                continue
            if node < leaves:
                near = 2 * node
                if _to_box(low, high, near, steps, cell) > _to_box(
                    low, high, near + 1, steps, cell
                ):
                    near += 1
                stack[top], stack[top + 1] = near ^ 1, near
                top += 2
                continue
            for slot in range(width):
                other = ranks[node - leaves, slot]
                if other >= rank:
                    continue
                new = _to_point(points, node - leaves, slot, steps, cell) * _TIE + other
                k = count - 1
                if new < nearest[k]:
                    while k and nearest[k - 1] > new:
                        nearest[k] = nearest[k - 1]
                        k -= 1
                    nearest[k] = new
        for k in range(min(count, rank)):
            found[rank, k] = nearest[k] % _TIE


@compiled(nogil=True)
def depths(neighbors: np.ndarray, start: int) -> np.ndarray:
    """The longest chain of neighbours behind each cell, not counting those before `start`."""
    depth = np.zeros(len(neighbors), dtype=np.int64)
    for cell in range(start, len(neighbors)):
        for k in range(neighbors.shape[1]):
            if neighbors[cell, k] >= start:
                depth[cell] = max(depth[cell], depth[neighbors[cell, k]] + 1)
    return depth
