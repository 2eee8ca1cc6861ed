"""Line and bar charts of calibration and training."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure


def _axes(ax: Any) -> Any:
    return plt.subplots(figsize=(5, 3.5), layout="constrained")[1] if ax is None else ax


def calibration(scores: xr.Dataset, ax: Any) -> Figure:
    ax, shares = _axes(ax), scores["rank_histogram"]
    ax.bar(shares["rank"], shares, width=0.92 / shares.size)
    ax.axhline(1 / shares.size, color="k", linestyle="--", label="calibrated")
    coverage, ratio = float(scores["coverage"]), float(scores["spread_ratio"])
    title = f"90% intervals hold {coverage:.0%}; spread ratio {ratio:.2f}"
    ax.set(
        xlabel="rank of held-out values among the samples", ylabel="share", title=title, xlim=(0, 1)
    )
    ax.legend(loc="lower center")
    return ax.get_figure(root=True)


def variogram(scores: xr.Dataset, ax: Any) -> Figure:
    ax, curves = _axes(ax), scores["variogram"]
    for curve, style in zip(curves, ("ko", "C0-"), strict=True):
        ax.loglog(curve["distance"], curve, style, label=curve["source"].item())
    ax.set(
        xlabel=_with_units("distance", curves["distance"]),
        ylabel=_with_units("semivariance", curves),
    )
    ax.legend()
    return ax.get_figure(root=True)


def _with_units(text: str, da: xr.DataArray) -> str:
    return f"{text} [{da.attrs['units']}]" if "units" in da.attrs else text


def training(curve: np.ndarray, ax: Any) -> Figure:
    """Each search has its own data and parameters, so each is shown relative to its own best."""
    ax = _axes(ax)
    for search in np.unique(curve[:, 0]):
        steps = np.flatnonzero(curve[:, 0] == search)
        best = np.minimum.accumulate(curve[steps, 1])
        ax.plot(steps + 1, best - best[-1], ".-")
    ax.set_yscale("symlog", linthresh=1e-5)
    ax.set(
        xlabel="evaluation (a colour for each search)",
        ylabel="loss above the search's best [nats a value]",
    )
    ax.set_ylim(bottom=0)
    return ax.get_figure(root=True)
