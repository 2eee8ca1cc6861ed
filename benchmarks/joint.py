"""Several variables and levels: their correlations, scores, compound events and cost."""

import multiprocessing
import re
from pathlib import Path

import numpy as np
import xarray as xr

import xtm
from benchmarks.common import coverage, fit, heading, median_time, opened, row, run_parts, timed
from benchmarks.whole import gaps
from xtm.evaluation.regions import Regions

SPLITS = 4


def as_fields(dim, **variables):
    ds = xr.Dataset(variables).drop_vars(dim, errors="ignore").rename({dim: "field"})
    whole = ds.to_dataarray().notnull()
    kept = whole.any([d for d in whole.dims if d not in ("field", "variable")]).all("variable")
    return ds.isel(field=kept.values).where(
        whole.isel(field=kept.values).all(["field", "variable"])
    )


def united_states():
    tas, pr = (opened("maurer_us_annual.nc", x)[:, ::2, ::2] for x in ("meantemp", "totalpr"))
    return as_fields("time", tas=tas, pr=pr)


def iberia():
    return as_fields("time", **{x: opened("eobs_iberia_winters.nc", x) for x in ("tas", "pr")})


def forecasts():
    ds = xr.Dataset({x: opened("ecmwf_members_levels.nc", x)[..., 1:-1:2, ::2] for x in "zt"})
    ds = (ds - ds.mean("number")).stack(field=["time", "number"], create_index=False)
    return ds.reset_coords(drop=True).rename(isobaricInhPa="level").transpose("field", ...)


def storm():
    return as_fields("timestep", **{x: opened(f"{x.upper()}storm.cdf", x) for x in "puv"})


def thickness(ds):
    return ds["z"].diff("level").squeeze(drop=True), ds["t"].sum("level")


CASES = {
    "US years": (united_states, 10, {}, {"temperature, rain": lambda x: (x.tas, x.pr)}),
    "Iberian days": (
        iberia,
        30,
        {"bounds": {"pr": (0, None)}},
        {"temperature, rain": lambda x: (x.tas, x.pr)},
    ),
    "ECMWF members": (
        forecasts,
        10,
        {"levels": "level"},
        {
            "height at two levels": lambda x: (x.z.isel(level=k, drop=True) for k in (0, 1)),
            "thickness, temperature": thickness,
        },
    ),
    "a storm": (
        storm,
        20,
        {},
        {
            "u, northward fall of pressure": lambda x: (x.u, -x.p.differentiate("lat")),
            "v, eastward rise of pressure": lambda x: (x.v, x.p.differentiate("lon")),
        },
    ),
}


def splits(ds, n):
    for seed in range(10, 10 + SPLITS):
        order = np.random.default_rng(seed).permutation(ds.sizes["field"])
        yield ds.isel(field=order[:n]), ds.isel(field=order[n:])


def correlations():
    heading(
        "Correlations",
        "data",
        "n",
        "pair",
        "true mean",
        "the samples'",
        "the members' error",
        "the samples'",
    )
    for title, (load, n, options, pairs) in CASES.items():
        found = []
        for train, rest in splits(load(), n):
            drawn = fit(train, "field", **options).sample(600, rng=0, dim="field")
            maps = [
                [xr.corr(*pair(x), "field") for x in (rest, drawn, train)]
                for pair in pairs.values()
            ]
            found.append(
                [
                    [
                        true.mean(),
                        ours.mean(),
                        *(np.sqrt(((x - true) ** 2).mean()) for x in (members, ours)),
                    ]
                    for true, ours, members in maps
                ]
            )
        for name, means in zip(pairs, np.mean(found, axis=0), strict=True):
            row(title, n, name, *(f"{x:.2f}" for x in means))


def quantities(ds):
    return [
        da
        for name in ds
        for da in (ds[name].transpose("level", ...) if "level" in ds.dims else [ds[name]])
    ]


def judged(drawn, real, model):
    """Coverage, the whole-field error, and the sd of area means ÷ the real one."""
    regions, home = Regions.of(model._model), model._model.cells.home
    ours, theirs = (x.values.reshape(len(x), -1)[:, home] for x in (drawn, real))
    found = gaps(ours[:, regions.probes], theirs[:, regions.probes], regions)
    error = np.sqrt(np.mean([np.mean(kind**2) for kind in found]))
    return coverage(ours[:, None], theirs), error, np.exp(np.mean([x.mean() for x in found[:4]]))


