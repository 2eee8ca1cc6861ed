"""Which quantity of each prior serves each of the data's, and what it can lend."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from xtm.emulator import Emulator
from xtm.fitting.forced import Plan
from xtm.fitting.priors.forcing import UNNAMED, Translation, translation
from xtm.fitting.reading import Data
from xtm.geometry.regridding import Regridding
from xtm.labels.time.clock import is_about
from xtm.labels.time.spans import in_seasons
from xtm.labels.time.timeline import Timeline
from xtm.labels.units import Conversion, conversion
from xtm.labels.variables.layout import Layout
from xtm.model.model import Model
from xtm.model.multivariate import Multivariate
from xtm.notices import about, counted, label_of, option, phrase, warn

_ORIGIN = ("source_id", "model_id", "experiment_id", "title", "source")  # attributes
_SEASONAL = 0.6  # years: the longest step that shows seasons
_UNLIKE = 5  # a ratio of sds that no two fields in the same units are likely to have
_NO_LIMITS = -np.inf, np.inf

Limits = tuple[float, float]


class Lender(NamedTuple):
    """The `quantity` of prior `number` that serves one of the data's.

    Attributes
    ----------
    to_data
        Takes its values to the data's units, if that can be done.
    in_step, in_season
        Whether its steps are as far apart as the data's, and have all their seasons.
    translation
        Of the data's forcing, if it can lend its response.
    """

    number: int
    whole: Multivariate
    quantity: int
    regridding: Regridding
    to_data: Conversion | None
    in_step: bool = False
    in_season: bool = False
    translation: Translation | None = None

    @property
    def model(self) -> Model:
        return self.whole.models[self.quantity]

    def limits(self, of_data: Limits) -> Limits | None:
        """Its own where the data have one, or else theirs. None if no change can be translated."""
        own, wanted = np.array((self.model.bounds or _NO_LIMITS)[:2]), np.isfinite(of_data)
        if self.to_data is not None:
            own = np.where(
                np.isinf(own), (np.array(of_data) - self.to_data[1]) / self.to_data[0], own
            )
        elif not wanted.any() or np.isinf(own[wanted]).any():
            return None
        low, high = np.where(wanted, own, of_data)
        return low, high


def checked_priors(given: Any, method: str) -> list[Emulator]:
    priors = [] if given is None else [*given] if isinstance(given, list | tuple) else [given]
    for prior in priors:
        if not isinstance(prior, Emulator):
            raise TypeError(
                f"{option('prior')} takes a fitted model, or a list of them; got "
                f"{type(prior).__name__}. Fit the other ensemble first, or open its model's file "
                "with xtm.load."
            )
    if priors and method != "adaptive":
        raise ValueError(
            f"The published methods cannot borrow. Leave out {option('method')} or "
            f"{option('prior')}."
        )
    return priors


def described(prior: Emulator) -> str:
    """Where it came from."""
    whole, model = prior._whole, prior._model
    carried = whole.layout.carried or whole.layout.of_file
    attrs = {**({} if carried is None else carried.others.attrs), **model.frame.attrs}
    names = ", ".join(str(v.name or "unnamed") for v in whole.layout.variables)
    size = f"{counted(model.map.fields, 'field')} of {counted(len(model.cells.points), 'cell')}"
    origin = [prior._file, *(str(attrs[key])[:80] for key in _ORIGIN if key in attrs)]
    return "; ".join([f"{names}, from {size}", *filter(None, origin)])


def lenders_for(
    priors: Sequence[Emulator],
    layout: Layout,
    data: Sequence[Data],
    plans: Sequence[Plan],
    bounds: Sequence[Limits | None],
) -> list[list[Lender]]:
    """By quantity. What a prior cannot lend gets a warning, and one that lends nothing an error."""
    found: list[list[Lender]] = [[] for _ in data]
    for number, prior in enumerate(priors):
        name = "The prior" if len(priors) == 1 else f"Prior {number + 1} of {len(priors)}"
        whole, causes = prior._whole, {}
        for k, own in enumerate(data):
            lender, causes[k] = _lender(number, whole, _counterpart(whole, layout, k, own), own)
            if lender is not None and (timeline := plans[k].timeline) is not None:
                lender, more = _in_time(lender, timeline, bounds[k] or _NO_LIMITS, found[k])
                causes[k] += more
            found[k] += [] if lender is None else [lender]
        if not any(lender.number == number for each in found for lender in each):
            raise ValueError(
                f"{name} ({described(prior)}) {causes[0][0]} Give a model of the same variable "
                f"over the same region, or leave it out of {option('prior')}."
            )
        for k, each in causes.items():
            with about(layout.subject(k)):
                for cause in each:
                    warn(f"{name} {cause}")
    return found


def _counterpart(whole: Multivariate, layout: Layout, quantity: int, data: Data) -> int | None:
    """By name, or else by standard name. Lone variables are taken to be the same."""
    theirs = whole.layout
    on_level = [k for k in theirs.places if _level(theirs, k) == _level(layout, quantity)]
    if len(theirs.variables) == len(layout.variables) == 1:
        return next(iter(on_level), 0 if len(theirs.places) == len(layout.places) == 1 else None)
    name, standard = layout.places[quantity][0].name, data.frame.attrs.get("standard_name", "")
    alike = [k for k in on_level if whole.models[k].frame.attrs.get("standard_name") == standard]
    named = (k for k in on_level if theirs.places[k][0].name == name)
    return next(named, alike[0] if len(alike) == 1 else None)


def _level(layout: Layout, quantity: int) -> list[Hashable]:
    level, coords = layout.places[quantity][1], layout.level_coords
    return [label_of(coords[dim].values[k]) if dim in coords else k for dim, k in level.items()]


def _lender(
    number: int, whole: Multivariate, quantity: int | None, data: Data
) -> tuple[Lender | None, list[str]]:
    """With sentences on what it cannot lend."""
    if quantity is None:
        names = [*whole.layout.names.values()]
        return None, [f"lends nothing, as it has no such variable or level; it has {names}."]
    model, places = whole.models[quantity], data.cells.points
    if model.cells.points.shape[1] != places.shape[1]:
        return None, ["lends nothing, as one grid is on a plane and the other on the sphere."]
    regridding = Regridding.of(model.cells.points, places)
    if not regridding.covered.any():
        return None, ["lends nothing, as it covers none of the cells."]
    units = [str(x.frame.attrs.get("units", "")).strip() for x in (model, data)]
    to_data = conversion(*units) if all(units) else None
    lacking = np.flatnonzero(~regridding.covered)
    causes = [
        f"does not cover {len(lacking):,} of {counted(len(places), 'cell')}, at "
        f"{data.frame.positions.describe(data.cells.home[lacking])}. It lends nothing there."
        for _ in lacking[:1]
    ]
    if to_data is None and len({model.frame.name, data.frame.name} - {None}) > 1:
        first, second = (
            f"{x.name!r} in {y or 'unknown units'}"
            for x, y in zip((model.frame, data.frame), units, strict=True)
        )
        causes.append(
            f"is of {first}, and the data are of {second}. It lends as if they were one variable; "
            "give them one name if they are."
        )
    if not all(units) and _are_of_a_size(model, data, regridding):
        to_data = Conversion(1.0, 0.0)
    return Lender(number, whole, quantity, regridding, to_data), causes


def _are_of_a_size(model: Model, data: Data, regridding: Regridding) -> bool:
    """Whether their sds are near enough for unstated units to be the same."""
    steps, ones = model.training_steps[:1], np.ones((1, len(model.cells.points)))
    theirs = regridding(model.values_of(2 * ones, steps) - model.values_of(-2 * ones, steps)) / 4
    ours = np.ma.masked_invalid(data.values.sample()[:, regridding.covered]).std(axis=0).mean()
    return bool(ours / _UNLIKE <= np.nanmean(theirs) <= ours * _UNLIKE)


def _in_time(
    lender: Lender, ours: Timeline, bounds: Limits, earlier: Sequence[Lender]
) -> tuple[Lender, list[str]]:
    if (theirs := lender.model.timeline) is None:
        remedy = f"Fit it with {option('time')} to lend those."
        return lender, [f"is of independent fields, and lends no memory or response. {remedy}"]
    is_comparable = ours.has_calendar == theirs.has_calendar or not (
        ours.axis.dated or theirs.axis.dated
    )
    in_step, causes = is_comparable and is_about(theirs.step, ours.step), []
    in_season = not ours.axis.dated or ours.step > _SEASONAL
    in_season = in_season or bool(in_seasons(theirs.axis, theirs.step, ours.axis).all())
    if not in_step:
        causes.append(
            f"has steps of {theirs.step_in_words}, and the data of {ours.step_in_words}. It lends "
            "no memory."
        )
    lender = lender._replace(in_step=in_step, in_season=in_season)
    if not len(ours.forcing):
        return lender, causes
    found: Translation | str = "lacks some of the data's seasons"
    if in_season:
        found = translation(theirs, ours, _is_same_map(lender))
    if isinstance(found, Translation) and lender.limits(bounds) is None:
        found = (
            f"is in {lender.model.frame.attrs.get('units') or 'unknown units'}, which cannot be "
            "converted to the data's. Convert it and give both the attribute `units`, or fit both "
            f"with {option('bounds')}"
        )
    others = {name for x in earlier if x.translation for name in x.translation.timeline.forcing}
    if isinstance(found, Translation) and len(
        names := (others | {*theirs.forcing}) - {UNNAMED}
    ) > len(ours.forcing):
        found = f"and an earlier prior follow {sorted(map(str, names))}. Name the data's forcing"
    if isinstance(found, str):
        return lender, [*causes, f"lends no forced response, as it {found}."]
    return lender._replace(translation=found), [*causes, *_of_seasons(theirs, ours)]


def _of_seasons(theirs: Timeline, ours: Timeline) -> list[str]:
    """A yearly step may be a year's mean or one season's, and its stamp does not say which."""
    is_yearly = [not x.axis.dated or x.step > _SEASONAL for x in (theirs, ours)]
    if is_yearly == [True, False]:
        return ["has no seasons, and lends the same response to all of the data's."]
    if is_yearly == [False, True]:
        return [
            "lends its response averaged over all its steps of the year, as the data have no "
            "seasons. If they are of another part of the year, fit the prior to that part alone."
        ]
    if not all(is_yearly) or not (theirs.axis.dated and ours.axis.dated):
        return []
    months = np.array([x.axis.times[0] % 1 * 12 for x in (theirs, ours)])
    if np.all(abs(months % 1 - 0.5) < 0.2) and np.ptp(months.astype(int)):
        return [
            "has its yearly steps in another month than the data. It lends that month's response."
        ]
    return []


def _is_same_map(lender: Lender) -> bool:
    """Whether nearly all of each map lies on the other."""
    weights, covered = lender.regridding
    return bool(min(covered.mean(), np.mean(weights.sum(axis=0) > 0)) > 0.9)


def require_response(
    lenders: Sequence[Sequence[Lender]], plans: Sequence[Plan], layout: Layout
) -> None:
    """A forcing that is constant is of use only with a prior's response to it."""
    timeline, design = plans[0].timeline, plans[0].design
    if timeline is None or design is None or design.center or not len(timeline.forcing):
        return
    if not any(lender.translation for each in lenders for lender in each):
        raise ValueError(
            f"The forcing {next(iter(timeline.forcing))!r} is constant, and no prior lends a "
            f"response to it. Fit the prior with a {option('forcing')} that varies; "
            f"or {phrase('use forcing=False', 'use --no-forcing')}."
        )
    for k, each in enumerate(lenders):
        covered = np.any([x.regridding.covered for x in each if x.translation], axis=0)
        if not covered.all():
            cells = counted(int(np.sum(~covered)), "cell") if covered.any() else "any cell"
            with about(layout.subject(k)):
                warn(
                    f"The forcing is constant, and no prior lends a response in {cells}. Samples "
                    "there get no change of their own under any forcing. Add a prior that does."
                )
