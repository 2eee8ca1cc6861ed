"""Warn of supposed members that are not draws from one distribution."""

from collections.abc import Hashable

import numpy as np
import xarray as xr
from scipy.cluster import hierarchy
from scipy.special import fdtrc

from xtm.labels.members.dimensions import FILE_DIMS, own_role, varying_along
from xtm.labels.members.roles import Role, named_in, role_of
from xtm.labels.time.clock import Runs
from xtm.notices import label_of, option, phrase, warn
from xtm.tables.table import Table

_VALUES = 200_000  # looked at, so that the checks cost the same for any input
_FIELDS, _FEWEST_CELLS, _MOST_GROUPS, _FEWEST_STEPS = 100, 3, 8, 20
_OFFSETS, _GROUPS, _RUNS = 10.0, 3.0, 1.0  # in sd of what is left
_FACTOR = 1000  # between amounts in different units
_KNOTS = 5
# True members seldom pass these, even if they are very coherent or slow.
_SIGNIFICANCE, _DEVIANCE = 1e-3, 30.0

_UNLIKE = (Role.SCENARIOS, Role.MODELS, Role.LEVELS, Role.VARIABLES)
_UNLIKE_IN_A_STACK = (Role.SEASONS, Role.LEADS, Role.STATISTICS, Role.CATEGORIES)
_BLEND = "Samples will be a blend of them, wider than any one."


def warn_by_labels(da: xr.DataArray, dim: Hashable, asked: bool, runs: bool) -> bool:
    """Whether the labels settle the matter. `asked` says that `dim=` named the dimension."""
    role = own_role(da, dim)
    if role not in (Role.MEMBERS, Role.TIMES, None) and asked:
        return not runs
    stacked = [] if asked or dim not in da.indexes else da.indexes[dim].names
    for name, labels in varying_along(da, dim).items():
        # A month or a lead beside dates or members says less than one that was a dimension.
        unlike = (*_UNLIKE, *_UNLIKE_IN_A_STACK * (name != dim and name in stacked))
        if found := _unlike(name, labels, runs, unlike):
            by = "" if name == dim else f", by its coordinate {name!r}"
            forced = ""
            if runs and found.startswith(Role.SCENARIOS.value):
                forced = f" Or give each run its own scenario in {option('forcing')}."
            elif found.startswith((Role.LEVELS.value, Role.VARIABLES.value)):
                forced = f" Or model them jointly, with {option('levels', dim, repr)}."
            warn(f"{dim!r} holds {found}{by}, but is pooled. {_BLEND} {_remedy(dim)}{forced}")
            return True
    if role in (Role.LEADS, Role.SEASONS):
        remedy = (
            "Select one" if runs else f"Select one, or model them with {option('time', dim, repr)}"
        )
    elif role is Role.MODELS or (role is Role.SCENARIOS and not (runs and dim in da.coords)):
        remedy = "Fit each on its own"
    else:
        return False
    warn(
        f"{dim!r} holds {role.value}, but is pooled as if they were members. {_BLEND} {remedy}; "
        f"or pass {option('dim', dim, repr)} if you mean to pool them."
    )
    return True


