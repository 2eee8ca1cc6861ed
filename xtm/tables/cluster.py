"""A table that stays on the workers of a dask cluster, in chunks of several pieces.

Each chunk is the result of a task, so one that is lost with its worker is made again.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from operator import getitem
from typing import Any

import numpy as np
from dask import delayed

from xtm.system.parcel import Parcel
from xtm.tables.piece import Combine, Job, Piece, Work

_PIECES_A_CHUNK = 16  # at most; a task for each piece would swamp the scheduler
_CHUNKS_A_THREAD = 2  # at least, so that one which is done early can take another's
_ADDED_AT_ONCE = 4


def chunk_edges(pieces: int, threads: int) -> np.ndarray:
    """Among the pieces. Every thread of the cluster gets as many chunks."""
    each = max(-(-pieces // (threads * _PIECES_A_CHUNK)), _CHUNKS_A_THREAD)
    return np.linspace(0, pieces, min(each * threads, pieces) + 1).round().astype(int)


@dataclass(frozen=True)
class OnCluster:
    """The `chunks` are futures of the rows between the `edges`. They were cut for `threads`."""

    client: Any
    threads: int
    chunks: Sequence[Any]
    edges: np.ndarray

    @classmethod
    def of(cls, client: Any, threads: int, tasks: Sequence[Any], edges: np.ndarray) -> "OnCluster":
        """Once they are done, so that the chunks which they read can be let go."""
        from distributed import wait

        with client.as_current():
            wait(chunks := _submitted(client, [*tasks]))
        for chunk in chunks:
            if chunk.status in ("error", "cancelled"):
                chunk.result()
        return cls(client, threads, chunks, edges)

    def total(
        self, work: Work, jobs: Sequence[Job], beside: Sequence["OnCluster"], add: Combine
    ) -> Any:
        """The workers add the summaries a few at a time, and one comes back."""
        tasks = self._tasks(lambda pieces: reduce(add, map(work, pieces)), jobs, beside)
        while len(tasks) > 1:
            few = (tasks[k : k + _ADDED_AT_ONCE] for k in range(0, len(tasks), _ADDED_AT_ONCE))
            tasks = [delayed(partial(reduce, add))(x) if len(x) > 1 else x[0] for x in few]
        return _submitted(self.client, tasks)[0].result()

    def mapped(
        self,
        work: Work,
        jobs: Sequence[Job],
        beside: Sequence["OnCluster"],
        edges: np.ndarray,
        like: np.ndarray,
    ) -> "OnCluster":
        def stored(pieces: Iterator[Piece]) -> np.ndarray:
            return np.vstack([np.array(work(x)[x.own], like.dtype, order="C") for x in pieces])

        edges = edges[chunk_edges(len(jobs), self.threads)]
        return OnCluster.of(self.client, self.threads, self._tasks(stored, jobs, beside), edges)

    def _tasks(
        self,
        work: Callable[[Iterator[Piece]], Any],
        jobs: Sequence[Job],
        beside: Sequence["OnCluster"],
    ) -> list[Any]:
        sent, tasks = delayed(Parcel(work), traverse=False), []  # once, with its layers
        for start, stop in pairwise(chunk_edges(len(jobs), self.threads)):
            rows = _rows_of(own := jobs[start:stop])
            parts = [table._parts(rows) for table in (self, *beside)]
            tasks.append(delayed(_work_on)(sent, Parcel(own), parts))
        return tasks

    def _parts(self, rows: np.ndarray) -> list[Any]:
        """Cut where they lie, so that only those `rows` move."""
        number, parts = np.searchsorted(self.edges, rows, "right") - 1, []
        starts = np.flatnonzero(np.diff(number, prepend=-1))
        for k, own in zip(number[starts], np.split(rows, starts[1:]), strict=True):
            is_all = len(own) == self.edges[k + 1] - self.edges[k]
            parts.append(
                self.chunks[k] if is_all else delayed(getitem)(self.chunks[k], own - self.edges[k])
            )
        return parts


def _submitted(client: Any, tasks: list[Any]) -> list[Any]:
    with warnings.catch_warnings():
        # Scattering, which dask suggests, would not survive the loss of a worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.compute(tasks)


def _rows(job: Job) -> np.ndarray:
    return np.r_[job.rows]


def _rows_of(jobs: Sequence[Job]) -> np.ndarray:
    """All that they read, in order."""
    return np.unique(np.concatenate([*map(_rows, jobs)]))


def _work_on(work: Parcel, jobs: Parcel, tables: list[list[np.ndarray]]) -> Any:
    """Each of the `tables` holds the rows of the `jobs`, in parts."""
    held, by_row = _rows_of(jobs.content), [[row for x in parts for row in x] for parts in tables]

    def piece(job: Job) -> Piece:
        wanted = np.searchsorted(held, _rows(job)).tolist()
        own, *others = (np.array([rows[k] for k in wanted], float) for rows in by_row)
        return Piece(own, *job, tuple(others))

    return work.content(map(piece, jobs.content))
