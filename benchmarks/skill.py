"""Held-out scores, realism and calibration, with default settings."""

import numpy as np
from scipy import stats

import xtm
from benchmarks.common import (
    coverage,
    fit,
    heading,
    log_rain,
    opened,
    row,
    run_parts,
    standardized_americas,
    temperature_members,
)

METHODS = ("adaptive", "shrink", "simple", "gaussian")


def realism(fields):
    rms = np.sqrt((fields**2).mean(axis=(1, 2)))
    steps = np.concatenate([np.diff(fields, axis=axis).ravel() for axis in (1, 2)])
    figures = fields.std(), np.quantile(abs(fields), 0.999), rms.std() / rms.mean(), steps.std()
    return [f"{x:.{digits}f}" for x, digits in zip(figures, (2, 1, 2, 3), strict=True)]


def papers_protocol():
    z = standardized_americas()
    heading(
        "The paper's protocol", "n", "method", "score", "sd", "99.9%", "RMS variation", "adjacent"
    )
    row("", "the 98 fields", "", *realism(z.values))
    for n in (1, 10, 50):
        for method in METHODS:
            model = fit(z[:n], "replicate", standardize=False, method=method)
            score = float(model.log_prob(z[80:]).mean())
            row(n, method, f"{score:.0f}", *realism(model.sample(400, rng=0).values))


def users_protocol():
    americas, europe = xtm.datasets.cesm_le_americas(), opened("canesm2_le_*.nc", "tasmax")
    columns = "score a cell", "of a t in each cell", "coverage", "farthest of 1,000, in sd"
    heading("The user's protocol", "data", "n", *columns)
    for name, da, held_out, sizes in (
        ("CESM-LE", americas, 80, (2, 3, 10)),
        ("CanESM2", europe, 30, (3, 10)),
    ):
        for n in sizes:
            test, found = da[held_out:], []
            for start in (0, 10, 20):
                model = fit(da[start : start + n])
                samples = model.sample(1000, rng=0).values
                score = float(model.log_prob(test).mean()) / da[0].size
                farthest = np.max(abs(samples - da.values.mean(axis=0)) / da.values.std(axis=0))
                train = da.values[start : start + n]
                scale = train.std(axis=0, ddof=1).clip(1e-3) * np.sqrt(1 + 1 / n)
                simple = stats.t.logpdf(test.values, n - 1, train.mean(axis=0), scale).mean()
                found.append([score, simple, coverage(samples[:400], test.values), farthest])
            score, simple, covered, farthest = np.mean(found, axis=0)
            row(name, n, f"{score:.3f}", f"{simple:.3f}", f"{covered:.3f}", f"{farthest:.1f}")


def simulations():
    heading("The paper's simulations", "data", "n", *METHODS)
    for name, sizes in (("LR900", (1, 10)), ("NR900", (10, 50))):
        da = opened(f"{name}.nc", "field")
        for n in sizes:
            models = (fit(da[:n], standardize=False, xy=("x", "y"), method=m) for m in METHODS)
            row(name, n, *(f"{float(m.log_prob(da[200:220]).mean()):.1f}" for m in models))


def conditional_skill(model, fields, seen, size=50):
    """RMSE of the mean of `size` draws, and coverage, at the hidden cells."""
    errors, inside = [], []
    for k, field in enumerate(fields):
        draws = model.condition(field.where(seen)).sample(400, rng=k).values[:, ~seen]
        errors.append(np.mean((draws[:size].mean(axis=0) - field.values[~seen]) ** 2))
        inside.append(coverage(draws, field.values[~seen]))
    return np.sqrt(np.mean(errors)), np.mean(inside)


def conditioning():
    z = standardized_americas()
    shape = z[0].shape
    hole = np.zeros(shape, dtype=bool)
    hole[30:44, 12:26] = True
    cases = {
        "the first 100 of the order": z.tm.ordering().values < 100,
        **{
            f"100 at random, set {k + 1}": np.random.default_rng(k)
            .permutation(hole.size)
            .reshape(shape)
            < 100
            for k in range(3)
        },
        "all but a 14 × 14 box": ~hole,
    }
    models = [fit(z[:10], standardize=False, method=method) for method in METHODS[:2]]
    heading(
        "Conditioning", "observed cells", "adaptive: RMSE", "coverage", "shrink: RMSE", "coverage"
    )
    for name, seen in cases.items():
        row(name, *(f"{x:.3f}" for m in models for x in conditional_skill(m, z[80:86], seen)))


def global_grids(seed=0):
    heading(
        "Global grids, 5 fields",
        "data",
        "adaptive",
        "shrink",
        "sd of samples ÷ data's, by 30° band from the south",
    )
    for name, da in (
        ("TREFHT", temperature_members()[0]),
        ("log PRECT", log_rain(xtm.datasets.cesm_le_global())),
    ):
        picked = np.random.default_rng(seed).permutation(len(da))
        train, test = da[picked[:5]], da[picked[5:25]]
        models = [fit(train, method=method) for method in METHODS[:2]]
        variances = models[0].sample(100, rng=0).var("realization"), da.var("time", ddof=1)
        ours, theirs = (
            v.groupby_bins("lat", np.linspace(-90.01, 90.01, 7)).mean(...) for v in variances
        )
        scores = (f"{float(m.log_prob(test).mean()) / da[0].size:.3f}" for m in models)
        row(name, *scores, ", ".join(f"{x:.2f}" for x in np.sqrt(ours / theirs).values))


def many_fields():
    members = temperature_members()
    pooled = members[0].drop_vars("time").isel(time=np.zeros(440, dtype=int))
    pooled = pooled.copy(data=np.concatenate(members))
    snow = log_rain(opened("prsn_day_*.nc", "prsn")).drop_vars("time")
    heading(
        "Many fields: score a cell",
        "data",
        "method",
        "from 100 fields",
        "from all but the held-out",
    )
    for name, da in (("TREFHT, 440 × 8,192", pooled), ("log snowfall, 7,300 × 30", snow)):
        da = da[np.random.default_rng(0).permutation(len(da))]
        held_out = len(da) // 20
        for method in METHODS[:2]:
            models = (fit(train, method=method) for train in (da[:100], da[:-held_out]))
            row(
                name,
                method,
                *(f"{float(m.log_prob(da[-held_out:]).mean()) / da[0].size:.3f}" for m in models),
            )


if __name__ == "__main__":
    run_parts(
        __doc__,
        papers_protocol,
        users_protocol,
        simulations,
        conditioning,
        global_grids,
        many_fields,
    )
