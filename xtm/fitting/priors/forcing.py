"""The data's forcing in a prior's terms."""

from functools import partial
from typing import NamedTuple

import numpy as np

from xtm.labels.time.timeline import Timeline
from xtm.labels.units import conversion
from xtm.margins.design import solver
from xtm.notices import option

UNNAMED = "forcing"


class Translation(NamedTuple):
    """The prior's predictors are `scale` × the data's `columns` + `offset`."""

    timeline: Timeline
    columns: list[int]
    scale: np.ndarray
    offset: np.ndarray

    @property
    def ends(self) -> np.ndarray:
        """(2, its predictors): its fitted range, in the data's terms."""
        return (self.timeline.known_range - self.offset) / self.scale

    def __call__(self, forcing: np.ndarray) -> np.ndarray:
        """Its `Steps.forcing` for the data's. Its lags are those usual in its own runs."""
        predictors, (low, high) = self.timeline.predictors, self.timeline.known_range
        fitted = predictors.fitted.reshape(-1, self.timeline.columns)
        fitted, own = fitted[~np.isnan(fitted[:, 0])], forcing[:, self.columns]
        own = own * self.scale + self.offset

        def powers(values: np.ndarray) -> np.ndarray:
            share = ((values[:, : len(low)] - low) / (high - low)).clip(0, 1)
            return np.hstack([share**k for k in range(4)])

        return np.hstack([own, powers(own) @ (solver(powers(fitted)) @ fitted[:, len(low) :])])


def translation(theirs: Timeline, ours: Timeline, is_same_map: bool) -> Translation | str:
    """Or why there is none, to follow "it"."""
    names, own = [*theirs.forcing], [*ours.forcing]
    remedy = f"Give both fits the same {option('forcing')}"
    if not names or theirs.predictors.is_flat:
        return f"has none. {remedy}"
    if ours.predictors.is_flat:
        return f"has a trend, and the data show none to serve as their forcing. {remedy}"
    are_default = [x.derived.trend is not None or x.smoothing is not None for x in (theirs, ours)]
    if len(names) == len(own) == 1 and UNNAMED in (*names, *own) and not any(are_default):
        own = names
    if not {*names} <= {*own}:
        return f"follows {names}, and the data {own}. {remedy}"
    if any(are_default) and not is_same_map:
        return f"follows the area mean of another map. {remedy}"
    columns, scales, offsets = [*map(own.index, names)], [], []
    for name, column in zip(names, columns, strict=True):
        both = [*ours.forcing.values()][column], theirs.forcing[name]
        units = [str(x.attrs.get("units", "")).strip() for x in both]
        if (found := conversion(*units) if all(units) else (1.0, 0.0)) is None:
            return f"has {name!r} in {units[1]!r}, and the data in {units[0]!r}. {remedy}"
        scales.append(found[0])
        offsets.append(found[1])
    plain = Translation(theirs, columns, np.array(scales), np.array(offsets))
    # A change of temperature is the same in K and in °C, though a temperature is not.
    plain = min(plain, plain._replace(offset=0 * plain.offset), key=partial(_distance, ours))
    aligned = plain._replace(offset=plain.offset + _bias(plain, ours))
    if _distance(ours, aligned) > 1:
        ranges = (
            " and ".join(f"{low:.3g} to {high:.3g}" for low, high in x.T)
            for x in (theirs.known_range, ours.known_range[:, columns])
        )
        return f"has a forcing of {next(ranges)}, and the data of {next(ranges)}. {remedy}"
    return aligned


def _distance(ours: Timeline, translation: Translation) -> float:
    """How far the data's range lies from the prior's, in widths of the wider."""
    (low, high), (least, most) = translation.ends, ours.known_range[:, translation.columns]
    return float(
        np.max(np.maximum(low - most, least - high) / np.maximum(high - low, most - least))
    )


def _bias(plain: Translation, ours: Timeline) -> np.ndarray | float:
    """How far its predictors lie above the data's, in the earlier half of the times that both have.

    So they may have other baselines, as the models' global mean temperatures do. A constant is
    taken to be in its terms.
    """
    theirs = plain.timeline
    if not (theirs.has_calendar and ours.has_calendar and np.ptp(ours.known_range, axis=0).any()):
        return 0.0
    times, wanted = theirs.predictors.times, ours.predictors.times
    after = np.searchsorted(times, wanted).clip(1, len(times) - 1)
    gap = np.minimum(abs(times[after] - wanted), abs(times[after - 1] - wanted))
    if not len(common := np.flatnonzero(gap <= max(theirs.step, ours.step))):
        return 0.0
    common = common[: len(common) // 2 + 1]
    own = np.nanmean(ours.predictors.forcing[:, common], axis=(0, 1))[plain.columns]
    other = np.nanmean(theirs.predictors.forcing[:, after[common]], axis=(0, 1))
    return other - own * plain.scale - plain.offset
