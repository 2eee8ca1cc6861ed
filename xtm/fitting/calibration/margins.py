"""Adjust the margins of a model that has a warp, until its draws are distributed like the data.

The margins were fitted as if the anomalies were normal. The map's tails are heavier, and under a
warp a small error in them is a large one in rain.
"""

from dataclasses import replace

import numpy as np

from xtm.dynamics.layer import Dynamics
from xtm.estimation.sample_size import independent_cells
from xtm.estimation.shrinkage import Estimate, shrink_by_region
from xtm.fitting.calibration.draws import Draws, draws_of
from xtm.fitting.state import Fit
from xtm.margins.cell_warp_fit import fit_cell_warp
from xtm.margins.climatology import Climatology
from xtm.margins.design import Design
from xtm.margins.matching import matched_warp
from xtm.margins.residuals import independent_fields
from xtm.margins.warping import drifts
from xtm.model.model import grouped

_VALUES, _FIELDS = (400_000, 3_000_000), (4, 2000, 60_000)  # drawn: see `_rows`
_DRAWS_A_FIELD, _RUNS = 5, 4


def matched_quantiles(fit: Fit) -> Fit:
    """Of all cells together, and then of each."""
    if (warp := fit.warp) is None:
        return fit
    (_, *margins), structure, transport_map = grouped(fit.layers)
    values, anomalies, steps = fit.data.values, fit.anomalies.values, fit.plan.steps
    remembers = any(isinstance(layer, Dynamics) for layer in structure)
    draws = draws_of(fit, _rows(fit), drawn_drivers=True, runs=_RUNS if remembers else 1)
    if transport_map.centered:
        margins[0], draws = _without_noise_of_means(fit, draws)
    latent, steady = draws.through(margins), not drifts(values, steps, fit.plan.design or Design())
    warp = matched_warp(warp, latent.thinned(), values.thinned(), fit.limits, steady)
    size = independent_fields(anomalies, steps), independent_cells(anomalies)
    own = () if fit.has_pile else filter(None, [fit_cell_warp(warp, latent, values, *size)])
    return fit.with_layers(warp, *own, *margins, *structure, transport_map)


def _without_noise_of_means(fit: Fit, draws: Draws) -> tuple[Climatology, Draws]:
    """Noisy means widen the draws over all cells, which matching would take from each cell."""
    estimate, narrowing = (
        Estimate.of_mean(fit.latent.values.whole),
        1 + len(fit.latent.values) ** -2,
    )
    mean = shrink_by_region(estimate, fit.latent.pools)
    scores = draws.scores.mapped(lambda piece: piece.values / narrowing)
    return replace(fit.climatology, mean=mean[None]), draws._replace(scores=scores)


def _rows(fit: Fit) -> np.ndarray:
    """Of the steps to draw: enough to show the tails, and if it is cheap several a field."""
    count, cells = fit.latent.values.shape
    for_tails = int(np.clip(_VALUES[0] / cells, *_FIELDS[:2]))
    fields = max(for_tails, count, min(_DRAWS_A_FIELD * count, _VALUES[1] // cells, _FIELDS[2]))
    if fit.plan.timeline is not None:
        fields = count * round(fields / count)
    return np.arange(fields) % count
