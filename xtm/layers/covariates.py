"""What variability may depend on, and how much of that dependence a record supports."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from xtm.estimation.shrinkage import Estimate, shrink_terms
from xtm.geometry.pooling import Average
from xtm.layers.steps import Steps
from xtm.system.products import product
from xtm.tables.piece import Piece
from xtm.tables.table import Table

Score = Callable[[Piece, np.ndarray | float], np.ndarray]
_CURVES = 4
_NEAR_END = 0.03
_BLOCKS = 20
_ROUNDS, _SETTLED = 10, 0.015
_NEGLIGIBLE = 0.02  # RMS
_FARTHEST = 4.0  # in sd: a value counts as no larger


def cycles(phases: np.ndarray, harmonics: tuple[int, int]) -> np.ndarray:
    """(fields, terms): a constant, then cosines and sines."""
    angles = np.column_stack(
        [
            2 * np.pi * np.outer(p, np.arange(1, h + 1))
            for p, h in zip(phases.T, harmonics, strict=True)
        ]
    )
    return np.column_stack([np.ones(len(phases)), np.cos(angles), np.sin(angles)])


@dataclass(frozen=True)
class Covariates:
    """Cycles, and some curves in each forcing. Beyond its fitted range a forcing acts no further.

    Attributes
    ----------
    harmonics : (int, int)
        Of the year, and of the day.
    low, high : (predictors,)
    """

    harmonics: tuple[int, int]
    low: tuple[float, ...]
    high: tuple[float, ...]
    curves: int

    @classmethod
    def of(cls, steps: Steps, harmonics: tuple[int, int], predictors: int) -> "Covariates | None":
        """None if there are none."""
        if not (any(harmonics) or predictors):
            return None
        forcing = steps.forcing[:, :predictors]
        low, high = (tuple(end(forcing, axis=0).tolist()) for end in (np.min, np.max))
        return cls((min(harmonics[0], 2), min(harmonics[1], 1)), low, high, _CURVES)

    @classmethod
    def seasons(cls, covariates: "Covariates | None") -> "Covariates":
        """The constant, and the first harmonic of the year if the `covariates` have that."""
        return cls((min(covariates.harmonics[0], 1) if covariates else 0, 0), (), (), 0)

    @property
    def waves(self) -> int:
        """How many of the terms are the constant and the cycles."""
        return 1 + 2 * sum(self.harmonics)

    def at(self, steps: Steps) -> np.ndarray:
        """(steps, terms), starting with a constant."""
        share = (steps.forcing[:, : len(self.low)] - self.low) / np.subtract(self.high, self.low)
        forcing, annual = 2 * share.clip(0, 1) - 1, (min(self.harmonics[0], 1), 0)
        seasonal = forcing[:, :, None] * cycles(steps.phases, annual)[:, None, 1:]
        # A spread that grows from nothing, as with a forecast's lead, is a power of the forcing.
        ends = (np.log(_NEAR_END + (1 + side * forcing) / 2) for side in (1, -1))
        curves = [forcing, forcing**2, *ends][: self.curves]
        waves = cycles(steps.phases, self.harmonics)
        return np.column_stack([waves, *curves, seasonal.reshape(len(steps), -1)])

    def fits(self, effects: np.ndarray) -> bool:
        """Whether it is sound, and `effects` has a row for each of its terms."""
        sizes = len(effects), *self.harmonics, self.curves
        if min(sizes) < 0 or max(sizes) > len(effects) or len(self.low) != len(self.high):
            return False
        terms = self.at(Steps.independent(1, len(self.low))).shape[1]
        return terms == len(effects) and bool(np.less(self.low, self.high).all())

    def in_words(self, effects: np.ndarray) -> str:
        """Those that have any `effects`."""
        names = {
            "the time of day" if not self.harmonics[0] else "the season": effects[1 : self.waves]
        }
        names["the forcing"] = effects[self.waves :]
        return " and ".join(name for name, rows in names.items() if (abs(rows) > 1e-3).any())


class Jackknife(NamedTuple):
    """Regressions on an orthonormal `basis` (steps, terms), with errors from leaving blocks out.

    The terms from `apart` on are a regression of their own. One that rests on a single block would
    otherwise lend its large errors to all.
    """

    basis: np.ndarray
    blocks: list[np.ndarray]
    dtype: type
    apart: int

    @classmethod
    def of(cls, basis: np.ndarray, blocks: int, dtype: type = float, apart: int = 0) -> "Jackknife":
        rows = np.array_split(np.arange(len(basis)), min(blocks, len(basis)))
        return cls(basis, rows, dtype, apart)

    def regression(
        self,
        values: Table,
        scores: Callable[[Piece], np.ndarray],
        beside: Sequence[Table] = (),
        relative: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the `scores` (steps, columns): slopes (terms, columns), and errors for each block.

        `relative` is as for `Search.effects`.
        """
        basis, blocks, dtype, apart = self
        grams = np.array([basis[rows].T @ basis[rows] for rows in blocks]) / len(basis)
        grams[:, :apart, apart:] = grams[:, apart:, :apart] = 0
        # Leaving a block out moves the estimate by this much of its errors.
        leverage = np.linalg.inv(np.eye(basis.shape[1]) - 0.99 * grams)
        of_each, total = values.total(partial(self._sums, scores), beside=beside)
        errors: np.ndarray = np.zeros((len(blocks), basis.shape[1], len(total)), dtype)
        for k, own in of_each.items():
            if relative:
                own = (own * (len(basis) / total) - basis[blocks[k]].sum(axis=0)[:, None]) / 2
            errors[k] = own / len(basis)
        slopes = errors.sum(axis=0)
        for own, gram, moved in zip(errors, grams, leverage, strict=True):
            own[:] = moved @ (own - gram @ slopes)
        return slopes, errors

    def _sums(
        self, scores: Callable[[Piece], np.ndarray], piece: Piece
    ) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """The products of the scores with the basis in each block, and the sum of the scores."""
        basis, start, found = self.basis[piece.rows], piece.rows.start, dict[int, np.ndarray]()
        own_scores = scores(piece)
        for k, rows in enumerate(self.blocks):
            if len(rows) and rows[0] < piece.rows.stop and rows[-1] >= start:
                own = slice(max(rows[0] - start, 0), rows[-1] + 1 - start)
                found[k] = product(basis[own].T, own_scores[own]).astype(self.dtype, copy=False)
        return found, own_scores.sum(axis=0)


