"""What texture changes, and what it must leave alone."""

import time
import warnings

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

import xtm
from benchmarks.common import FIGURES, fit, heading, log_rain, opened, row, run_parts
from benchmarks.tails import iberian_rain
from xtm.evaluation.texture import features_of

RAIN = {"bounds": (0, None)}
COLUMNS = (
    *("data", "CPU s to fit; a field", "sharpness: plain; textured", "alignment"),
    *("sd of cells ÷ plain", "of the area mean", "dry share: plain; textured"),
    *("lag-one correlation", "distance to training: real; textured"),
)


def in_cells(model, da):
    cells = model._model.cells
    return da.values.reshape(-1, len(cells.source))[:, cells.home].astype(float)


def texture(model, da, real):
    """Sharpness and alignment, as `evaluate` has them, ÷ those of the `real` fields."""
    own = model._model
    raster, real = own.cells.raster(own.frame.positions), in_cells(model, real)
    ours, theirs = (features_of(raster, x, real).mean(0) for x in (in_cells(model, da), real))
    return ours / theirs


def distance(da, train):
    """From a patch of 12 × 12 cells to the nearest training field there, on ranks."""
    ordered = np.sort(train.values[np.isfinite(train.values)])
    found = []
    for top in range(0, train.shape[-2] - 11, 12):
        for left in range(0, train.shape[-1] - 11, 12):
            patches = (x.values[..., top : top + 12, left : left + 12] for x in (da, train))
            ranks = (np.searchsorted(ordered, x).reshape(-1, 144) / len(ordered) for x in patches)
            found.append(cdist(*ranks).min(axis=1).mean() / 12)
    return np.mean(found)


def compared(name, train, real, size, **options):
    start, dim = time.process_time(), () if "time" in options else train.dims[:1]
    model = fit(train, *dim, texture=True, **options)
    middle, how = time.process_time(), {"time": train["time"][:90]} if "time" in options else {}
    drawn = model.sample(size, rng=0, **how)
    each = (time.process_time() - middle) * train[0].size / drawn.size
    both = model.sample(size, rng=0, texture=False, **how), drawn
    plain, ours = (in_cells(model, x) for x in both)

    def pair(statistic, digits=2):
        return "; ".join(f"{statistic(x):.{digits}f}" for x in both)

    def memory(da):
        anomalies = da - da.mean("realization")
        return float(xr.corr(anomalies, anomalies.shift(time=1)))

    row(
        name if model._model.texture else f"{name} (none learned)",
        f"{middle - start:.0f}; {each:.3f}",
        *(pair(lambda x, k=k: texture(model, x, real)[k]) for k in range(2)),
        f"{np.sqrt(ours.var(axis=0).mean() / plain.var(axis=0).mean()):.2f}",
        f"{ours.mean(axis=1).std() / plain.mean(axis=1).std():.2f}",
        pair(lambda x: np.mean(in_cells(model, x) == 0), 3) if "bounds" in options else "",
        pair(memory) if how else "",
        "" if real is train else "; ".join(f"{distance(x, train):.3f}" for x in (real, drawn)),
    )
    return model, both


def fields():
    heading("Fields", *COLUMNS)
    rain = xtm.datasets.cesm_le_americas(log=False)
    model, both = compared("CESM-LE rain, 10 fields", rain[:10], rain[50:], 1000, **RAIN)
    panels = rain[:6].copy(data=np.concatenate([x[:2] for x in (rain[50:], *both)]))
    panels = panels.where(panels > 0).assign_attrs(long_name="precipitation; white is dry")
    figure = panels.tm.plot(col_wrap=6, norm="log", vmin=0.03, vmax=100, cmap="YlGnBu")
    for k, ax in enumerate(figure.axes[:6]):
        ax.set_title(("real", "plain", "texture=True")[k // 2])
    figure.savefig(FIGURES / "fields.png", dpi=80)
    globe = log_rain(xtm.datasets.cesm_le_global())[1:, 20:172]
    compared("global log rain, 9 days", globe, globe, 128)

    real = rain[50:70, :72, :36]
    weights = np.cos(np.radians(real["lat"])).broadcast_like(real[0])
    coarse = (real * weights).coarsen(lat=4, lon=4).sum() / weights.coarsen(lat=4, lon=4).sum()
    coarse.attrs = rain.attrs
    heading("Given 4 × 4 means of rain", "", "sharpness ÷ real", "alignment ÷ real")
    for name, flag in (("plain", False), ("textured", True)):
        given = (model.condition(x, over="cells") for x in coarse)
        drawn = xr.concat([x.sample(1, rng=k, texture=flag) for k, x in enumerate(given)], "field")
        row(name, *(f"{x:.2f}" for x in texture(model, drawn, rain[50:70])))


def runs():
    heading("Runs", *COLUMNS)
    rain, how = iberian_rain(), {"time": "time", "forcing": False}
    compared("E-OBS rain, 10 winters", rain[:902], rain[902:], 50, **how, **RAIN)
    pressure = opened("ncep_slp_*.nc", "slp")
    compared("Atlantic pressure, 5 years", pressure[:1826], pressure[1826:], 50, **how)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(__doc__, fields, runs)
