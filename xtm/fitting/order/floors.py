"""Compare the steps between variables in the model's draws with the real ones."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from xtm.fitting.order.training import nearly_ordered, observed_tables
from xtm.fitting.reading import Data
from xtm.layers.rising import Floor
from xtm.layers.steps import Steps
from xtm.model.chains import Chain, Members, comparable, crossed_places
from xtm.model.multivariate import Multivariate
from xtm.model.sampler import Sampler
from xtm.notices import option, warn
from xtm.tables.piece import Piece

_VALUES, _FIELDS = 300_000, (40, 5000)  # that are drawn
_TIED, _LOW, _THRESHOLDS = 0.01, 0.25, (0.02, 1.0)  # shares of the steps; of the usual step
_STEPS, _ROUNDS, _MOST_SCALE = 20_000, 15, 2.0
_TIMES_AS_OFTEN, _FEWEST = 5, 3  # that draws cross; in all


def fit_chains(
    whole: Multivariate, chains: Sequence[tuple[int, ...]], data: Sequence[Data], steps: Steps
) -> tuple[Chain, ...]:
    """Each floor keeps the mean and sd of the drawn steps, and matches the lowest real ones."""
    (rows, drawn), tables, found = _drawn(whole, steps), observed_tables(data), []
    real = [table[rows] for table in tables]
    for chain in chains:
        members = Members.of(chain, data)

        def sums(piece: Piece, members: Members = members) -> np.ndarray:
            rises = np.diff(members.stacked(piece.beside), axis=0)
            return np.array([np.nansum(rises, axis=1), np.sum(~np.isnan(rises), axis=1)])

        total, count = tables[0].total(sums, beside=tables)
        overall = total.sum(axis=1, keepdims=True) / count.sum(axis=1, keepdims=True).clip(1)
        usual = (total + np.where(overall > 0, overall, 1)) / (count + 1)
        ours, theirs = (np.diff(members.stacked(x), axis=0) / usual[:, None] for x in (drawn, real))
        is_rounded = any(data[k].lattice for k in chain)
        is_bounded = any(whole.models[k].bounds for k in chain)
        floors = (_floor(*each, is_rounded, is_bounded) for each in zip(ours, theirs, strict=True))
        found.append(Chain(chain, usual, tuple(floors)))
    return tuple(found)


def _floor(drawn: np.ndarray, real: np.ndarray, is_rounded: bool, is_bounded: bool) -> Floor:
    """Rounding makes ties by itself. So does a bound, beside which no step may be shifted."""
    drawn, real = (np.sort(x[~np.isnan(x)]) for x in (drawn, real))
    tied = 0.0 if is_rounded else np.sum(real <= 0) / max(len(real), 1)
    if not (real > 0).any() or (is_bounded and tied > _TIED):
        return Floor()
    drawn, low = drawn[:: len(drawn) // _STEPS + 1], np.quantile(real[real > 0], _LOW)

    def keeping_moments(threshold: float) -> Floor:
        """The sd too, or the step's links to other variables would weaken."""
        floor = Floor(threshold)
        for _ in range(_ROUNDS):
            positive = floor._replace(scale=1.0).positive(drawn)
            scale = float(np.clip(drawn.std() / (positive.std() + 1e-300), 1, _MOST_SCALE))
            shift = min(floor.shift + float(positive.mean() - drawn.mean() / scale), 1.0)
            censoring = Floor(threshold, shift).positive(np.quantile(drawn, [tied]))[0] * (
                tied > _TIED
            )
            floor = Floor(threshold, shift, float(censoring), scale)
        return floor

    def excess(threshold: float) -> float:
        return (
            keeping_moments(threshold).positive(drawn).clip(max=low).mean()
            - real.clip(max=low).mean()
        )

    if excess(_THRESHOLDS[0]) >= 0 or excess(_THRESHOLDS[1]) <= 0:
        return keeping_moments(min(_THRESHOLDS, key=lambda threshold: abs(excess(threshold))))
    return keeping_moments(optimize.brentq(excess, *_THRESHOLDS, xtol=1e-3))


def suggest_order(whole: Multivariate, data: Sequence[Data], steps: Steps) -> None:
    """Warn of variables that are in order in the training values, but not in the draws."""
    pairs, broken = nearly_ordered(data, whole.layout), []
    drawn = _drawn(whole, steps)[1] if pairs else []
    for lower, upper, chains, real in pairs:
        each = [Members.of(chain, data) for chain in chains]
        crossed = crossed_places(each, drawn)
        share = crossed / comparable(each, drawn)
        # Without units, only a record that would often have crossed shows that they are alike.
        has_units = all(data[k].frame.attrs.get("units") for k in chains[0])
        count = crossed if has_units else min(crossed, share * data[chains[0][0]].values.size)
        if count >= _FEWEST and share > _TIMES_AS_OFTEN * real:
            broken.append((share, lower.name, upper.name, real))
    if broken:
        share, lowest, highest, real = max(broken, key=lambda pair: pair[0])
        below = {(lower.name, upper.name) for lower, upper, *_ in pairs}
        chain = [lowest, highest]
        for name in dict.fromkeys(name for pair in broken for name in pair[1:3]):
            place = sum((other, name) in below for other in chain)
            if all(((x, name) if k < place else (name, x)) in below for k, x in enumerate(chain)):
                chain.insert(place, name)
        warn(
            f"{lowest!r} is {'hardly ever' if real else 'never'} above {highest!r} in the training "
            f"values, but it is in {share:.2%} of this model's samples. If it cannot be, pass "
            f"{option('ordered', tuple(chain))}."
        )


def _drawn(whole: Multivariate, steps: Steps) -> tuple[np.ndarray, list[np.ndarray]]:
    """Some rows of the record; and draws of each quantity at those, always the same."""
    sites = sum(len(model.cells.points) for model in whole.models)
    rows = steps.segments(fields := int(np.clip(_VALUES // sites, *_FIELDS)))
    sampler = Sampler(whole.last, steps.picked(rows))
    return rows, sampler.values(np.random.default_rng(0), max(fields // len(rows), 1))
