"""Bounded data: samples against held-out fields, beside the training set's own sampling error."""

import numpy as np

import xtm
from benchmarks.common import FIGURES, fit, heading, log_rain, opened, row, timed
from xtm.evaluation.scores import crps

NAMES = ("dry share", "dry beside dry", "mean", "wet 50%", "wet 90%", "wet 99%")
ALLOWED = np.array([0.04, 0.06, 0.1, 0.2, 0.2, 0.2])


def statistics(fields):
    dry, wet = fields == 0, fields[fields > 0]
    pairs = [(dry[:, 1:], fields[:, :-1]), (dry[:, :, 1:], fields[:, :, :-1])]
    beside = np.concatenate([other[here] for here, other in pairs])
    shares = (
        dry.sum() / np.isfinite(fields).sum(),
        (beside == 0).sum() / max(np.isfinite(beside).sum(), 1),
    )
    return np.array([*shares, np.nanmean(fields), *np.quantile(wet, [0.5, 0.9, 0.99])])


def errors(found, expected):
    """Differences for the shares, and relative errors for the amounts."""
    return np.append(found[:2] - expected[:2], found[2:] / expected[2:] - 1)


def mean_crps(samples, truth):
    ensemble = np.sort(samples, axis=0)
    return np.nanmean([crps(ensemble, field) for field in truth])


def both_crps(samples, truth):
    """Of a cell, and of the area mean."""
    areas = (np.nanmean(x, axis=(1, 2)) for x in (samples, truth))
    return np.array([mean_crps(samples[:300], truth), mean_crps(*areas)])


def compare(name, train, test):
    seconds, model = timed(lambda: fit(train, bounds=(0, None), missing="drop"))
    plain_seconds, _ = timed(lambda: fit(train, missing="drop"))
    samples = model.sample(1000, rng=0).values.astype(float)
    truth = np.where(np.isnan(samples[0]), np.nan, test.values)
    expected = statistics(truth)
    every, generator = np.concatenate([train.values, truth]), np.random.default_rng(0)
    resampled = [
        statistics(every[generator.integers(len(every), size=len(train))]) for _ in range(100)
    ]
    noise = np.std([errors(s, expected) for s in resampled], axis=0)
    found = errors(statistics(samples), expected)
    marks = np.where(
        abs(found) <= ALLOWED, "", np.where(abs(found) <= ALLOWED + 2 * noise, " *", " **missed**")
    )
    # The logarithm gets whichever of three offsets turns out best.
    offsets = 1e-10, 0.01 * float(train.mean()), 0.1 * float(train.mean())
    logs = (
        (fit(log_rain(train, c), missing="drop").sample(1000, rng=0).values, c) for c in offsets
    )
    by_hand = np.min(
        [both_crps((np.exp(x.astype(float)) - c).clip(min=0), truth) for x, c in logs], axis=0
    )
    row(
        name,
        *(f"{e:+.2f} ± {s:.2f}{mark}" for e, s, mark in zip(found, noise, marks, strict=True)),
        f"{np.nanmax(samples) / np.nanmax(every):.1f}",
        ", ".join(f"{x:.2f}" for x in both_crps(samples, truth) / by_hand),
        f"{seconds / plain_seconds:.1f}",
    )
    return model


def main():
    iberia = opened("eobs_iberia_winters.nc", "pr")
    iberia, days = iberia.where(iberia.notnull().all("time")), np.arange(0, 1800, 60)
    snow = opened("prsn_day_*.nc", "prsn")
    january = snow[snow["time"].dt.month == 1]
    americas = (np.exp(xtm.datasets.cesm_le_americas()) - 1e-10).clip(min=0)
    fit(americas[:2], bounds=(0, None))  # loads the compiled loops
    heading(
        "Errors of samples",
        "data",
        *NAMES,
        "largest ÷ data's",
        "CRPS ÷ log's: cell, area",
        "time ÷ unbounded",
    )
    compare("E-OBS, 30 days", iberia[days], iberia.drop_isel(time=days))
    compare("January snow, 310 days", january[:310], january[310:])
    model = compare("CESM-LE, n = 10", americas[:10], americas[50:])
    compare("CESM-LE, n = 50", americas[:50], americas[50:])
    draw(americas[80:85], model.sample(5, rng=0))

    ice = opened("sic_SImon_*.nc", "siconc")
    samples = fit(ice, bounds=(0, 100)).sample(100, rng=0)
    tropics = samples.where(abs(ice["latitude"]) < 30)
    print(
        f"\nSea ice runs from {float(samples.min()):g} to {float(samples.max()):g}; in the tropics "
        f"up to {float(tropics.max()):g}."
    )


def draw(real, samples):
    """Five fields of each, in m/s."""
    both = real[[0] * 10].copy(data=86_400_000 * np.concatenate([real, samples]))
    both.attrs = {"long_name": "precipitation; white is dry", "units": "mm/day"}
    figure = both.where(both > 0).tm.plot(
        col_wrap=5, norm="log", vmin=0.01, vmax=100, cmap="YlGnBu"
    )
    for k, ax in enumerate(figure.axes[:10]):
        ax.set_title("real" if k < 5 else "emulated")
    figure.savefig(FIGURES / "rain.png", dpi=70)


if __name__ == "__main__":
    main()
