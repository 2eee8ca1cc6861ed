"""Whether runs move as the record does: storms, El Niño, and wet and dry winters.

Each statistic is computed from the training record, and from ten emulated records as long.
"""

from functools import partial

import numpy as np
import xarray as xr

from benchmarks.common import FIGURES, fit, heading, opened, row

RECORDS = 10


def anomalies(da):
    by_month = da.groupby("time.month")
    return (by_month - by_month.mean("time")).drop_vars("month")


def with_later(da, steps, **shift):
    """The mean correlation of each place with one so many cells away, so many steps later."""
    return xr.corr(da, da.shift(time=-steps, **shift), "time").mean()


def storms(pressure):
    hpa = anomalies(pressure) / 100
    winter, summer = (hpa[hpa["time"].dt.season == season] for season in ("DJF", "JJA"))
    azores, iceland = winter.sel(lat=37.5, lon=-25), winter.sel(lat=65, lon=-22.5)
    track = hpa.sel(lat=slice(40, 57.5))
    return {
        **{
            f"correlation of 45°W with 30°W at 45°N, {name}": xr.corr(
                *season.sel(lat=45, lon=[-45, -30]).transpose("lon", "time")
            )
            for name, season in (("winter", winter), ("summer", summer))
        },
        "of the Azores with Iceland, winter": xr.corr(azores, iceland),
        "sd of their difference, hPa": (azores - iceland).std(),
        "sd of east-west differences, hPa": winter.diff("lon").std(),
        "correlation with 15° east, a day later": with_later(track, 1, lon=-6),
        "with 15° west": with_later(track, 1, lon=6),
        "highest value, hPa": pressure.max() / 100,
    }


def el_nino(sst):
    departures = anomalies(sst)
    box = (abs(sst["lat"]) <= 5) & (abs(sst["lon"] % 360 - 240) <= 30)
    index = departures.where(box).mean(["lat", "lon"])
    month, sd = index["time"].dt.month, index.groupby("time.month").std()
    return {
        "sd of Niño-3, K": index.std(),
        "its skewness": ((index / index.std()) ** 3).mean(),
        **{f"autocorrelation after {lag} months": with_later(index, lag) for lag in (6, 12, 24)},
        "December's sd ÷ April's": sd.sel(month=12) / sd.sel(month=4),
        "correlation of January with July": xr.corr(index.where(month == 1), index.shift(time=-6)),
        "lowest correlation of a cell with it": xr.corr(departures, index, "time").min(),
    }


def winters(rain, real):
    def error(statistic):
        return np.sqrt((np.log(statistic(rain) / statistic(real)) ** 2).mean())

    mean = rain.mean(["lat", "lon"])
    return {
        "mean, mm a day": mean.mean(),
        "RMS log error of cells' means": error(lambda x: x.mean("time")),
        "of their 99%": error(lambda x: x.quantile(0.99, "time", skipna=False)),
        "99% of the area mean": mean.quantile(0.99),
        "share of days all dry": (mean == 0).mean(),
        "sd of 90-day totals, mm": mean.coarsen(time=90, boundary="trim").sum().std(),
    }


def compare(title, statistics, real, **options):
    model = fit(real, time="time", **options)
    drawn = model.sample(RECORDS, rng=0)
    found = [statistics(record.drop_vars("realization")) for record in drawn]
    heading(title, "statistic", "real", "emulated", "range")
    for name, value in statistics(real).items():
        each = [float(record[name]) for record in found]
        row(name, f"{value:.2f}", f"{np.mean(each):.2f}", f"{min(each):.2f} to {max(each):.2f}")
    return model


def resampled_winters(rain):
    """What a perfect emulator's records would miss the cells' statistics by."""
    starts = np.flatnonzero(np.diff(rain["time"]) > np.timedelta64(1, "D")) + 1
    spells, generator = np.split(np.arange(len(rain)), starts), np.random.default_rng(0)
    picks = generator.integers(len(spells), size=(5 * RECORDS, len(spells)))
    found = [winters(rain[np.concatenate([spells[k] for k in pick])], rain) for pick in picks]
    errors = (np.mean([each[name] for each in found]) for name in [*found[0]][1:3])
    print(
        "\nThe record's own winters, drawn again, have errors of {:.2f} and {:.2f}.".format(*errors)
    )


def main():
    pressure = opened("ncep_slp_north_atlantic.nc", "slp")[:1826]
    model = compare("Storms", storms, pressure)
    picture = model.plot.hovmoller(steps=60, lat=slice(40, 57.5))
    picture.savefig(FIGURES / "hovmoller.png", dpi=70)
    compare("El Niño", el_nino, opened("kaplan_sst_pacific.nc", "sst"))
    rain = opened("eobs_iberia_winters.nc", "pr")
    rain = rain.where(rain.notnull().all("time"))
    compare("Wet and dry winters", partial(winters, real=rain), rain, bounds=(0, None))
    resampled_winters(rain)


if __name__ == "__main__":
    main()