def alone():
    columns = (
        "score a value",
        "coverage of each",
        "its whole-field error",
        "sd of area means ÷ real",
    )
    heading("Jointly, and each alone", "data", "fitted", *columns)
    for title, (load, n, options, _) in CASES.items():
        scores, measures, bounds = [], [], options.get("bounds", {})
        for train, rest in splits(load(), n):
            model, real = fit(train, "field", **options), quantities(rest)
            apart = [fit(da, "field", bounds=bounds.get(da.name)) for da in quantities(train)]
            drawn = quantities(model.sample(600, rng=0)), [x.sample(600, rng=0) for x in apart]
            measures.append([[*map(judged, own, real, apart)] for own in drawn])
            if not bounds:
                separate = sum(x.log_prob(da).mean() for x, da in zip(apart, real, strict=True))
                count = sum(int(da[0].count()) for da in real)
                scores.append([model.log_prob(rest).mean() / count, separate / count])
        for k, how in enumerate(("jointly", "apart")):
            each = (", ".join(f"{x:.2f}" for x in own) for own in np.mean(measures, axis=0)[k].T)
            row(title, how, f"{np.mean(scores, axis=0)[k]:.3f}" if scores else "", *each)


def compound():
    def share(ds, limits):
        cold, wet = ds["tas"] < limits["tas"][0], ds["pr"] > limits["pr"][1]
        return float((cold & wet).where(ds["tas"].notnull()).mean())

    ds, options = iberia(), {"bounds": {"pr": (0, None)}}
    limits = ds.quantile([0.25, 0.75], "field", skipna=False)
    heading("Cold and wet", "record", "share of days")
    row("real", f"{share(ds, limits):.4f}")
    drawn = fit(ds, "field", **options).sample(20_000, rng=0)
    row("emulated from all days", f"{share(drawn, limits):.4f}")
    apart = ds.assign(pr=ds["pr"].roll(field=500))
    row("if they were independent", f"{share(apart, limits):.4f}")
    for n in (30, 200):
        found = [(fit(x, "field", **options).sample(10_000, rng=0), x) for x, _ in splits(ds, n)]
        for name, each in zip(
            ("emulated from", "the members,"), zip(*found, strict=True), strict=True
        ):
            shares = [share(x, limits) for x in each]
            row(
                f"{name} {n} days",
                f"{np.mean(shares):.4f} ({min(shares):.4f} to {max(shares):.4f})",
            )


def conditioning():
    heading(
        "One given another",
        "observed",
        "drawn",
        "RMSE",
        "regression in the cell",
        "coverage",
    )
    for observed, wanted in (("p", "uv"), ("uv", "p"), ("u", "v")):
        found = []
        for train, rest in splits(storm(), 20):
            model, rest = fit(train, "field"), rest.isel(field=slice(10))
            each = (model.condition(rest[[*observed]].isel(field=k)) for k in range(10))
            drawn = xr.concat([given.sample(100, rng=0) for given in each], "field")
            for name in wanted:
                real, mean = rest[name], train.mean("field")
                x, new = (
                    (d - mean)[[*observed]].to_dataarray().fillna(0).values for d in (train, rest)
                )
                gram = np.einsum("af...,bf...->...ab", x, x) + 1e-9 * np.eye(len(x))
                moments = np.einsum("af...,f...->...a", x, (train - mean)[name].values)
                slopes = np.linalg.solve(gram, moments[..., None])[..., 0]
                guesses = (
                    drawn[name].mean("realization"),
                    mean[name] + real.copy(data=np.einsum("...a,af...->f...", slopes, new)),
                    mean[name],
                )
                ours, theirs, plain = (float(np.sqrt(((x - real) ** 2).mean())) for x in guesses)
                there = real[0].notnull().values
                share = coverage(
                    drawn[name].values.swapaxes(0, 1)[:, :, there], real.values[:, there]
                )
                found.append([ours / plain, theirs / plain, share])
        row(", ".join(observed), ", ".join(wanted), *(f"{x:.2f}" for x in np.mean(found, axis=0)))


def growth(ds, warming):
    """Of the peak resident memory, on Linux, once a corner of `warming` has loaded the code."""

    def peak():
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    fit(warming[["v0", "v1"]].isel(lat=slice(8), lon=slice(8))).sample(1, rng=0)
    before = peak()
    fit(ds).sample(200, rng=0)
    return peak() - before


def cost():
    """Ten fields of 2,738 cells. Each variable is a blend of two that it shares with others."""
    pool = xtm.datasets.cesm_le_americas()[:90].drop_vars("replicate")
    parts = [pool[k::9] for k in range(9)]
    variables = {f"v{k}": parts[k % 9] + parts[(k + 1) % 9] * (1 + k / 10) for k in range(10)}
    heading("Cost ÷ that of the variables alone", "variables", "fit", "draw 200", "memory")

    def measured(ds):
        seconds, model = timed(lambda: fit(ds))
        times = [seconds, median_time(lambda: model.sample(200, rng=0))]
        with multiprocessing.get_context("spawn").Pool(1) as fresh:
            return np.array([*times, fresh.apply(growth, [ds, xr.Dataset(variables)])])

    measured(variables["v0"])
    each = [measured(da) for da in variables.values()]
    for k in (2, 10):
        ratios = measured(xr.Dataset(dict([*variables.items()][:k]))) / np.sum(each[:k], axis=0)
        row(k, *(f"{x:.2f}" for x in ratios))


if __name__ == "__main__":
    run_parts(__doc__, correlations, alone, compound, conditioning, cost)
