"""The priors' records as further fields, for the estimators that need whole fields."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xtm.coupling.estimate import Driver
from xtm.estimation.borrowing import by_agreement, weights_by
from xtm.estimation.shrinkage import Estimate, scales
from xtm.fitting.priors.lenders import Lender
from xtm.fitting.priors.loans import Loan
from xtm.fitting.state import Fit
from xtm.layers.contract import forward
from xtm.layers.steps import Steps
from xtm.layers.training import Training
from xtm.tables.piece import Piece
from xtm.tables.table import Table

_BLOCKS, _VALUES, _FEWEST_FIELDS = 10, 2**21, 100  # of the data, by which the priors are judged
_WINDOWS = ((1, 1), (2, 8))  # of lags
_NEGLIGIBLE = 0.05  # of the data's fields

Pairs = list[tuple[np.ndarray, np.ndarray]]  # of tables (fields, cells), which correlate


class Pooled(NamedTuple):
    """The data's fields, and then so many `counts` of the first of each of the `loans`."""

    loans: Sequence[Loan]
    counts: np.ndarray
    own: int

    @classmethod
    def of(cls, loans: Sequence[Loan], weights: np.ndarray, own: int) -> "Pooled":
        """Priors with the weight w count as n w / (1 − w) fields, if they have seen as many."""
        most = np.array([loan.fields for loan in loans])
        counts = np.minimum(own * weights / max(1 - weights.sum(), 1e-9), most)
        return cls(loans, (counts * (counts.sum() > _NEGLIGIBLE * own)).astype(int), own)

    @property
    def lenders(self) -> list[Lender]:
        return [loan.lender for loan in self.loans]

    @property
    def shares(self) -> np.ndarray:
        return self.counts / (self.own + self.counts.sum())

    def table(self, own: Table, lent: Sequence[np.ndarray]) -> Table:
        """The data's own fields stand in where a prior has no cells."""
        if not self.counts.any():
            return own
        more = np.vstack([x[:count] for x, count in zip(lent, self.counts, strict=True)])
        more, first = more * np.sqrt(own.mean_square().mean()), len(own)

        def replaced(piece: Piece) -> np.ndarray:
            rows = np.arange(piece.rows.start, piece.rows.stop) - first
            theirs = more[rows.clip(0)]
            return np.where((rows < 0)[:, None] | np.isnan(theirs), piece.values, theirs)

        return own.taken(np.arange(first + len(more)) % first).mapped(replaced)

    def training(self, own: Training, lent: Sequence[np.ndarray]) -> Training:
        each = own.steps, *(x.steps[:n] for x, n in zip(self.loans, self.counts, strict=True))
        return replace(own, values=self.table(own.values, lent), steps=joined(each))


_NOTHING = Pooled((), np.zeros(0, int), 1)


def joined(each: Sequence[Steps]) -> Steps:
    parts = zip(*((x.history, x.phases, x.forcing) for x in each), strict=True)
    return Steps(*map(np.concatenate, parts))


def mixture(
    loans: Sequence[Loan], weights: np.ndarray, lent: Sequence[np.ndarray], most: int
) -> tuple[np.ndarray, Steps]:
    """Up to `most` of the fields that are `lent`, from each prior in proportion to its weight."""
    size = min(most, *map(len, lent))
    counts = np.ceil(size * (weights + 1e-9) / (weights + 1e-9).sum()).astype(int)
    values = np.vstack([x[:count] for x, count in zip(lent, counts, strict=True)])
    return values, joined([x.steps[:count] for x, count in zip(loans, counts, strict=True)])


def passed(fit: Fit, loan: Loan) -> np.ndarray:
    """Its fields, through the structure that has been fitted so far."""
    structure, steps = fit.layers[len(fit.anomalies.layers) :], loan.steps
    if not loan.lender.in_step:
        structure = tuple(layer for layer in structure if layer.is_driven)
    if not structure:
        return loan.values
    if (coupling := fit.coupling) is not None:
        steps = coupling.drive([*map(np.nan_to_num, _earlier(fit, loan).values())], steps)
    values = forward(structure, np.nan_to_num(loan.values), steps)[0]
    return values + 0 * loan.values


