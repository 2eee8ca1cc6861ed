"""Daily weather of a catchment, on years that were held out, beside two usual generators.

Each method learns from one half of the Matapedia record, and draws 20 records to set beside the
other. Errors are in units of the sd that a statistic has among block bootstraps of that other half.
"""

import numpy as np
import xarray as xr

from benchmarks import wilks
from benchmarks.common import fit, heading, paths, row

RECORDS, YEARS, BLOCK, NAMES = 20, 20, 30, ("pr", "tmin", "tmax")


def spell_of_a_day(happens):
    """The mean length of the spell in which such a day lies."""
    flips = np.flatnonzero(np.diff(np.pad(happens.T, [(0, 0), (1, 1)]).ravel()))
    lengths = flips[1::2] - flips[::2]
    return np.sum(lengths**2) / np.sum(lengths)


def statistics(record, months):
    pr, tmin, tmax = (record[name] for name in NAMES)
    area, wet = pr.mean(axis=1), pr >= 1
    winter, summer = np.isin(months, (11, 0, 1)), np.isin(months, (5, 6, 7))

    def yearly(extreme, values):
        return extreme(values.reshape(YEARS, 365, -1), axis=1).mean()

    totals = np.add.reduceat(area, np.flatnonzero(np.diff(months, prepend=-1))).reshape(YEARS, 12)
    return {
        "rain in winter, mm a day": pr[winter].mean(),
        "in summer": pr[summer].mean(),
        "share of wet days": wet.mean(),
        "yearly maximum of the area's rain in 1 day, mm": yearly(np.max, area),
        "in 5 days": yearly(np.max, np.convolve(area, np.ones(5), "same")),
        "sd of monthly totals, mm": np.sqrt(totals.var(axis=0, ddof=1).mean()),
        "wet spell that a wet day lies in, days": spell_of_a_day(wet),
        "the same of dry days": spell_of_a_day(~wet),
        "days dry everywhere": np.mean(~wet.any(axis=1)),
        "rain on days below freezing, mm a day": np.mean(pr * (tmax < 0)),
        "hottest day of the year, °C": yearly(np.max, tmax),
        "coldest night": yearly(np.min, tmin),
        "spell that a day over 26 °C lies in": spell_of_a_day(tmax > 26),
        "range of dry days less wet days', K": np.mean((tmax - tmin)[~wet])
        - np.mean((tmax - tmin)[wet]),
    }


def bootstrap(record, generator):
    """Each block of days is taken from the same days of any year."""
    days = np.arange(365 * YEARS)
    years = generator.integers(YEARS, size=days[-1] // BLOCK + 1)[days // BLOCK]
    rows = (days + 365 * years) % len(days)
    return {name: values[rows] for name, values in record.items()}


def arrays(ds):
    return {name: ds[name].values.astype(float) for name in NAMES}


def compare(train, test):
    generator, months = np.random.default_rng(0), test["time"].dt.month.values - 1
    options = {"bounds": {"pr": (0, None)}, "ordered": ("tmin", "tmax"), "forcing": False}
    drawn, known = fit(train, time="time", **options).sample(RECORDS, rng=0), arrays(train)
    methods = {
        "xtm": [arrays(drawn.isel(realization=k)) for k in range(RECORDS)],
        "Wilks": [wilks.generate(known, months, months, generator) for _ in range(RECORDS)],
        "block bootstrap": [bootstrap(known, generator) for _ in range(RECORDS)],
    }

    def table(records):
        return np.array([[*statistics(record, months).values()] for record in records])

    real = statistics(arrays(test), months)
    sd = table([bootstrap(arrays(test), generator) for _ in range(100)]).std(axis=0)
    found = np.array([table(records).mean(axis=0) for records in methods.values()])
    years = (f"{x['time'].dt.year.values[0]}–{x['time'].dt.year.values[-1]}" for x in (train, test))
    heading("From {}, for {}".format(*years), "statistic", "held out", *methods)
    for (name, value), own in zip(real.items(), found.T, strict=True):
        row(name, *(f"{x:.2f}" for x in (value, *own)))
    z = (found - [*real.values()]) / sd
    row("RMS error, in sd", "", *(f"{x:.1f}" for x in np.sqrt(np.mean(z**2, axis=1))))
    row("largest error", "", *(f"{x:.1f}" for x in abs(z).max(axis=1)))
    crossed = (np.mean([x["tmin"] > x["tmax"] for x in records]) for records in methods.values())
    row("days with tmin above tmax", "", *(f"{x:.1%}" for x in crossed))
    beyond = (
        np.mean([x["pr"].max() > known["pr"].max() for x in each]) for each in methods.values()
    )
    row("records that pass the wettest training day", "", *(f"{x:.0%}" for x in beyond))


def main():
    ds = xr.load_dataset(paths("matapedia_daily.nc")[0])[[*NAMES]].convert_calendar("noleap")
    first, second = (ds.isel(time=slice(k * 365 * YEARS, (k + 1) * 365 * YEARS)) for k in (0, 1))
    compare(first, second)
    compare(second, first)


if __name__ == "__main__":
    main()
