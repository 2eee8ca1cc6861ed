"""What a pass over a table is handed, and how the summaries that it returns are added up."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

Rows = slice | np.ndarray


class Piece(NamedTuple):
    """Some fields, in float64. They must not be changed.

    Attributes
    ----------
    rows
        Of the table, with any that were asked for before and after the piece's own.
    own
        Those, among `values`.
    beside
        The same rows of other tables.
    """

    values: np.ndarray
    rows: Any
    own: slice = slice(0, None)
    beside: tuple[np.ndarray, ...] = ()


Work = Callable[[Piece], Any]
Combine = Callable[[Any, Any], Any]


class Job(NamedTuple):
    """As in a `Piece`."""

    rows: Rows
    own: slice = slice(0, None)


class Store(Protocol):
    """Where a table's values lie, and so where the work on them is done."""

    def total(self, work: Work, jobs: Sequence[Job], beside: Sequence[Self], add: Combine) -> Any:
        """The results, added in the order of the `jobs`."""

    def mapped(
        self,
        work: Work,
        jobs: Sequence[Job],
        beside: Sequence[Self],
        edges: np.ndarray,
        like: np.ndarray,
    ) -> Self:
        """The results, as the rows between the `edges`. They have the width and type of `like`."""


def added(first: Any, second: Any) -> Any:
    """Numbers and arrays are summed, within tuples and dicts too. Lists are joined."""
    if isinstance(first, tuple):
        return getattr(type(first), "_make", tuple)(map(added, first, second))
    if isinstance(first, dict):
        return first | {k: added(first[k], x) if k in first else x for k, x in second.items()}
    return np.add(first, second, dtype=float) if isinstance(first, np.ndarray) else first + second
