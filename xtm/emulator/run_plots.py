"""Pictures of real runs beside emulated ones: plumes, Hovmöller diagrams and spectra."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

from xtm.evaluation.evaluate import require_samples
from xtm.labels.time.clock import Runs
from xtm.layers.contract import inverse
from xtm.model.inputs import Inputs
from xtm.model.model import Model
from xtm.model.sampler import Sampler
from xtm.plot import series
from xtm.plot.maps import quantity
from xtm.seeds import stream

_SHORTEST_SEGMENT, _WINDOWS, _BANDS = 8, 4, 40
_RESAMPLES = 200


@dataclass(frozen=True)
class RunPlots:
    """Plots of the mean over a region. `weights` (cells,) sum to 1, and are 0 outside it."""

    inputs: Inputs
    runs: Runs
    weights: np.ndarray
    entropy: int

    @classmethod
    def of(cls, inputs: Inputs, inside: np.ndarray, entropy: int) -> "RunPlots":
        """`inside` masks the grid's cells."""
        assert inputs.period is not None
        return cls(inputs, inputs.period.runs, weights_in(inputs.model, inside), entropy)

    def plume(self, size: int, ax: Any) -> Figure:
        inputs, runs, drawn = self.inputs, self.runs, self._drawn_means(size)
        assert inputs.period is not None
        (steps, step), scenario = inputs.one_of_each, inputs.period.scenario
        real = np.full((runs.run[-1] + 1, len(runs.axis)), np.nan)
        real[runs.run, runs.step] = inputs.values() @ self.weights
        emulated = np.full((scenario.max() + 1, size, len(runs.axis)), np.nan)
        emulated[scenario, :, runs.step] = drawn.T[step]
        follows = np.bincount(runs.step, steps.history[step] > 0, len(runs.axis))
        labels = "year" if runs.axis.dated else str(runs.axis.dim), f"area mean of {self._label}"
        return series.plume(runs.axis.times, follows == 0, real, emulated, labels, ax)

    def hovmoller(self, count: int, along: int, ax: Any) -> Figure:
        """The start of the longest segment, along the first or the second of the map's axes."""
        inputs, model = self.inputs, self.inputs.model
        start = (last := int(inputs.steps.history.argmax())) - self._longest_segment("diagram") + 1
        rows = np.arange(start, min(start + count, last + 1))
        steps, inside = inputs.steps[rows], self.weights > 0
        drawn = next(Sampler(model, steps).groups(self.entropy, 1))[0]
        median = inverse(model.margins, np.zeros(drawn.shape), steps)
        positions = model.frame.positions
        places = (positions.x, positions.y)[along].values.ravel()[model.cells.home][inside]
        name = (("longitude", "latitude"), ("x", "y"))[positions.planar][along]
        centers, band = _bands(_unwrapped(places) if name == "longitude" else places)
        weights = np.zeros((len(inside), len(centers)))
        weights[inside, band] = self.weights[inside] / np.bincount(band, self.weights[inside])[band]
        both = [(fields - median) @ weights for fields in (inputs.values()[rows], drawn)]
        assert model.timeline is not None
        first = self.runs.axis.label(self.runs.step[start])
        when = f"steps of {model.timeline.step_in_words} from {first}"
        return series.hovmoller(centers, both, (name, when, f"anomaly of {self._label}"), ax)

    def spectrum(self, size: int, ax: Any) -> Figure:
        """Welch's estimate of the power spectrum, from windows that span no gap."""
        inputs, drawn = self.inputs, self._drawn_means(size)
        history, step = inputs.steps.history, inputs.one_of_each[1]
        length = min(
            self._longest_segment("spectrum"), max(len(step) // _WINDOWS, _SHORTEST_SEGMENT)
        )
        after = history - length + 1
        ends = np.flatnonzero((after >= 0) & (after % (length // 2) == 0))
        windows = ends[:, None] + np.arange(1 - length, 1)
        frequencies = np.fft.rfftfreq(length)[1:]
        band = np.log(frequencies * length) / np.log(length / 2) * _BANDS
        band = np.unique(band.astype(int), return_inverse=True)[1]
        mean = drawn.mean(axis=0)

        def banded(values: np.ndarray) -> np.ndarray:
            return np.bincount(band, values) / np.bincount(band)

        def power(means: np.ndarray) -> np.ndarray:
            found = signal.periodogram((means - mean[step])[windows], window="hann")[1]
            return banded(found.mean(axis=0)[1:])

        picks = stream(self.entropy, 0, 2).integers(size, size=(_RESAMPLES, inputs.run[-1] + 1))
        emulated = np.array([power(drawn[pick[inputs.run], step]) for pick in picks])
        assert inputs.model.timeline is not None
        period = f"period [steps of {inputs.model.timeline.step_in_words}]"
        real = power(inputs.values() @ self.weights)
        labels = period, f"power of the area mean, in squared units of {self._label}"
        return series.spectrum(1 / banded(frequencies), real, emulated, labels, ax)

    @property
    def _label(self) -> str:
        return quantity(self.inputs.model.frame.name, self.inputs.model.frame.attrs)

    def _drawn_means(self, size: int) -> np.ndarray:
        """(size, steps), over one run of each scenario."""
        require_samples(size)
        groups = Sampler(self.inputs.model, self.inputs.one_of_each[0]).groups(self.entropy, size)
        return np.concatenate([group @ self.weights for group in groups])

    def _longest_segment(self, what: str) -> int:
        if (length := int(self.inputs.steps.history.max()) + 1) < _SHORTEST_SEGMENT:
            raise ValueError(
                f"This {what} needs {_SHORTEST_SEGMENT} steps in a row, but the longest segment "
                f"has {length}. Give longer runs, or use model.plot.plume."
            )
        return length


def weights_in(model: Model, inside: np.ndarray) -> np.ndarray:
    """(cells,), of the area mean over the grid's cells that are `inside`."""
    weights = model.cells.areas * inside[model.cells.home]
    if not weights.any():
        raise ValueError("The region holds no modelled cell. Widen it, or check its limits.")
    return weights / weights.sum()


def _unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """Rising eastward from the widest gap, unless they already do."""
    distinct = np.unique(longitudes % 360)
    gaps = np.diff(distinct, append=distinct[0] + 360)
    if 360 - np.ptp(longitudes) > 0.99 * gaps.max():
        return longitudes
    west = distinct[(gaps.argmax() + 1) % len(distinct)]
    return west - 360 * (west > 180) + (longitudes % 360 - west) % 360


def _bands(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their centres, and the band of each place: a grid's own columns, or else even ones."""
    centers, band = np.unique(places, return_inverse=True)
    if len(centers) > max(len(places) // 2, 2 * _BANDS) or len(centers) > 40 * _BANDS:
        edges = np.linspace(places.min(), places.max(), int(len(places) ** 0.5))[1:-1]
        band = np.unique(np.digitize(places, edges), return_inverse=True)[1]
    return np.bincount(band, places) / np.bincount(band), band
