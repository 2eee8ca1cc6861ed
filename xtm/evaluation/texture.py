"""Do the samples have fronts and bands, as real fields do? It is reported, and has no standing."""

import numpy as np
import xarray as xr
from scipy import ndimage, special

from xtm.model.inputs import Inputs
from xtm.model.model import Model
from xtm.notices import option
from xtm.texture.raster import Raster

_FEATURES = {"sharpness": "sharp", "alignment": "aligned"}
_VALUES, _FIELDS = 1_000_000, (3, 100)  # of the real fields that are measured, and of the drawn
_WINDOW, _FEWEST_PIXELS = 2.0, 100  # the sd of that over which slopes are compared
_FALSE_ALARMS, _NEGLIGIBLE = 0.005, 0.05  # on each side; of a log ratio
_SCORES = np.linspace(-3.5, 3.5, 29)


class TextureTally:
    """It measures nothing unless the cells lie on a grid."""

    def __init__(self, inputs: Inputs) -> None:
        model, values = inputs.model, inputs.values()
        self._raster, self._drawn = model.cells.raster(model.frame.positions), list[np.ndarray]()
        self._most = int(np.clip(_VALUES // len(model.cells.source), *_FIELDS))
        rows = np.linspace(0, len(values) - 1, min(self._most, len(values))).astype(int)
        self._real, self._steps = values[rows], inputs.one_of_each[1][rows]

    def add(self, group: np.ndarray) -> None:
        """(draws, steps, cells). One step of each draw counts."""
        for run in group[: self._most - len(self._drawn)] if self._raster else ():
            self._drawn.append(run[self._steps[len(self._drawn) % len(self._steps)]].copy())

    def variables(self) -> dict[str, xr.DataArray]:
        if self._raster is None or _inside(self._raster).sum() < _FEWEST_PIXELS:
            return {}
        real, drawn = (
            features_of(self._raster, np.array(x), self._real) for x in (self._real, self._drawn)
        )
        if min(len(real), len(drawn)) < 2:
            return {}
        # A few real fields understate their own scatter.
        variance = np.maximum(real.var(axis=0, ddof=1), drawn.var(axis=0, ddof=1)) / len(real)
        error = np.sqrt(variance + drawn.var(axis=0, ddof=1) / len(drawn)) / real.mean(axis=0)
        reach = special.stdtrit(len(real) + len(drawn) - 2, _FALSE_ALARMS) * error
        coords = {"feature": [*_FEATURES]}
        about = {"long_name": "how sharp and how aligned the slopes are, samples ÷ real"}
        allowed = {"long_name": "the range of texture_ratio that chance allows"}
        return {
            "texture_ratio": xr.DataArray(drawn.mean(0) / real.mean(0), coords, attrs=about),
            "texture_ratio_chance": xr.DataArray(
                np.exp(np.outer(reach, [1, -1])), coords | {"limit": ["low", "high"]}, attrs=allowed
            ),
        }


def features_of(raster: Raster, fields: np.ndarray, real: np.ndarray) -> np.ndarray:
    """(fields that are not flat, 2), on the scale that makes the `real` values normal.

    Sharpness is the RMS slope over the mean one. Alignment is the structure tensor's coherence.
    """
    levels, first = np.unique(np.quantile(real, special.ndtr(-_SCORES)), return_index=True)
    images, inside = np.interp(fields, levels, -_SCORES[first])[:, raster.nearest], _inside(raster)
    down, along = (inside * np.gradient(images, axis=k) for k in (1, 2))
    slopes = np.hypot(down, along)[:, inside]
    yy, xx, xy = (raster.blurred(x, _WINDOW) for x in (down**2, along**2, down * along))
    tops = np.sqrt(np.mean(slopes**2, axis=1)), np.hypot(xx - yy, 2 * xy).sum(axis=(1, 2))
    bottoms = slopes.mean(axis=1), (xx + yy).sum(axis=(1, 2))
    varies = bottoms[0] > 0
    return np.transpose(tops)[varies] / np.transpose(bottoms)[varies]


def _inside(raster: Raster) -> np.ndarray:
    return np.asarray(ndimage.binary_erosion(raster.cell >= 0))


def in_words(scores: xr.Dataset, model: Model, name: str | None) -> str | None:
    """A sentence, if the texture is off by more than chance, and enough to matter."""
    if "texture_ratio" not in scores:
        return None
    ratio, (low, high) = scores["texture_ratio"].values, scores["texture_ratio_chance"].values.T
    is_off = ((ratio < low) | (ratio > high)) & (abs(np.log(ratio)) > _NEGLIGIBLE)
    if not is_off.any():
        return None
    each = zip(ratio, _FEATURES.values(), strict=True)
    found = " and ".join(f"{x:.2f} times as {word}" for x, word in each)
    remedy = f"fit with {option('texture', True)}" if model.texture is None else "use real fields"
    return (
        f"The texture{f' of {name}' if name else ''} differs: slopes in the samples are {found} as "
        f"real ones. If the shapes of fronts and bands matter, {remedy}."
    )
