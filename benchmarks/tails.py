"""Rain in its own units, a long record of rain, and how far beyond a record the tails hold."""

import numpy as np
from scipy.special import gamma
from scipy.stats import genextreme, skew

import xtm
from benchmarks.common import fit, heading, opened, row, run_parts, temperature_members, timed

RAIN = {"bounds": (0, None)}
SPLITS, SAMPLES, FACTORS = 6, 3000, (1, 3, 10)


def table(da):
    """(fields, cells), without the cells that are ever missing."""
    values = da.values.reshape(len(da), -1).astype(float)
    return values[:, np.isfinite(values).all(axis=0)]


def areas(da):
    weights = np.cos(np.radians(da["lat"])).broadcast_like(da[0]).where(da[0].notnull())
    weights = table(weights.transpose(*da.dims[1:]).expand_dims("one"))[0].clip(min=1e-3)
    return weights / weights.sum()


def amounts(rain):
    return f"{rain.mean():.2f}", f"{np.quantile(rain, 0.999):.0f}", f"{rain.max():.0f}"


def logarithms():
    """Train on the first n, score fields 80 to 97, and draw 400."""
    da, rain = xtm.datasets.cesm_le_americas(), xtm.datasets.cesm_le_americas(log=False)
    real, weights = table(da), areas(da)
    columns = "score", "fit, s", "sd of the area mean ÷ real", "correlation of the map of skewness"
    heading("Log rain", "", *columns, "mean, mm a day", "99.9%", "largest")
    row("the 98 fields", "", "", "", "", *amounts(table(rain)))
    fit(da[:5])  # loads the compiled loops
    for size in (3, 10, 30):
        seconds, model = timed(lambda: fit(da[:size]))  # noqa: B023
        drawn = table(model.sample(400, rng=0))
        row(
            f"xtm, n = {size}",
            f"{float(model.log_prob(da[80:]).mean()):.0f}",
            f"{seconds:.0f}",
            f"{np.std(drawn @ weights) / np.std(real @ weights):.2f}",
            f"{np.corrcoef(skew(drawn), skew(real))[0, 1]:.2f}",
            *amounts(86_400_000 * (np.exp(drawn) - 1e-10)),
        )


def long_record():
    def statistics(fields):
        values, pairs = table(fields), (fields.values[:, 1:], fields.values[:, :-1])
        gaps = (np.log(f(values) / f(real)) for f in (_cell_means, _cell_tails))
        return [
            *(np.sqrt(np.mean(gap**2)) for gap in gaps),
            np.quantile(values.mean(axis=1), 0.99),
            np.mean(values.max(axis=1) == 0),
            np.mean(((pairs[0] > 0) != (pairs[1] > 0))[np.isfinite(sum(pairs))]),
        ]

    da = iberian_rain()
    real, model, count = table(da), fit(da, "time", **RAIN), len(da)
    picks = np.random.default_rng(0).integers(count, size=(10, count))
    records = {
        "real": [da],
        "its own days, drawn again": [da[pick] for pick in picks],
        "emulated, as long": [model.sample(count, rng=seed) for seed in range(10)],
        "emulated, 20 times as long": [model.sample(20 * count, rng=0)],
    }
    columns = "error of cells' means", "of their 99%", "99% of the area mean", "days all dry"
    heading("A long record", "record", *columns, "wet beside dry")
    for name, some in records.items():
        row(name, *(f"{x:.3f}" for x in np.mean([statistics(x) for x in some], axis=0)))


def _cell_means(values):
    return values.mean(axis=0)


def _cell_tails(values):
    return np.quantile(values, 0.99, axis=0)


def passed(da, size, options):
    """How often held-out values pass emulated return levels, ÷ how often they should.

    Returns (splits, factors) for cells and for the map's mean, and the ratio of new records.
    """
    periods, weights, cells, means, records = size * np.array(FACTORS), areas(da), [], [], []
    for split in range(SPLITS):
        order = np.random.default_rng(split).permutation(len(da))
        train, real = da[order[:size]], table(da[order[size:]])
        model = fit(train, da.dims[0], **options)
        drawn = table(model.sample(max(SAMPLES, 3 * periods[-1]), rng=0))
        for found, ours, theirs in ((cells, drawn, real), (means, drawn @ weights, real @ weights)):
            levels = np.quantile(ours, 1 - 1 / periods, axis=0)
            found.append(periods * [np.mean(theirs > level) for level in levels])
        records.append([np.mean(x > table(train).max(axis=0)) for x in (drawn, real)])
    return np.array(cells), np.array(means), np.divide(*np.mean(records, axis=0))