def for_memory(fit: Fit) -> tuple[Pooled, Training]:
    """The priors are judged by each cell's autocorrelations."""
    if not (loans := [loan for loan in fit.loans if loan.lender.in_step]):
        return _NOTHING, fit.training

    def pairs(values: np.ndarray, steps: Steps) -> Pairs:
        totals, found = np.pad(values.cumsum(axis=0), [(1, 0), (0, 0)]), []
        for first, last in _WINDOWS[: 1 + (longest >= 2 * _WINDOWS[1][1])]:
            rows = np.flatnonzero(steps.history >= last)
            found.append((values[rows], totals[rows - first + 1] - totals[rows - last]))
        return found

    values, rows, lent = fit.training.values, _rows(fit), [passed(fit, loan) for loan in loans]
    steps = fit.training.steps.picked(rows)
    longest = min(x.history.max() for x in (steps, *(loan.steps for loan in loans)))
    theirs = [pairs(x, loan.steps) for x, loan in zip(lent, loans, strict=True)]
    weights = _weights(fit, pairs(values[rows], steps), theirs) if longest else np.zeros(len(loans))
    pooled = Pooled.of(loans, weights, len(values))
    return pooled, pooled.training(fit.training, lent)


def for_links(fit: Fit) -> tuple[Pooled, Training, dict[int, Driver]]:
    """The priors are judged by each cell's correlation with the earlier quantities there."""
    loans = [x for x in fit.loans if not all(np.isnan(y).all() for y in _earlier(fit, x).values())]
    training, drivers, rows = fit.training, fit.drivers, _rows(fit)
    if not loans:
        return _NOTHING, training, drivers
    nearest = {k: x.pools.nearest_to(training.pools.points, 1)[:, 0] for k, x in drivers.items()}
    earlier, values = [_earlier(fit, loan) for loan in loans], training.values[rows]
    ours = [(values, x.values[rows][:, nearest[k]]) for k, x in drivers.items()]
    theirs = [
        [(loan.values, x[:, nearest[k]]) for k, x in own.items()]
        for loan, own in zip(loans, earlier, strict=True)
    ]
    pooled = Pooled.of(loans, _weights(fit, ours, theirs), len(training.values))
    # A driver that a prior lacks says nothing in its fields.
    drivers = {
        k: x._replace(values=pooled.table(x.values, [_or_zero(own[k]) for own in earlier]))
        for k, x in drivers.items()
    }
    return pooled, pooled.training(training, [loan.values for loan in loans]), drivers


def _or_zero(values: np.ndarray) -> np.ndarray:
    return np.zeros(values.shape) if np.isnan(values).all() else values


def _earlier(fit: Fit, loan: Loan) -> Mapping[int, np.ndarray]:
    """What the same prior drew of each earlier quantity; NaN if it lacks that."""
    found = {}
    for k, (loans, own) in enumerate(zip(fit.earlier_loans, fit.earlier, strict=True)):
        same = (x.values for x in loans if x.lender.number == loan.lender.number)
        found[k] = next(same, np.broadcast_to(np.nan, (len(loan.values), own.values.shape[1])))
    return found


def _rows(fit: Fit) -> np.ndarray:
    return fit.training.steps.segments(max(_VALUES // fit.training.values.shape[1], _FEWEST_FIELDS))


def _weights(fit: Fit, ours: Pairs, theirs: Sequence[Pairs]) -> np.ndarray:
    """From how the priors' correlations agree with the data's."""
    of_prior = np.array([[_moments(*pair, 1)[0][0] for pair in own] for own in theirs])
    moments = [_moments(*pair, _BLOCKS) for pair in ours]
    if min(len(products) for products, _ in moments) < 3:  # two fields are one field twice
        return np.zeros(len(theirs))
    return weights_by(partial(_weight_alone, moments, fit), of_prior)


def _weight_alone(moments: Pairs, fit: Fit, of_prior: np.ndarray) -> float:
    each = zip(moments, of_prior, strict=True)
    differences = [Estimate.of_mean(products - x * squares) for (products, squares), x in each]
    return by_agreement(differences, scales(fit.training.pools))


def _moments(x: np.ndarray, y: np.ndarray, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """(blocks, cells): the mean product of the two when standardized, and their mean square."""
    x, y = (own / np.sqrt(np.mean(own**2, axis=0) + 1e-300) for own in (x, y))
    each = (np.array_split(own, min(blocks, len(x))) for own in (x * y, (x**2 + y**2) / 2))
    products, squares = (np.array([block.mean(axis=0) for block in own]) for own in each)
    return products, squares
