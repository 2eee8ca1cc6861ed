"""Runs that begin as copies of another, as scenarios do of their historical run."""

import numpy as np

from xtm.labels.time.clock import Runs
from xtm.tables.table import Table

_FEWEST_DISTINCT = 4  # distinct fields; fewer, such as dry days or counts, can agree by chance


def shared_steps(values: Table, runs: Runs) -> np.ndarray:
    """(fields,): True until a run branches from an earlier or longer one, whose fields it has.

    A run that is given twice from end to end is no branch, and is not marked.
    """
    shared, count = np.zeros(len(values), bool), runs.run[-1] + 1
    if count == 1:
        return shared
    weights = np.random.default_rng(0).random(values.shape[1])
    sums = values.each(lambda piece: np.einsum("ij,j->i", piece.values, weights))
    table = np.full((count, len(runs.axis)), np.nan)
    table[runs.run, runs.step] = sums
    rows = np.split(np.arange(len(sums)), np.flatnonzero(np.diff(runs.run)) + 1)
    order = sorted(range(count), key=lambda run: (runs.step[rows[run][0]], -len(rows[run])))
    for place, run in enumerate(order):
        own, at = sums[rows[run]], runs.step[rows[run]]
        earlier = np.array(order[:place], int)
        for other in earlier[np.isclose(table[earlier, at[0]], own[0], 1e-13, 0)]:
            same = np.logical_and.accumulate(np.isclose(table[other, at], own, 1e-13, 0))
            is_twin = same.all() and len(rows[other]) == len(own)
            if len(np.unique(own[same])) >= _FEWEST_DISTINCT and not is_twin:
                shared[rows[run][same]] = True
    return shared
