"""The experiments of Chakraborty and Katzfuss, with all four methods, over random splits."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import xtm
from benchmarks.common import FIGURES, fit, heading, row, standardized_americas
from benchmarks.skill import METHODS
from xtm.transport.published.kernel import active_neighbors

SIZES = (1, 2, 5, 10, 20, 50, 80)
HELD_OUT, CONDITIONED = 18, 3


def trials(splits):
    plane = {"xy": ("x", "y")}
    sources = {
        "LR900": (xtm.datasets.lr900(rng=0), plane),
        "NR900": (xtm.datasets.nr900(rng=0), plane),
        "CESM-LE": (standardized_americas(), {}),
    }
    for name, (da, where) in sources.items():
        first = da.tm.ordering(**where) < 100
        for split in range(splits):
            shuffled = da[np.random.default_rng(split).permutation(len(da))]
            for n in SIZES:
                for method in METHODS:
                    model = fit(shuffled[:n], standardize=False, method=method, **where)
                    yield {
                        "data": name,
                        "n": n,
                        "method": method,
                        **measure(model, shuffled[-HELD_OUT:], None if where else first),
                    }


def measure(model, test, seen):
    result = {"log score": float(model.log_prob(test).mean())}
    if "theta_q" in model.parameters and "c_d" in model.parameters:
        result |= {
            "c_d": model.parameters["c_d"],
            "m′": active_neighbors(model.parameters["theta_q"], 30),
        }
    if seen is not None:
        means = (
            model.condition(f.where(seen)).sample(50, rng=0).mean("realization") - f
            for f in test[:CONDITIONED]
        )
        result["conditional RMSE"] = np.sqrt(
            np.mean([(error.where(~seen) ** 2).mean() for error in means])
        )
    return result


def curves(ax, results, value, by, title):
    for label, part in results.groupby(by, sort=False):
        spread = part.groupby("n")[value].agg(["median", "min", "max"])
        ax.plot(spread.index, spread["median"], "o-", markersize=3, label=label)
        ax.fill_between(spread.index, spread["min"], spread["max"], alpha=0.15)
    ax.set(xscale="log", xlabel="training fields", ylabel=value, title=title)
    ax.set_xticks(SIZES, map(str, SIZES))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=3)
    results = pd.DataFrame(trials(parser.parse_args().splits))
    figure, axes = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
    for ax, (name, part) in zip(axes[0], results.groupby("data", sort=False), strict=True):
        curves(ax, part, "log score", "method", name)
        medians = part.groupby(["method", "n"])["log score"].median()
        ax.set_ylim(medians.min() - 0.1 * np.ptp(medians), medians.max() + 0.1 * np.ptp(medians))
    curves(
        axes[1, 0],
        results[results["data"] == "CESM-LE"],
        "conditional RMSE",
        "method",
        "CESM-LE, from the first 100 cells",
    )
    shrink = results[results["method"] == "shrink"]
    for ax, value in zip(axes[1, 1:], ("c_d", "m′"), strict=True):
        curves(ax, shrink, value, "data", f"{value} of shrink")
    axes[1, 1].set_yscale("log")
    axes[0, 0].legend()
    axes[1, 1].legend()
    figure.savefig(FIGURES / "paper.png", dpi=80)
    for value, digits, part in (
        ("log score", 0, results),
        ("conditional RMSE", 3, results),
        ("c_d", 2, shrink),
        ("m′", 0, shrink),
    ):
        heading(f"Median {value}", "data", "method", *(f"n = {n}" for n in SIZES))
        for key, medians in part.pivot_table(
            value, ["data", "method"], "n", "median", sort=False
        ).iterrows():
            row(*key, *(f"{x:.{digits}f}" for x in medians))


if __name__ == "__main__":
    main()
