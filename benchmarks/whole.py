"""What a scientist gains over the members alone, in statistics of whole fields.

Some fields of each data set stand for the members, and the rest for the truth. The same statistics
are computed from the members and from 2,000 samples, and each is compared with the truth's.
"""

import numpy as np

import xtm
from benchmarks.common import FIGURES, fit, heading, opened, row, temperature_members
from xtm.evaluation.regions import MODES, SHARES, Regions

SPLITS, SAMPLES = 4, 2000


def data_sets():
    """Nearly independent fields, along the first dimension."""
    first, second = (run[:, ::2, ::2] for run in temperature_members()[:2])
    pressure = opened("ncep_slp_north_atlantic.nc", "slp")
    return {
        "CESM-LE log rain": xtm.datasets.cesm_le_americas(),
        "CanESM2 daily maximum": opened("canesm2_le_*.nc", "tasmax"),
        "global temperature": first - second.values,  # free of the forced response
        "winter height": opened("hgt_djf.nc", "z").squeeze(drop=True)[:, :-1],
        "Pacific SST": opened("kaplan_sst_pacific.nc", "sst")[::12],
        "US annual rain": opened("maurer_us_annual.nc", "totalpr")[:, ::2, ::2],
        "Atlantic pressure": pressure[pressure["time"].dt.season == "DJF"][::6],
        "Iberian temperature": opened("eobs_iberia_winters.nc", "tas")[::12],
        "global January rain": opened("pr_mon_IPSL*ssp585_r1*.nc", "pr")[::12],
    }


def rain_sets():
    others = data_sets()
    return {
        "CESM-LE rain": xtm.datasets.cesm_le_americas(log=False),
        "Iberian rain": opened("eobs_iberia_winters.nc", "pr")[::6],
        **{name: others[name] for name in ("US annual rain", "global January rain")},
    }


def gaps(fields, truth, regions):
    """Log ratios of the sd of area means and of EOFs; and errors of far correlations."""

    def log_ratio(weights, real):
        return np.log((fields @ weights.T).std(0, ddof=1) / (real @ weights.T).std(0, ddof=1))

    found = [log_ratio(regions.weights[regions.share == share], truth) for share in SHARES]
    halves = np.array_split(truth, 2)
    eofs = [regions.eofs(half - half.mean(axis=0), MODES) for half in halves]
    found.append(np.concatenate([*map(log_ratio, eofs, halves[::-1])]))
    ours, theirs = (np.corrcoef(regions.weights @ x.T)[regions.apart] for x in (fields, truth))
    return [*found, ours - theirs]


def compare(da, size, **options):
    """For the members and the samples: the RMS of each kind of gap, and its mean."""
    da, found = da.where(da.notnull().all(da.dims[0])), []
    for split in range(SPLITS):
        order = np.random.default_rng(100 + split).permutation(len(da))
        model = fit(da[order[:size]], da.dims[0], **options)
        regions = Regions.of(model._model)
        cells = model._model.cells.home[regions.probes]
        real, drawn = (
            x.values.reshape(len(x), -1)[:, cells] for x in (da, model.sample(SAMPLES, rng=0))
        )
        found.append([gaps(x, real[order[size:]], regions) for x in (real[order[:size]], drawn)])
    squares, means = (
        np.mean([[[f(kind) for kind in who] for who in split] for split in found], axis=0)
        for f in (lambda x: np.mean(x**2), np.mean)
    )
    return np.sqrt(squares.mean(axis=1)), np.exp(means[1, :-1])


def draw():
    da = xtm.datasets.cesm_le_americas().sel(lat=slice(-6, 20))
    fit(da[:10]).plot.evaluation(da[50:]).savefig(FIGURES / "evaluation.png", dpi=70)


def table(title, sets, **options):
    columns = "the members' error", "the samples'", "samples ÷ members"
    heading(title, "data", "n", *columns, "sd ÷ real: 1/64, 1/16, 1/4, the map, EOFs")
    for size in (10, 30):
        results = []
        for name, da in sets.items():
            (members, samples), ratios = compare(da, size, **options)
            results.append([samples / members, *ratios])
            errors = f"{members:.3f}", f"{samples:.3f}", f"{samples / members:.2f}"
            row(name, size, *errors, ", ".join(f"{x:.2f}" for x in ratios))
        gain, *ratios = np.exp(np.log(results).mean(axis=0))
        row("**all**", size, "", "", f"**{gain:.2f}**", ", ".join(f"{x:.2f}" for x in ratios))


if __name__ == "__main__":
    draw()
    table("Whole fields", data_sets())
    table("Rain with bounds", rain_sets(), bounds=(0, None))
