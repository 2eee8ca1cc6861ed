"""A table that is read a piece at a time, so that a fit's memory does not grow with the record.

The pieces depend on the table's shape alone, and so no result depends on how the input was chunked.
A short record is one piece.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from xtm.tables.local import Local
from xtm.tables.piece import Combine, Job, Piece, Store, Work, added

_VALUES, _FEWEST_FIELDS = 2**22, 128  # of a piece
_THINNED, _FEWEST_CELLS = 2**22, 4  # values, of all fields at some cells


def piece_length(sites: int) -> int:
    """The most fields in a piece, if a field has so many values in all its tables."""
    return max(_VALUES // sites, _FEWEST_FIELDS)


def edges_of(fields: int, length: int) -> np.ndarray:
    """Of equal pieces, none longer than `length`."""
    return np.linspace(0, fields, max(-(-fields // length), 1) + 1).round().astype(int)


class Survey(NamedTuple):
    """Each cell's least and greatest value, and the NaN in each cell and in each field."""

    low: np.ndarray
    high: np.ndarray
    absent_in_cell: np.ndarray
    absent_in_field: np.ndarray

    @classmethod
    def of(cls, piece: Piece) -> "Survey":
        values, absent = piece.values, np.isnan(piece.values)
        counts = (
            np.count_nonzero(absent, axis=axis)
            if absent.any()
            else np.zeros(values.shape[1 - axis], int)
            for axis in (0, 1)
        )
        return cls(np.fmin.reduce(values), np.fmax.reduce(values), *counts)

    def then(self, later: "Survey") -> "Survey":
        return Survey(
            np.fmin(self.low, later.low),
            np.fmax(self.high, later.high),
            self.absent_in_cell + later.absent_in_cell,
            np.append(self.absent_in_field, later.absent_in_field),
        )

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest of all."""
        return np.fmin.reduce(self.low), np.fmax.reduce(self.high)

    @property
    def span(self) -> float:
        return self.ends[1] - self.ends[0]


@dataclass(frozen=True)
class Table:
    """Values (fields, cells). Those of several pieces are held as `dtype`.

    A pass can ask for rows `before` and `after` each piece, and for other tables `beside` it. What
    it does may be sent to a cluster, and so must hold no table.
    """

    store: Store
    shape: tuple[int, int]
    length: int
    dtype: np.dtype

    @classmethod
    def of(cls, values: np.ndarray) -> "Table":
        """As one piece."""
        fields, cells = values.shape
        return cls(Local(values), (fields, cells), max(fields, 1), np.dtype(float))

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def is_whole(self) -> bool:
        """Whether it is one piece."""
        return len(self) <= self.length

    @property
    def whole(self) -> np.ndarray:
        """All of it in memory. It must not be changed."""
        return self.each(_values)

    def total(
        self,
        work: Work,
        *,
        before: int = 0,
        after: int = 0,
        beside: Sequence["Table"] = (),
        add: Combine = added,
    ) -> Any:
        """The sum of what `work` makes of each piece."""
        return self.store.total(work, self._jobs(before, after), [x.store for x in beside], add)

    def each(self, work: Work) -> np.ndarray:
        """What `work` makes of each field. It should be a few numbers."""
        found = self.total(lambda piece: [work(piece)])
        return found[0] if len(found) == 1 else np.concatenate(found)

    def mapped(
        self,
        work: Work,
        *,
        before: int = 0,
        after: int = 0,
        beside: Sequence["Table"] = (),
        width: int | None = None,
    ) -> "Table":
        """What `work` makes of the rows, which have another `width` if one is given."""
        return self._made(work, self._jobs(before, after), beside, len(self), width)

    def taken(self, rows: np.ndarray) -> "Table":
        if np.array_equal(rows, np.arange(len(self))):
            return self
        if self.is_whole or len(rows) <= self.length:
            return Table.of(self[rows])
        jobs = [Job(rows[a:b]) for a, b in pairwise(edges_of(len(rows), self.length))]
        return self._made(_values, jobs, (), len(rows), None)

    def __getitem__(self, rows: np.ndarray | Sequence[int]) -> np.ndarray:
        """A few of them, in memory."""
        return self.store.total(_values, [Job(np.asarray(rows, int) % len(self))], (), added)

    @cached_property
    def survey(self) -> Survey:
        return self.total(Survey.of, add=Survey.then)

    def mean(self) -> np.ndarray:
        """(cells,)."""
        return self.total(lambda piece: piece.values.sum(axis=0)) / len(self)

    def mean_square(self) -> np.ndarray:
        """(cells,)."""
        return self.total(lambda piece: np.einsum("ij,ij->j", piece.values, piece.values)) / len(
            self
        )

    def some_rows(self, most: int | None = None) -> np.ndarray:
        """All, up to `most`; of a long record, less than a piece. They do not beat with a cycle."""
        count = len(self) if self.is_whole else max(self.length // 2, _FEWEST_FIELDS * 3 // 4)
        count = min(count, self.length, most or count)
        return np.sort(np.random.default_rng(0).permutation(len(self))[:count])

    def sample(self) -> np.ndarray:
        """The values of `some_rows`."""
        return self.whole if self.is_whole else self[self.some_rows()]

    def some_cells(self, most: int) -> np.ndarray:
        """All fields at evenly spaced cells: up to `most`, and fewer in a long record."""
        if not self.is_whole:
            most = min(most, max(_THINNED // len(self), _FEWEST_CELLS))
        stride = -(-self.shape[1] // max(most, 1))
        return self.each(lambda piece: piece.values[:, ::stride].copy())

    def thinned(self) -> np.ndarray:
        """All fields. In a long record each is cut down to some cells, which differ among them."""
        if self.is_whole:
            return self.whole
        cells = self.shape[1]
        count = min(max(_THINNED // len(self), _FEWEST_CELLS), cells)

        def thin(piece: Piece) -> np.ndarray:
            shifts = np.random.default_rng(piece.rows.start).integers(
                cells, size=(len(piece.values), 1)
            )
            columns = np.random.default_rng(0).permutation(cells)[:count]
            return np.take_along_axis(piece.values, (columns + shifts) % cells, axis=1)

        return self.each(thin)

    def _jobs(self, before: int, after: int) -> list[Job]:
        jobs = []
        for start, stop in pairwise(edges_of(len(self), self.length).tolist()):
            first = max(start - before, 0)
            jobs.append(
                Job(slice(first, min(stop + after, len(self))), slice(start - first, stop - first))
            )
        return jobs

    def _made(
        self, work: Work, jobs: list[Job], beside: Sequence["Table"], fields: int, width: int | None
    ) -> "Table":
        if self.is_whole:
            return Table.of(self.total(work, beside=beside))
        like = np.empty((0, self.shape[1] if width is None else width), self.dtype)
        edges, others = edges_of(fields, self.length), [x.store for x in beside]
        store = self.store.mapped(work, jobs, others, edges, like)
        return replace(self, store=store, shape=(fields, like.shape[1]))


def _values(piece: Piece) -> np.ndarray:
    return piece.values
