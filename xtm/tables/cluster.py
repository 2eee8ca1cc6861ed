"""A table whose pieces stay on the workers of a dask cluster.

Each piece is the result of a task, so one that is lost with its worker is made again.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from operator import getitem
from typing import Any

import numpy as np
from dask import delayed

from xtm.system.parcel import Parcel
from xtm.tables.piece import Combine, Job, Piece, Rows, Work


@dataclass(frozen=True)
class OnCluster:
    """The `pieces` are futures of the rows between the `edges`."""

    client: Any
    pieces: Sequence[Any]
    edges: np.ndarray

    @classmethod
    def of(cls, client: Any, tasks: Sequence[Any], edges: np.ndarray) -> "OnCluster":
        """Once they are done, so that the pieces which they read can be let go."""
        from distributed import wait

        with client.as_current():
            wait(pieces := _submitted(client, [*tasks]))
        for piece in pieces:
            if piece.status in ("error", "cancelled"):
                piece.result()
        return cls(client, pieces, edges)

    def total(
        self, work: Work, jobs: Sequence[Job], beside: Sequence["OnCluster"], add: Combine
    ) -> Any:
        """The workers add the summaries two by two, and one comes back."""
        tasks = self._tasks(work, jobs, beside)
        while len(tasks) > 1:
            pairs = zip(tasks[::2], tasks[1::2], strict=False)
            tasks = [delayed(add)(*pair) for pair in pairs] + tasks[len(tasks) // 2 * 2 :]
        return _submitted(self.client, tasks)[0].result()

    def mapped(
        self,
        work: Work,
        jobs: Sequence[Job],
        beside: Sequence["OnCluster"],
        edges: np.ndarray,
        like: np.ndarray,
    ) -> "OnCluster":
        def stored(piece: Piece) -> np.ndarray:
            return np.array(work(piece)[piece.own], like.dtype, order="C")

        return OnCluster.of(self.client, self._tasks(stored, jobs, beside), edges)

    def _tasks(self, work: Work, jobs: Sequence[Job], beside: Sequence["OnCluster"]) -> list[Any]:
        sent = delayed(Parcel(work), traverse=False)  # once, with the layers that it holds
        return [
            delayed(_work_on)(sent, Parcel(job), [x._parts(job.rows) for x in (self, *beside)])
            for job in jobs
        ]

    def _parts(self, rows: Rows) -> list[Any]:
        """Cut where they lie, so that only those rows move."""
        index = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        number, parts = np.searchsorted(self.edges, index, "right") - 1, []
        starts = np.flatnonzero(np.diff(number, prepend=-1))
        for k, own in zip(number[starts], np.split(index, starts[1:]), strict=True):
            is_all = np.array_equal(own, np.arange(self.edges[k], self.edges[k + 1]))
            parts.append(
                self.pieces[k] if is_all else delayed(getitem)(self.pieces[k], own - self.edges[k])
            )
        return parts


def _submitted(client: Any, tasks: list[Any]) -> list[Any]:
    with warnings.catch_warnings():
        # Scattering, which dask suggests, would not survive the loss of a worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.compute(tasks)


def _work_on(work: Parcel, job: Parcel, tables: list[list[np.ndarray]]) -> Any:
    own, *others = (np.vstack(parts, dtype=float) for parts in tables)
    return work.content(Piece(own, job.content.rows, job.content.own, tuple(others)))
