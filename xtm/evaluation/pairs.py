"""Whether pairs of quantities vary together as the real ones do."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from xtm.evaluation import chance
from xtm.evaluation.basis import Basis
from xtm.evaluation.comparison import Sample, SideBySide
from xtm.evaluation.measures import Measure
from xtm.evaluation.runs import season_of
from xtm.evaluation.verdict import JOINT_CHECKS
from xtm.labels.variables.layout import NOT_MODELLED
from xtm.model.inputs import Inputs
from xtm.model.model import Model
from xtm.model.multivariate import Multivariate
from xtm.seeds import stream

_ALL_PAIRS = 5  # up to so many quantities
_VALUES, _KEPT_VALUES, _CELLS = 100_000, 2**23, (12, 300)
FEWEST_FIELDS, _FEWEST_IN_A_SEASON = 4, 8


def pairs_of(whole: Multivariate) -> dict[str, tuple[int, int]]:
    """The pairs of quantities to judge, by name.

    If there are many quantities, each is paired only with the next and with its first driver.
    """
    names = whole.layout.names
    listed, few = [*names], len(names) <= _ALL_PAIRS
    driving = [{k, *model.drivers[:1]} for k, model in enumerate(whole.models)]
    return {
        f"{names[a]} with {names[b]}": (a, b)
        for (i, a), (j, b) in combinations(enumerate(listed), 2)
        if few or j == i + 1 or {a, b} in driving
    }


def matched_cells(one: Model, other: Model) -> np.ndarray:
    """(2, places): the cells of the one that has fewer, in its order, and the other's nearest."""
    if len(other.cells.points) < len(one.cells.points):
        return matched_cells(other, one)[::-1]
    cells = one.map.order
    return np.stack([cells, KDTree(other.cells.points).query(one.cells.points[cells])[1]])


