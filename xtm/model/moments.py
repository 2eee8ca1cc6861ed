"""The mean of a model's values, by quadrature over the distribution of each cell's anomaly."""

from typing import NamedTuple

import numpy as np
from scipy import special

from xtm.estimation.shrinkage import Estimate, shrink
from xtm.layers.steps import Steps
from xtm.margins.design import Design, solver
from xtm.margins.warp import Warp
from xtm.model.model import Model
from xtm.model.sampler import Sampler
from xtm.seeds import stream
from xtm.system.products import product

_BINS, _BINS_IF_ROUNDED, _FARTHEST = 24, 240, 3.6  # of the quadrature; in sd
_GROUPS, _VALUES, _FIELDS = 10, 2**18, (10, 2000)  # of draws; in each
_IF_WARPED = 4  # times as many draws, since the mean then depends on their spread


class Anomalies(NamedTuple):
    """Each cell's is `mean` + `sd` × one of the `nodes`, which have these `weights`.

    The square of that sd is also scaled by `seasons`, the coefficients of `design.of_spread`.
    """

    mean: np.ndarray
    sd: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    design: Design
    seasons: np.ndarray

    def mean_through(self, model: Model, steps: Steps) -> np.ndarray:
        """(steps, cells), in the user's units."""
        found = np.zeros((len(steps), len(self.mean)))
        sd = _sizes(self.design, self.seasons, steps) * self.sd
        for node, weight in zip(self.nodes, self.weights, strict=True):
            found += weight * model.values_of(self.mean + sd * node, steps)
        return found


def anomalies_of(last: Model) -> list[Anomalies]:
    """Of the `last` quantity and those before it, from draws that are always the same."""
    sites = sum(len(model.cells.points) for model in (*last.earlier, last))
    fields, steps = int(np.clip(_VALUES // sites, *_FIELDS)), last.training_steps
    if any(isinstance(model.margins[0], Warp) for model in (*last.earlier, last)):
        fields *= _IF_WARPED
    groups, rows = [], []
    for group, start in enumerate(np.linspace(0, max(len(steps) - fields, 0), _GROUPS).astype(int)):
        own = np.arange(start, min(start + fields, len(steps)))
        sampler = Sampler(last, steps.picked(own))
        rows.append(np.tile(own, fields // len(own)))
        groups.append(sampler.anomalies(stream(0, group), fields // len(sampler.steps)))
    return [
        _summarized(np.array(drawn), steps[np.concatenate(rows)], model)
        for model, drawn in zip(sampler.models, zip(*groups, strict=True), strict=True)
    ]


def _sizes(design: Design, seasons: np.ndarray, steps: Steps) -> np.ndarray:
    """(steps, 1)."""
    return np.sqrt(product(design.of_spread(steps), seasons[:, None]).clip(1e-2))


def _summarized(drawn: np.ndarray, steps: Steps, model: Model) -> Anomalies:
    """Of `drawn` (groups, fields, cells). What the groups do not agree on is the draws' chance."""

    def agreed(each: np.ndarray, prior_mean: float) -> np.ndarray:
        return shrink(Estimate.of_mean(each), pools, prior_mean=prior_mean).mean

    pools, design = model.pools, model.climatology.design
    of_fields = np.mean(drawn**2, axis=2).ravel()
    seasons = solver(design.of_spread(steps)) @ (of_fields / of_fields.mean())
    drawn = drawn / _sizes(design, seasons, steps).reshape(len(drawn), -1, 1)
    squares = np.mean(drawn**2, axis=1)
    mean, sd = agreed(drawn.mean(axis=1), 0), np.sqrt(agreed(squares, squares.mean()).clip(1e-12))
    scores = np.sort((drawn - drawn.mean(axis=(0, 1))) / np.sqrt(squares.mean(axis=0)), axis=None)
    count = _BINS if model.lattice is None else _BINS_IF_ROUNDED  # a step function needs more
    edges = special.ndtr(np.linspace(-_FARTHEST, _FARTHEST, count + 1))
    bins = [x for x in np.split(scores, (edges * len(scores)).astype(int)) if len(x)]
    nodes, counts = np.array([(x.mean(), len(x)) for x in bins]).T
    return Anomalies(mean, sd, nodes, counts / counts.sum(), design, seasons)
