"""Charts of real and emulated runs through time."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from xtm.plot.diagnostics import INTERVAL, one_axes

_MOST_SEGMENTS, _SHORTEST_SEGMENT, _SPARSE = 10, 8, 0.2  # the last is a share of the time


def plume(
    times: np.ndarray,
    starts: np.ndarray,
    real: np.ndarray,
    drawn: np.ndarray,
    labels: tuple[str, str],
    ax: Any,
) -> Figure:
    """`real` is (runs, steps) and `drawn` (scenarios, draws, steps). Lines break at `starts`.

    A few segments of a long record are put side by side.
    """
    ax = plt.subplots(figsize=(9, 3.8), layout="constrained")[1] if ax is None else ax
    firsts, covered = np.flatnonzero(starts), np.diff(times)[~starts[1:]].sum()
    are_long = (np.diff(firsts, append=len(times)) >= _SHORTEST_SEGMENT).all()
    if is_cut := are_long and len(firsts) <= _MOST_SEGMENTS and covered < _SPARSE * np.ptp(times):
        names = [f"{time // 1:g}" for time in times[firsts]]
        times = np.arange(len(times)) + starts.cumsum()
    breaks = np.flatnonzero(starts)[1:] if not starts.all() else np.empty(0, int)
    width = float(np.clip(250 / len(times), 0.25, 0.8))  # so that many steps hide no band
    times, real, drawn = (
        np.insert(x.astype(float), breaks, np.nan, axis=-1) for x in (times, real, drawn)
    )
    for k, draws in enumerate(drawn):
        bands, unlisted = np.quantile(draws, [0.05, 0.95, 0.25, 0.75], axis=0), "_" * (k > 0)
        for (low, high), alpha, share in ((bands[:2], 0.2, "90%"), (bands[2:], 0.3, "50%")):
            label = f"{unlisted}{share} of samples"
            ax.fill_between(times, low, high, color=f"C{k}", alpha=alpha, lw=0, label=label)
        ax.plot(times, draws[0], f"C{k}", linewidth=0.75 * width, label=f"{unlisted}one sample")
    ax.plot(times, real.T, "k", linewidth=width)[0].set_label("real")
    ax.set(xlabel=labels[0], ylabel=labels[1], xlim=(np.nanmin(times), np.nanmax(times)))
    ax.ticklabel_format(useOffset=False)
    ax.xaxis.get_major_locator().set_params(integer=True)
    if is_cut:
        ax.set_xticks(times[firsts + np.arange(len(firsts))], names)
        ax.set_xlabel(f"segments, by the {labels[0]} of their start")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    return ax.get_figure(root=True)


def forced(
    times: np.ndarray, paths: dict[str, np.ndarray], labels: tuple[str, str], ax: Any
) -> Figure:
    """By name, each path's response and the two ends of its interval: (3, steps)."""
    ax = plt.subplots(figsize=(7, 3.8), layout="constrained")[1] if ax is None else ax
    for k, (name, (value, low, high)) in enumerate(paths.items()):
        ax.plot(times, value, f"C{k}", marker="o" * (len(times) == 1), label=name)
        ax.fill_between(times, low, high, color=f"C{k}", alpha=0.25, label="_" * k + INTERVAL)
    ax.set(xlabel=labels[0], ylabel=textwrap.fill(labels[1], 40))
    ax.ticklabel_format(useOffset=False)
    ax.legend(fontsize="small")
    return ax.get_figure(root=True)


def hovmoller(
    places: np.ndarray, both: list[np.ndarray], labels: tuple[str, str, str], ax: Any
) -> Figure:
    """Real and emulated anomalies (steps, places), with time running down."""
    if ax is None:
        ax = plt.subplots(1, 2, figsize=(9, 6), sharey=True, layout="constrained")[1]
    if len(axes := np.ravel(ax)) != 2:
        raise ValueError("This view has 2 panels; give ax= as many axes.")
    limit, count = float(np.quantile(np.abs(both), 0.99)) or 1.0, len(both[0])
    for each, values, title in zip(axes, both, ("real", "emulated"), strict=True):
        mesh = each.pcolormesh(
            places, np.arange(count), values, cmap="RdBu_r", vmin=-limit, vmax=limit
        )
        each.set(xlabel=labels[0], ylim=(count - 0.5, -0.5), title=title)
    axes[0].set_ylabel(labels[1])
    axes[0].figure.colorbar(mesh, ax=list(axes), label=labels[2], extend="both", shrink=0.8)
    return axes[0].get_figure(root=True)


def spectrum(
    periods: np.ndarray, real: np.ndarray, drawn: np.ndarray, labels: tuple[str, str], ax: Any
) -> Figure:
    """`drawn` is (sets of as many samples, periods)."""
    ax, (low, high) = one_axes(ax), np.quantile(drawn, [0.05, 0.95], axis=0)
    ax.fill_between(periods, low, high, color="C0", alpha=0.25, lw=0, label="90% of such records")
    ax.loglog(periods, drawn.mean(axis=0), "C0", label="emulated")
    ax.loglog(periods, real, "k.-", linewidth=0.8, label="real")
    ax.set(xlabel=labels[0], ylabel=textwrap.fill(labels[1], 36))
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    ax.legend(fontsize="small")
    return ax.get_figure(root=True)
