"""When each field falls, and what else is known of it."""

from dataclasses import dataclass, replace

import numpy as np

from xtm.tables.piece import Piece

_TURNS = np.array([7, 9])  # of the year and the day, over all segments


@dataclass(frozen=True)
class Steps:
    """One row a field. Runs follow one another, each in time order.

    Attributes
    ----------
    history : (fields,)
        How many steps lead up to this one without a gap.
    phases : (fields, 2)
        The fraction of the year, and of the day.
    forcing : (fields, predictors)
    driven : (fields, cells or twice as many), or None
        The anomalies that other variables or levels predict, and perhaps then the logs of sds.
    """

    history: np.ndarray
    phases: np.ndarray
    forcing: np.ndarray
    driven: np.ndarray | None = None

    @classmethod
    def independent(cls, fields: int, predictors: int = 0) -> "Steps":
        return cls(np.zeros(fields, int), np.zeros((fields, 2)), np.zeros((fields, predictors)))

    def __len__(self) -> int:
        return len(self.history)

    def __getitem__(self, rows: np.ndarray | slice) -> "Steps":
        driven = None if self.driven is None else self.driven[rows]
        return Steps(self.history[rows], self.phases[rows], self.forcing[rows], driven)

    def of(self, piece: Piece) -> "Steps":
        """The history goes no further back than any rows that were asked for before the piece."""
        found = self[piece.rows]
        return found.remembering(np.arange(len(found))) if piece.own.start else found

    def remembering(self, most: np.ndarray | int) -> "Steps":
        return replace(self, history=np.minimum(self.history, most))

    def segments(self, fields: int, count: int = 20) -> np.ndarray:
        """All rows, or about so many in `count` segments from all through a long record.

        They start all round the year and the day.
        """
        length, found = -(-fields // count), []
        chance = 1e-6 * np.random.default_rng(0).random(len(self))  # for fields without dates
        for k, rows in enumerate(np.array_split(np.arange(len(self)), count)):
            starts, start = rows[: max(len(rows) - length + 1, 0)], 0
            if len(starts):
                nearness = np.cos(2 * np.pi * (self.phases[starts] - k * _TURNS / count)).sum(
                    axis=1
                )
                start = int(np.argmax(nearness + chance[starts]))
            found.append(rows[start : start + length])
        return np.concatenate(found)

    def picked(self, rows: np.ndarray) -> "Steps":
        """Those `rows`, each with the history that it has among them."""
        index = np.arange(len(rows))
        starts = np.maximum.accumulate(index * (np.diff(rows, prepend=-2) != 1))
        return self[rows].remembering(index - starts)

    def repeated(self, runs: int) -> "Steps":
        return self[np.tile(np.arange(len(self)), runs)]