@dataclass(frozen=True)
class Search:
    """For the effects of `terms` (steps, terms) on some columns.

    Each term's effects are shrunk by empirical Bayes in these `parts`, with the sampling errors of
    a block jackknife.
    """

    terms: np.ndarray
    parts: Sequence[Average]

    def effects(
        self, values: Table, score: Score, beside: Sequence[Table] = (), relative: bool = False
    ) -> np.ndarray | None:
        """(terms, columns), by Fisher scoring; None if they are negligible. They average to 0.

        `score(piece, effect)` (steps, columns) is on average what the effect at each step still
        lacks. If `relative`, that is half the score's excess over its mean, as a share of it.
        """
        basis, to_terms = orthonormal(self.terms)
        if not basis.size:
            return None
        jackknife, effects = Jackknife.of(basis, _BLOCKS), None
        for _ in range(_ROUNDS):
            scores = partial(_under, score, basis, effects)
            step, errors = jackknife.regression(values, scores, beside, relative)
            before = 0 * step if effects is None else effects
            each = zip(before + step, errors.transpose(1, 2, 0), strict=True)
            effects = shrink_terms([Estimate(*x, len(errors) - 1) for x in each], self.parts)
            if _size(effects) < _NEGLIGIBLE:
                return None
            if _size(effects - before) < _SETTLED:
                break
        return to_terms @ effects

    def on_log_sd(self, values: Table) -> np.ndarray | None:
        """As from `effects`, but such that dividing each column by its sd keeps its RMS."""
        usual, terms = values.mean_square(), self.terms
        floor = 1e-4 * usual + 1e-30

        def ratios(some: np.ndarray, log_sd: np.ndarray | float) -> np.ndarray:
            return (some**2 + floor) * np.exp(-2 * log_sd)

        def score(piece: Piece, log_sd: np.ndarray | float) -> np.ndarray:
            ratio = ratios(piece.values, log_sd)
            return np.minimum(ratio, _FARTHEST**2 * ratio.mean(axis=0), out=ratio)

        if (effects := self.effects(values, score, relative=True)) is not None:
            scaled = values.total(
                lambda x: ratios(x.values, product(terms[x.rows], effects)).sum(axis=0)
            )
            effects[0] += np.log(scaled / len(values) / (usual + floor)) / 2
        return effects


def _under(score: Score, basis: np.ndarray, effects: np.ndarray | None, piece: Piece) -> np.ndarray:
    return score(piece, 0.0 if effects is None else product(basis[piece.rows], effects))


def groups(labels: np.ndarray) -> list[Average]:
    """Parts that are each the mean over the columns of one label."""

    def mean_of(inside: np.ndarray) -> Average:
        return lambda values: np.outer(inside, values[inside].mean(axis=0))

    return [mean_of(labels == label) for label in np.unique(labels)]


def _size(effects: np.ndarray) -> float:
    return float(np.sqrt(np.sum(effects**2) / effects.shape[1]))


def orthonormal(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each term adds to those before, with a mean square of 1; and its coefficients on them.

    The constant is left out, and so is a term that adds next to nothing. At least three quarters of
    the degrees of freedom are left for the errors.
    """
    to_terms = np.eye(terms.shape[1])[:, :1]
    for unit, term in zip(np.eye(terms.shape[1])[1:], terms.T[1:], strict=True):
        new = unit - to_terms @ (term @ terms @ to_terms) / len(terms)
        if (size := np.sqrt(np.mean((terms @ new) ** 2))) > 0.02:
            to_terms = np.column_stack([to_terms, new / size])
    to_terms = to_terms[:, 1 : len(terms) // 4]
    return terms @ to_terms, to_terms
