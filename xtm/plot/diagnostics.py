"""Line and bar charts of calibration, area means and training."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

INTERVAL = "90% interval"
_EXTENTS = {"cell": "single cells", "region": "regions of 1/16", "map": "the map's mean"}


def one_axes(ax: Any) -> Any:
    return plt.subplots(figsize=(5, 3.5), layout="constrained")[1] if ax is None else ax


def calibration(scores: xr.Dataset, ax: Any) -> Figure:
    ax, shares = one_axes(ax), scores["rank_histogram"]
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
    ax, curves = one_axes(ax), scores["variogram"]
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
    ax = one_axes(ax)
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


def ratios(scores: xr.Dataset, ax: Any) -> None:
    """The sd of area means and of leading modes, each within the range that chance allows."""
    names = [f"1/{1 / share:g}" if share < 1 else "map" for share in scores["share"].values]
    names += [f"EOF {mode}" for mode in (scores["mode"].values if "mode" in scores.coords else ())]
    value, limits = (
        np.concatenate(
            [scores[x + end].values for x in ("area_ratio", "mode_ratio") if x in scores]
        )
        for end in ("", "_chance")
    )
    low, high = limits.clip(0.1, 10).T
    ax.bar(names, high - low, bottom=low, width=0.6, color="0.85", label="chance allows")
    inside = (limits[:, 0] <= value) & (value <= limits[:, 1])
    ax.scatter(names, value.clip(0.26, 3.85), c=np.where(inside, "k", "C3"), zorder=3)
    ax.axhline(1, color="k", linewidth=0.6)
    ax.set(yscale="log", ylim=(0.25, 4), ylabel="samples ÷ real")
    ax.set_yticks([0.25, 0.5, 1, 2, 4], labels=["0.25", "0.5", "1", "2", "4"])
    ax.minorticks_off()
    ax.set_title("sd of area means and of leading patterns", fontsize="medium")
    ax.legend(loc="lower left", fontsize="small")


def quantiles(real: np.ndarray, drawn: np.ndarray, names: list[str], label: str, ax: Any) -> None:
    """A Q–Q plot of each column."""
    count = min(len(real), 200)
    levels = (np.arange(count) + 0.5) / count
    for ours, theirs, name in zip(drawn.T, real.T, names, strict=True):
        pair = (np.quantile(x, levels, method="hazen") for x in (ours, theirs))
        ax.plot(*pair, "o", markersize=4 if count < 40 else 2.5, label=name)
    ax.axline((0, 0), slope=1, color="k", linewidth=0.6)
    ax.set(xlabel=f"emulated {label}", ylabel=f"real {label}")
    ax.set_title("quantiles of area means", fontsize="medium")
    ax.legend(fontsize="small")


def return_levels(
    scores: xr.Dataset, tails: list[str], label: str, ax: Any, band: xr.DataArray | None = None
) -> Figure:
    """A panel for each extent. The `band` has the two ends of the emulated levels' interval."""
    if ax is None:
        ax = plt.subplots(1, len(_EXTENTS), figsize=(11, 3.3), layout="constrained")[1]
    if len(axes := np.ravel(ax)) != len(_EXTENTS):
        raise ValueError(f"This view has {len(_EXTENTS)} panels; give ax= as many axes.")
    periods = scores["return_period"]
    for each, (extent, title) in zip(axes, _EXTENTS.items(), strict=True):
        for tail in tails:
            here = scores.sel(tail=tail, extent=extent)
            (real, drawn), (low, high) = here["return_level"], here["return_level_chance"].T
            each.fill_between(periods, low, high, color="0.85", label="90% of such records")
            if band is not None:
                ends = band.sel(tail=tail, extent=extent)
                each.fill_between(periods, *ends, color="C0", alpha=0.25, lw=0, label=INTERVAL)
            each.plot(periods, drawn, "C0.-", label="emulated")
            each.plot(periods, real, "ko", markersize=4, label="real")
        each.set(xscale="log", xlabel=f"return period [{periods.long_name}]")
        ticks = periods.values if len(periods) < 8 else periods.values[2::3]
        each.set_xticks(ticks, labels=[f"{period:,}" for period in ticks])
        each.minorticks_off()
        each.set_title(f"return levels of {title}", fontsize="medium")
    axes[0].set_ylabel(textwrap.fill(label, 28))
    listed = (x[: len(x) // len(tails)] for x in axes[0].get_legend_handles_labels())
    axes[0].legend(*listed, fontsize="small")
    return axes[0].get_figure(root=True)
