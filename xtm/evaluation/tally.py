"""One quantity's scores, gathered as the ensemble is drawn."""

import numpy as np
import xarray as xr

from xtm.evaluation import chance
from xtm.evaluation.basis import Basis
from xtm.evaluation.change import measures_of_change
from xtm.evaluation.comparison import Comparison, Design
from xtm.evaluation.extremes import measures_of_extremes
from xtm.evaluation.measures import measures
from xtm.evaluation.return_levels import return_levels
from xtm.evaluation.runs import measures_of_runs
from xtm.evaluation.scores import ensemble_scores
from xtm.evaluation.texture import TextureTally
from xtm.evaluation.variogram import pairs_of_cells, variogram
from xtm.geometry.space import surface_distance
from xtm.model.inputs import Inputs
from xtm.notices import counted, option
from xtm.seeds import stream
from xtm.system.memory import require_memory

_KEPT_VALUES = 2**24
_BYTES = 16  # of a value that is kept, with its copy


class Tally:
    """Accumulates the scores of `size` draws of one quantity.

    The `quantities` of one evaluation share the memory and the familywise error rate.
    """

    def __init__(self, inputs: Inputs, size: int, quantities: int) -> None:
        self._inputs, self._size, self._quantities = inputs, size, quantities
        steps, cells = len(inputs.one_of_each[0]), inputs.values().shape[1]
        room = max(_KEPT_VALUES // (quantities * size * steps), 30)
        self.scored = np.arange(0, cells, -(-cells // room))
        require_memory(
            _BYTES * quantities * size * steps * len(self.scored),
            f"Evaluating {size:,} samples of {counted(steps, 'step')}",
            f"Give a smaller {option('size')}.",
        )
        self._pairs, self._design = pairs_of_cells(inputs.model.map.ordering), Design.of(inputs)
        self._texture = TextureTally(inputs)
        self._draws, self._sums = list[np.ndarray](), list[np.ndarray]()
        self._mean, self._differences = np.zeros((steps, cells)), np.zeros(len(self._pairs[0]))

    def add(self, group: np.ndarray) -> None:
        """(draws, steps, cells)."""
        self._draws.append(group[..., self.scored])
        self._texture.add(group)
        self._sums.append(self._design.sums(group))
        self._mean += group.sum(axis=0) / self._size
        self._differences += self._squared_differences(group).sum(axis=0) / self._size

    def result(self, basis: Basis, entropy: int) -> tuple[xr.Dataset, list[chance.Finding]]:
        inputs, design, scored = self._inputs, self._design, self.scored
        ensemble, sums = np.concatenate(self._draws), np.concatenate(self._sums)
        self._draws.clear()
        comparison = Comparison.of(design, sums, ensemble, scored)
        extremes = return_levels(design, sums, ensemble, scored, stream(entropy, 0, 1))
        ensemble.sort(axis=0)
        real, step = inputs.values()[:, scored], inputs.one_of_each[1]
        scores = ensemble_scores(ensemble, real, step, stream(entropy), self._units)
        asked = [
            *measures(comparison, basis.in_sample),
            *measures_of_extremes(comparison, basis.in_sample),
            *measures_of_runs(comparison),
            *measures_of_change(comparison, basis.in_sample),
        ]
        generator = stream(entropy, 0, 0)
        found = chance.findings(
            comparison, asked, basis.training_inflation, generator, self._quantities
        )
        judged = {name: v for finding in found for name, v in finding.variables().items()}
        judged |= self._texture.variables()
        return scores.assign({"variogram": self._variogram(), **judged, **extremes}), found

    @property
    def _units(self) -> str | None:
        return self._inputs.model.frame.attrs.get("units")

    def _squared_differences(self, fields: np.ndarray) -> np.ndarray:
        first, second = self._pairs
        return ((fields[..., first] - fields[..., second]) ** 2).mean(axis=-2)

    def _variogram(self) -> xr.DataArray:
        """The variogram of departures from the model's mean, which would otherwise dominate it."""
        inputs, size = self._inputs, self._size
        drawn = (self._differences - self._squared_differences(self._mean)) * size / (size - 1)
        real = self._squared_differences(inputs.values() - self._mean[inputs.one_of_each[1]])
        distance = surface_distance(*(inputs.model.cells.points[cells] for cells in self._pairs))
        planar = inputs.model.frame.positions.planar
        return variogram(distance, np.stack([real, drawn]) / 2, planar, self._units)