def beyond():
    first, second, third, fourth = (run[:, ::3, ::3] for run in temperature_members())
    members = first[np.tile(np.arange(len(first)), 2)].copy(
        data=np.concatenate([first.values - second.values, third.values - fourth.values])
    )
    pressure, warmth = opened("ncep_slp_*.nc", "slp"), opened("eobs_iberia_winters.nc", "tas")
    cases = [
        ("CESM-LE rain", xtm.datasets.cesm_le_americas(log=False), RAIN, (10, 30)),
        ("Iberian rain", iberian_rain(), RAIN, (30, 200)),
        ("Iberian temperature", warmth.where(warmth.notnull().all("time")), {}, (10, 30)),
        ("Atlantic pressure", pressure[pressure["time"].dt.season == "DJF"], {}, (10, 30)),
        ("global temperature", members, {}, (10, 30)),
    ]
    periods = ", ".join(f"{factor} n" for factor in FACTORS)
    columns = f"cells: {periods}", "worst pick at 10 n", "the map's mean: the same", "worst pick"
    heading("Beyond the record", "data", "n", "new records ÷ real", *columns)
    for name, da, options, sizes in cases:
        for size in sizes:
            *found, records = passed(da, size, options)
            entries = [
                (", ".join(f"{x:.1f}" for x in ratios.mean(axis=0)), f"{ratios[:, 2].max():.1f}")
                for ratios in found
            ]
            row(name, size, f"{records:.2f}", *entries[0], *entries[1])


def regional_gev(maxima, chances):
    """The index-flood method, by L-moments (Hosking and Wallis 1997): one growth curve for all."""
    means, count = maxima.mean(axis=0), len(maxima)
    ordered, rank = np.sort(maxima / means, axis=0).mean(axis=1), np.arange(count)
    first = np.mean(ordered * rank / (count - 1))
    second = np.mean(ordered * rank * (rank - 1) / ((count - 1) * (count - 2)))
    spread = 2 * first - 1
    c = 2 / (3 + (6 * second - 6 * first + 1) / spread) - np.log(2) / np.log(3)
    shape = 7.859 * c + 2.9554 * c**2
    scale = spread * shape / ((1 - 2**-shape) * gamma(1 + shape))
    growth = genextreme.ppf(chances, shape, 1 - scale * (1 - gamma(1 + shape)) / shape, scale)
    return np.outer(growth, means)


def maxima():
    """Return levels from 50 fields of block maxima, against those of all the other fields."""
    warmth = opened("eobs_iberia_winters.nc", "tas")
    cases = {
        "Iberian rain, highest of 5 days": (iberian_rain().coarsen(time=5).max(), RAIN),
        "Iberian temperature, the same": (
            warmth.where(warmth.notnull().all("time")).coarsen(time=5).max() + 273.15,
            {},
        ),
        "Matapedia's rain, highest of 30 days": (
            opened("matapedia_daily.nc", "pr").coarsen(time=30, boundary="trim").max(),
            RAIN,
        ),
    }
    chances, columns = 1 - 1 / np.array([20, 50, 100]), ("xtm", "regional GEV", "the 50 fields")
    heading("Return levels from 50 fields", "RMS error ÷ the cell's sd", *columns)
    for name, (da, options) in cases.items():
        errors = []
        for split in range(SPLITS):
            order = np.random.default_rng(split).permutation(len(da))
            train, real = da[order[:50]], table(da[order[50:]])
            drawn = table(fit(train, "time", **options).sample(SAMPLES, rng=0))
            ours, own, true = (np.quantile(x, chances, axis=0) for x in (drawn, table(train), real))
            found = np.array([ours, regional_gev(table(train), chances), own])
            errors.append(np.mean(((found - true) / real.std(axis=0)) ** 2, axis=(1, 2)))
        row(name, *(f"{x:.2f}" for x in np.sqrt(np.mean(errors, axis=0))))


def iberian_rain():
    rain = opened("eobs_iberia_winters.nc", "pr")
    return rain.where(rain.notnull().all("time"))


if __name__ == "__main__":
    run_parts(__doc__, logarithms, long_record, beyond, maxima)
