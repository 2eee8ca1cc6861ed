"""Exact observations of ordered variables, which must be in order themselves."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xtm.model.multivariate import Multivariate
from xtm.observations.observed import Observed


def in_their_order(
    whole: Multivariate, observed: Mapping[int, Observed], steps: int, what: str
) -> Mapping[int, Observed]:
    """With a few that are crossed swapped, as in a fit."""
    if not whole.chains:
        return observed
    exact = {k: own.seen.is_cell & (own.seen.errors == 0) for k, own in observed.items()}
    tables = [
        observed[k].seen[exact[k]].table(steps)
        if k in observed
        else np.full((steps, len(model.cells.points)), np.nan)
        for k, model in enumerate(whole.models)
    ]
    mended, found = whole.mended(tables, what), {}
    for k, own in observed.items():
        swapped = np.where(mended[k] != tables[k], mended[k], np.nan)
        cells, seen = whole.models[k].cells, own.seen.values.copy()
        seen[exact[k]] = mended[k].flat[own.seen[exact[k]].first_sites]
        pins = cells.spread(swapped, np.nan * cells.fill).flat[own.pinned.first_sites]
        pinned = replace(own.pinned, values=np.where(np.isnan(pins), own.pinned.values, pins))
        found[k] = replace(own, seen=replace(own.seen, values=seen), pinned=pinned)
    return found