class PairTally:
    """Gathers some cells of each pair, and each quantity's mean over the map."""

    def __init__(self, whole: Multivariate, all_inputs: Sequence[Inputs], size: int) -> None:
        self._all_inputs = all_inputs
        self._pairs = {name: (a, [b]) for name, (a, b) in pairs_of(whole).items()}
        # Pairs can all be right while a column's total, or that of some categories, is not.
        for variable in whole.layout.variables:
            *others, last = (k for k in variable.quantities if k != NOT_MODELLED)
            if len(others) > 1:
                self._pairs[f"{whole.layout.names[last]} with the other levels' sum"] = last, others
        fields, steps = len(all_inputs[0].on_grid), len(all_inputs[0].one_of_each[0])
        room = min(_VALUES // fields, _KEPT_VALUES // (2 * size * steps)) // len(self._pairs)
        places = int(np.clip(room, *_CELLS))
        self._cells = []  # for each pair, by quantity
        for one, (other, *rest) in self._pairs.values():
            matched = matched_cells(whole.models[one], whole.models[other])
            own, theirs = matched[:, np.arange(places) % matched.shape[1]]
            points = whole.models[one].cells.points[own]
            nearest = {k: KDTree(whole.models[k].cells.points).query(points)[1] for k in rest}
            self._cells.append({one: own, other: theirs, **nearest})
        self._drawn = list[np.ndarray]()

    def add(self, groups: Sequence[np.ndarray]) -> None:
        """Of each quantity, (draws, steps, cells)."""
        self._drawn.append(self._reduced(groups))

    def findings(self, basis: Basis, entropy: int) -> list[chance.Finding]:
        inputs, drawn = self._all_inputs[0], np.concatenate(self._drawn)
        if len(inputs.on_grid) < FEWEST_FIELDS:
            return []
        mean = drawn.mean(axis=0)
        real = (
            self._reduced([each.values() for each in self._all_inputs])
            - mean[inputs.one_of_each[1]]
        )
        drawn -= mean
        theirs, ours = (Sample(x[..., -1:], x[..., :-1], x[..., 0]) for x in (real, drawn))
        asked, generator = _measures([*self._pairs], ours), stream(entropy, 0, 3)
        asked += _by_season([*self._pairs], ours, inputs)
        return chance.findings(
            SideBySide(inputs, theirs, ours), asked, basis.training_inflation, generator, 2
        )

    def _reduced(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """(…, pairs, 2, the places and then the map's mean)."""
        means = [
            x @ each.model.cells.areas for x, each in zip(values, self._all_inputs, strict=True)
        ]
        sides = [
            sum(np.concatenate([values[k][..., cells[k]], means[k][..., None]], -1) for k in side)
            for (one, others), cells in zip(self._pairs.values(), self._cells, strict=True)
            for side in ([one], others)
        ]
        return np.stack(sides, axis=-2).reshape(*means[0].shape, len(self._pairs), 2, -1)


def correlations(both: np.ndarray) -> np.ndarray:
    """The correlation of each pair in (fields, …, 2, places). It is 0 where one is constant."""
    one, other = np.moveaxis(both - both.mean(axis=0), -2, 0)
    products = (
        np.einsum("f...,f...->...", x, y) for x, y in ((one, other), (one, one), (other, other))
    )
    return next(products) / np.sqrt(np.maximum(next(products) * next(products), 1e-300))


def _measures(names: list[str], drawn: Sample) -> list[Measure]:
    expected = correlations(drawn.z.reshape(-1, *drawn.z.shape[2:]))

    def local(sample: Sample) -> np.ndarray:
        return correlations(sample.z).mean(axis=-1)

    def local_error(sample: Sample) -> np.ndarray:
        return np.sqrt(np.mean((correlations(sample.z) - expected) ** 2, axis=-1))

    def of_means(sample: Sample) -> np.ndarray:
        return correlations(sample.sums)[..., 0]

    def joint_exceedances(sample: Sample) -> np.ndarray:
        """(pairs × 4,). Ties, as of dry days, count as inside."""
        low, high = np.quantile(sample.z, [0.25, 0.75], axis=0)
        beyond = np.stack([sample.z < low, sample.z > high]).astype(np.float32)
        both = np.einsum("afpc,bfpc->pab", beyond[..., 0, :], beyond[..., 1, :])
        return both.ravel() / (len(sample.z) * sample.z.shape[-1])

    pairs, ends = ("pair", names), ("low", "high")
    events = ("event", [f"{name}: {a} and {b}" for name in names for a in ends for b in ends])
    cells, means, extremes = JOINT_CHECKS[:3]
    mean, error = "mean correlation within cells", "RMS error of the correlations within cells"
    whole, share = "correlation of the map's means", "share of values with both beyond a quartile"
    return [
        Measure("joint_correlation_difference", cells, mean, "difference", pairs, 0.07, local),
        Measure("joint_correlation_error", cells, error, "error", pairs, 0.1, local_error),
        Measure("joint_area_difference", means, whole, "difference", pairs, 0.1, of_means),
        Measure(
            "joint_extremes_difference",
            extremes,
            share,
            "difference",
            events,
            0.015,
            joint_exceedances,
        ),
    ]


def _by_season(names: list[str], drawn: Sample, inputs: Inputs) -> list[Measure]:
    steps, step = inputs.one_of_each
    season = season_of(steps.phases[:, 0])
    seasons = np.flatnonzero(np.bincount(season[step]) >= _FEWEST_IN_A_SEASON)
    if len(seasons) < 2:
        return []
    expected = [correlations(np.concatenate(drawn.z[:, season == k])) for k in seasons]

    def error(sample: Sample) -> np.ndarray:
        errors = np.array([correlations(sample.z[season[step] == k]) for k in seasons]) - expected
        return np.sqrt(np.mean((errors - errors.mean(axis=0)) ** 2, axis=(0, -1)))

    name = "RMS error of how the correlations within cells change with season"
    return [
        Measure("joint_season_error", JOINT_CHECKS[3], name, "error", ("pair", names), 0.08, error)
    ]
