"""Fit a vector autoregression a window at a time, shrinking each by empirical Bayes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xtm.dynamics.vector import EDGES, VectorAutoregression
from xtm.estimation.shrinkage import evidence_weight, gains
from xtm.layers.steps import Steps

_WHOLE_WINDOWS, _SLOW_MODES = 2, 12  # the others read only the leading modes, as the seasons do
_STEPS_A_LAG, _STEPS_A_TERM, _STEPS_A_SEASONAL_MODE = 8, 4, 64
_FREE_MODES, _STEPS_A_FREE_MODE = 8, 44  # the last is for each lag
_SURE = 30  # t², of a prediction that loses half of its bias
_MOST_VARIANCE = 1.5  # once stationary, over the record's
_BLOCK, _BLOCKS, _GONE = 256, 16, 1e-10  # of steps; of the variance


class Rows(NamedTuple):
    """Any steps of a record. `local` is what a stencil alone predicts of the `amplitudes`."""

    amplitudes: np.ndarray
    local: np.ndarray
    terms: np.ndarray
    history: np.ndarray

    def picked(self, rows: np.ndarray | slice) -> "Rows":
        return Rows(*(part[rows] for part in self))

    def sums(self, orders: int) -> dict[int, "Sums"]:
        """By order, over the steps whose history reaches it."""
        found = {}
        for order in range(orders):
            real, local, terms, _ = self.picked(self.history > EDGES[order])
            found[order] = Sums(
                terms.T @ terms, terms.T @ local, terms.T @ real, np.sum(real**2, axis=0), len(real)
            )
        return found


class Sums(NamedTuple):
    """The terms' products with themselves and with both amplitudes; the real ones' squares."""

    gram: np.ndarray
    local: np.ndarray
    real: np.ndarray
    squares: np.ndarray
    steps: int


def untrained(modes: int, steps: Steps) -> VectorAutoregression:
    """With as many terms as the record allows."""
    pairs, months = np.count_nonzero(steps.history), np.unique(np.floor(steps.phases[:, 0] * 12))
    whole_year = np.diff(months, append=months[0] + 12).max() <= 3
    slow, widths = min(modes, _SLOW_MODES), [modes]
    seasonal = whole_year * min(slow, pairs // _STEPS_A_SEASONAL_MODE)
    for window in range(1, len(EDGES) - 1):
        rows = np.count_nonzero(steps.history > EDGES[window])
        room = rows // _STEPS_A_TERM - sum(widths) - 2 * seasonal
        # Half of the room is left for the later windows, in which the leading modes oscillate.
        width = min(modes if window < _WHOLE_WINDOWS else slow, (room + 1) // 2)
        if rows < _STEPS_A_LAG * EDGES[window + 1] or width < 1:
            break
        widths.append(width)
    shape = len(widths), modes, sum(widths) + 2 * seasonal
    return VectorAutoregression(np.zeros(shape), tuple(map(int, widths)), int(seasonal))


def trained(
    form: VectorAutoregression, record: dict[int, Sums], free: np.ndarray | None = None
) -> tuple[VectorAutoregression, VectorAutoregression]:
    """Two of the same `form`: one that mimics the stencil, and one that is drawn toward that.

    Each term is made orthogonal to those before it, so that the effects have independent errors and
    can be shrunk apart. The modes that are `free` in each window come first, and are not shrunk.
    """
    sizes = [form.widths[0], form.seasonal, form.seasonal, *form.widths[1:]]
    block = np.repeat(np.arange(len(sizes)), sizes)
    cause = np.concatenate([np.arange(size) for size in sizes])
    count = 0 * block if free is None else free[np.maximum(block - 2, 0)]
    first, groups = cause < count, _groups(block, cause, form.widths[0])
    is_free = first[:, None] & (np.arange(form.widths[0]) < count[:, None])
    # Lag one is free anyway. The seasons' terms must show that they are real, as must the others.
    sets = np.where(is_free, np.digitize(block, [1, 3])[:, None], -1)
    both = np.zeros((2, *form.coefficients.shape))
    for order, end in enumerate(np.cumsum(sizes)[2:]):
        sums, used = record[order], np.argsort(~first[:end], kind="stable")
        if (dof := sums.steps - end) < 2:
            both[:, order] = both[:, order - 1]
            continue
        gram = sums.gram[np.ix_(used, used)]
        root = np.linalg.cholesky(gram + (1e-9 * np.trace(gram) / end + 1e-30) * np.eye(end))
        # Not scipy's triangular solver: its threads and numpy's, used in turn, stall each other.
        whitening = np.linalg.inv(root)
        prior, effects = (whitening @ x[used] for x in (sums.local, sums.real))
        noise = np.maximum(sums.squares - np.sum(effects**2, axis=0), 1e-30) / dof
        shares = _shares((effects - prior) ** 2 / noise, groups[used], sets[used])
        kept = prior + (effects - prior) * shares
        # An error that went with the prediction would change a persistent mode's variance.
        overlap, size = np.sum(kept * (effects - kept), axis=0), np.sum(kept**2, axis=0)
        kept *= 1 + overlap / (size + _SURE * noise)
        for coefficients, x in zip(both[:, order], (prior, kept), strict=True):
            coefficients[:, used] = x.T @ whitening
    return replace(form, coefficients=both[0]), replace(form, coefficients=both[1])


def depths(modes: int) -> np.ndarray:
    """(modes,): 0 for the first, 1 for the next, 2 for the next two, and so on, doubling."""
    return np.ceil(np.log2(1 + np.arange(modes))).astype(int)


def _groups(block: np.ndarray, cause: np.ndarray, modes: int) -> np.ndarray:
    """(terms, modes): effects of one block, as far down the modes and as far apart, share one."""
    cause, effect, depth = cause[:, None], np.arange(modes), depths(modes)
    distance = np.minimum((depth[abs(cause - effect)] + 1) // 2, 2)
    return 3 * (block[:, None] * (depth[-1] + 1) + depth[np.maximum(cause, effect)]) + distance


def _shares(t_squared: np.ndarray, groups: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """The gain of each group, raised toward 1 as far as the terms of a set are real together."""
    groups = np.where(sets == 0, -1, groups)
    _, group, counts = np.unique(groups.ravel(), return_inverse=True, return_counts=True)
    ratios = np.bincount(group, t_squared.ravel()) / counts
    shares = np.where(sets == 0, 1, gains(ratios, counts)[group].reshape(groups.shape))
    for number in np.unique(sets[sets > 0]):
        own = sets == number
        real = evidence_weight(t_squared[own].mean(keepdims=True), own.sum(keepdims=True)[0])
        shares[own] += real * (1 - shares[own])
    return shares


def with_orders(fitted: VectorAutoregression, orders: np.ndarray) -> VectorAutoregression:
    """Each mode stops at its own order."""
    used = np.minimum(np.arange(len(fitted.widths))[:, None], orders - 1)
    coefficients = fitted.coefficients[used, np.arange(len(orders))]
    return replace(fitted, coefficients=coefficients).up_to(orders.max())


def unshrunk(form: VectorAutoregression, steps: int) -> np.ndarray:
    """(windows,): how many leading modes so many `steps` can fit in each without shrinking.

    Oscillations and slow variance rest on many weak terms, which shrinking would take away. But
    a long window has few independent values, and their noise would spoil a forecast.
    """
    modes = np.round(steps / _STEPS_A_FREE_MODE / EDGES[1 : len(form.widths) + 1]).astype(int)
    return np.minimum(modes, form.widths).clip(max=_FREE_MODES)


def stabilized(
    fitted: VectorAutoregression, amplitudes: np.ndarray, steps: Steps
) -> VectorAutoregression:
    """Damped until any disturbance dies, and long runs are not much wider than the record."""
    errors = amplitudes - fitted.predicted(fitted.terms(amplitudes, steps), steps.history)
    errors = errors[steps.history > 0]
    pace = float(np.median(np.diff(steps.phases[:, 0])[steps.history[1:] > 0] % 1))
    allowed = _MOST_VARIANCE * np.mean(amplitudes**2, axis=0)
    for loss in np.append(0, np.geomspace(1e-3, 1, 25)):
        damped = fitted.damped(1 - loss)
        if _dies(damped, pace) and (_variances(damped, errors, pace) <= allowed).all():
            break
    return damped


def _endless(count: int, pace: float, first: int = 0) -> Steps:
    """One run, in which each step moves the year on by `pace`."""
    phases = np.outer((first + np.arange(count)) * pace % 1, [1, 0])
    return Steps(np.arange(count), phases, np.zeros((count, 0)))


def _dies(fitted: VectorAutoregression, pace: float) -> bool:
    memory = fitted.memory
    run = np.random.default_rng(0).standard_normal((memory, fitted.widths[0]))
    for block in range(_BLOCKS):
        run = np.vstack([run[-memory:], np.zeros((_BLOCK, run.shape[1]))])
        run = fitted.driven_by(run, _endless(len(run), pace, block * _BLOCK), memory)
        if not _GONE < (size := abs(run[-memory:]).max()) < 1 / _GONE:
            break
    return bool(size < _GONE**0.5)


def _variances(fitted: VectorAutoregression, errors: np.ndarray, pace: float) -> np.ndarray:
    picks = np.random.default_rng(0).integers(len(errors), size=_BLOCK * _BLOCKS * 2)
    run = fitted.driven_by(errors[picks] - errors.mean(axis=0), _endless(len(picks), pace))
    return np.mean(run**2, axis=0)
