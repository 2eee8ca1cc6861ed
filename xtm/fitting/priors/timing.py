"""What a prior can lend in time: its memory, its seasons and its response."""

from collections.abc import Sequence

import numpy as np

from xtm.fitting.forced import Plan
from xtm.fitting.priors.forcing import UNNAMED, Translation, translation
from xtm.fitting.priors.lenders import Lender, Limits
from xtm.labels.time.clock import SEASONAL, is_about
from xtm.labels.time.spans import in_seasons
from xtm.labels.time.timeline import Timeline
from xtm.labels.variables.layout import Layout
from xtm.notices import about, counted, option, phrase, warn


def in_time(
    lender: Lender, ours: Timeline, bounds: Limits, earlier: Sequence[Lender]
) -> tuple[Lender, list[str]]:
    if (theirs := lender.model.timeline) is None:
        remedy = f"Fit it with {option('time')} to lend those."
        return lender, [f"is of independent fields, and lends no memory or response. {remedy}"]
    is_comparable = ours.has_calendar == theirs.has_calendar or not (
        ours.axis.dated or theirs.axis.dated
    )
    in_step, causes = is_comparable and is_about(theirs.step, ours.step), []
    in_season = not ours.axis.dated or ours.step > SEASONAL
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
    names = (others | {*theirs.forcing}) - {UNNAMED}
    if isinstance(found, Translation) and len(names) > len(ours.forcing):
        found = f"and an earlier prior follow {sorted(map(str, names))}. Name the data's forcing"
    if isinstance(found, str):
        return lender, [*causes, f"lends no forced response, as it {found}."]
    return lender._replace(translation=found), [*causes, *_of_seasons(theirs, ours)]


def _of_seasons(theirs: Timeline, ours: Timeline) -> list[str]:
    """A yearly step may be a year's mean or one season's, and its stamp does not say which."""
    is_yearly = [not x.axis.dated or x.step > SEASONAL for x in (theirs, ours)]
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
