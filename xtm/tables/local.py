"""A table in this process: in memory, or in a temporary file."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from xtm.system import threads
from xtm.tables.disk import OnDisk
from xtm.tables.piece import Combine, Job, Piece, Work

_AT_ONCE = 2  # pieces, each of which has its own temporaries


@dataclass(frozen=True)
class Local:
    values: np.ndarray | OnDisk

    def total(
        self, work: Work, jobs: Sequence[Job], beside: Sequence["Local"], add: Combine
    ) -> Any:
        def one(job: Job) -> Any:
            return work(self._piece(job, beside))

        return reduce(add, threads.in_turn(one, jobs, _AT_ONCE))

    def mapped(
        self,
        work: Work,
        jobs: Sequence[Job],
        beside: Sequence["Local"],
        edges: np.ndarray,
        like: np.ndarray,
    ) -> "Local":
        allocate: Any = OnDisk if isinstance(self.values, OnDisk) else np.empty
        found = allocate((int(edges[-1]), like.shape[1]), like.dtype)

        def one(k: int) -> None:
            found[edges[k] : edges[k + 1]] = work(self._piece(jobs[k], beside))[jobs[k].own]

        _ = [*threads.in_turn(one, range(len(jobs)), _AT_ONCE)]
        return Local(found)

    def _piece(self, job: Job, beside: Sequence["Local"]) -> Piece:
        own, *others = (np.asarray(x.values[job.rows], float) for x in (self, *beside))
        return Piece(own, *job, tuple(others))