def warn_by_fields(along: np.ndarray, dim: Hashable, labels: np.ndarray) -> bool:
    """Whether it warned. `along` is (entries of `dim`, fields of each, cells)."""
    rows = np.arange(len(along))[:: -(-len(along) // _FIELDS)]
    some = along[rows, :: -(-along.shape[1] // 20)]
    some = some[..., :: -(-some.size // _VALUES)]
    if len(rows) < 2 or (cells := along.shape[2]) < _FEWEST_CELLS:
        return False
    anomalies = (some - some.mean(axis=0)).reshape(len(rows), -1)
    offsets = anomalies.mean(axis=1)
    rest = np.sqrt(np.mean((anomalies - offsets[:, None]) ** 2))
    amounts = _are_amounts(some)
    # Few fields, and a few neighbouring cells, differ by an offset naturally.
    if offsets.std() > _OFFSETS * (1 + 1 / len(rows)) * (1 + 9 / cells) * rest and not amounts:
        means = some.mean(axis=(1, 2))
        fault = (
            f"differ by offsets that dwarf all else: their means run from {means.min():.4g} to "
            f"{means.max():.4g}, and the rest has an sd of {rest:.2g}"
        )
    elif groups := _groups_by_size(some) if amounts else _groups(anomalies):
        smallest = labels[rows[min(groups, key=lambda group: (len(group), group[0]))]]
        fault = (
            f"fall into {len(groups)} groups that lie far apart; one is "
            f"{', '.join(map(label_of, smallest[:4]))}{' and more' * (len(smallest) > 4)}"
        )
    else:
        return False
    warn(
        f"The entries of {dim!r} {fault}. They look like different levels, variables, units, "
        f"scenarios or climate models, not like members. {_BLEND} {_remedy(dim)}"
    )
    return True


def warn_by_runs(values: Table, runs: Runs, dims: list[Hashable]) -> bool:
    """Warn if a run departs from the others for longer than its autocorrelation explains.

    Returns whether it warned.
    """
    count, steps = runs.run[-1] + 1, len(runs.axis)
    if count < 2:
        return False
    means = values.each(lambda piece: piece.values.mean(axis=1))
    series = np.column_stack([means, values.some_cells(_VALUES // len(values))])
    present = np.bincount(runs.step, minlength=steps)
    total = np.zeros((steps, series.shape[1]))
    np.add.at(total, runs.step, series)
    for run in range(count):
        rows = np.flatnonzero((runs.run == run) & (present[runs.step] > 1))
        if len(rows) < _FEWEST_STEPS:
            continue
        at = runs.step[rows]
        apart = series[rows] - (total[at] - series[rows]) / (present[at, None] - 1)
        block = -(-len(apart) // _FIELDS)  # means over some steps, in which weather cancels
        apart = apart[: len(apart) // block * block].reshape(-1, block, apart.shape[1]).mean(axis=1)
        for part in (apart[:, :1], apart[:, 1:]):
            if gap := _persistent_difference(part, count):
                warn(
                    f"The runs along {' and '.join(map(repr, dims))} diverge, by up to {gap:.2g}, "
                    "for longer than their variability explains. They are given one forced "
                    "response, so samples will be too wide and too alike in their trend. If they "
                    f"are different scenarios, give each its own in {option('forcing')}; if "
                    "different climate models, fit each on its own; if in different units, "
                    "convert them."
                )
                return True
    return False


def _remedy(dim: Hashable) -> str:
    in_shell = "by giving only their files" if dim in FILE_DIMS else f"as with --isel {dim}=I:J"
    how = phrase(f"as with .isel({dim}=...)", in_shell)
    return f"Select those that belong together, {how}, and fit each set in turn."


def _unlike(name: Hashable, labels: xr.Variable, runs: bool, roles: tuple[Role, ...]) -> str | None:
    """What a coordinate that varies among the members shows them to be."""
    for role in (Role.SCENARIOS, Role.MODELS, Role.VARIABLES):
        # A historical run and the scenario that goes on from it have one forced response.
        if len(found := [x for x in named_in(labels, role) if not runs or x != "historical"]) > 1:
            return f"{role.value} ({', '.join(found[:4])})"
    own = role_of(name, labels)
    if own is Role.SCENARIOS:
        # Forecast centres number their experiments, which are not scenarios.
        numbered = all(label_of(label).isdigit() for label in labels.values)
        if numbered or (runs and "historical" in named_in(labels, own)):
            return None
    return own.value if own in roles else None


def _are_amounts(fields: np.ndarray) -> bool:
    """As of daily rain, among which one wet field stands far out."""
    if fields.min() < 0 or np.mean(fields.std(axis=0) >= 0.5 * fields.mean(axis=0)) <= 0.5:
        return False
    patchy = (fields.std(axis=(1, 2)) > 0.1 * fields.mean(axis=(1, 2))).all()
    return bool(patchy or np.mean(fields <= 1e-6 * fields.max()) > 0.02)


def _groups_by_size(amounts: np.ndarray) -> list[np.ndarray]:
    """Two groups, if the rows are all wet, and some by far more than weather makes them."""
    sizes = np.quantile(amounts, 0.8, axis=(1, 2))
    order = np.argsort(sizes)
    jumps = np.flatnonzero(sizes[order[1:]] > _FACTOR * sizes[order[:-1]])
    if len(sizes) < 4 or not sizes.all() or len(jumps) != 1:
        return []
    groups = [np.sort(group) for group in np.split(order, jumps + 1)]
    return groups if all(sizes[g].max() < 10 * sizes[g].min() for g in groups) else []


def _groups(anomalies: np.ndarray) -> list[np.ndarray]:
    """The fewest clusters of the rows whose centres are far apart, beyond chance."""
    count, gram = len(anomalies), anomalies @ anomalies.T / anomalies.shape[1]
    squares = np.diag(gram)[:, None] + np.diag(gram) - 2 * gram
    tree = hierarchy.linkage(np.sqrt(squares.clip(0))[np.triu_indices(count, 1)], "average")
    for most in range(2, min(_MOST_GROUPS, count - 2) + 1):
        member = hierarchy.fcluster(tree, most, "maxclust")[:, None] == np.arange(1, most + 1)
        if not member.any(axis=0).all():
            continue
        to_centers = member / member.sum(axis=0)
        centering = np.eye(count) - member @ to_centers.T
        centers = to_centers.T @ gram @ to_centers
        variance = np.trace(centering @ gram) / (count - most)
        gaps = np.diag(centers)[:, None] + np.diag(centers) - 2 * centers
        # Heavy tails can put one field some way out.
        separation = _OFFSETS if member.sum(axis=0).min() == 1 else _GROUPS
        if not 0 < separation**2 * variance < gaps[np.triu_indices(most, 1)].min():
            continue
        # One pattern that dominates makes clusters by chance: an F test along it, for any grouping.
        along = gram @ to_centers @ np.linalg.eigh(centers)[1][:, -1]
        left = np.sum((centering @ along) ** 2)
        ratio = (along @ along - left) / (most - 1) / (left / (count - most) + 1e-300)
        ways = count if member.sum(axis=0).max() == count - 1 else float(most) ** (count - 1)
        if ways * fdtrc(most - 1, count - most, ratio) < _SIGNIFICANCE:
            return [np.flatnonzero(column) for column in member.T]
    return []


def _persistent_difference(apart: np.ndarray, runs: int) -> float:
    """The largest slow component of `apart` (steps, series), or 0 if it is not significant."""
    count = len(apart)
    place = np.linspace(0, _KNOTS - 1, count)[:, None]
    basis = np.maximum(1 - abs(place - np.arange(_KNOTS)), 0)
    slow, rest = _projected(apart, basis)
    if not 0 < _RUNS**2 * np.sum(rest**2) < np.sum(slow**2):
        return 0.0
    # The likelihood ratio of red noise with a slow part and without, each at its best AR(1).
    # A time scale longer than the slow part's own pieces could explain anything.
    deviances = []
    for lag_one in 1 - np.geomspace(1, _KNOTS / count, 16):
        first = np.sqrt(1 - lag_one**2)
        white = (np.vstack([first * x[:1], x[1:] - lag_one * x[:-1]]) for x in (apart, basis))
        signal, noise = (np.sum(part**2) for part in _projected(*white))
        deviances.append((count - _KNOTS) * np.log([signal + noise, noise]) - 2 * np.log(first))
    without, with_slow = np.min(deviances, axis=0)
    beyond = without - with_slow > _DEVIANCE + 2 * np.log(runs)
    return float(np.sqrt(np.mean(slow**2, axis=1)).max()) if beyond else 0.0


def _projected(series: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The part of `series` that `basis` explains, and the rest."""
    orthonormal = np.linalg.qr(basis)[0]
    explained = orthonormal @ (orthonormal.T @ series)
    return explained, series - explained
