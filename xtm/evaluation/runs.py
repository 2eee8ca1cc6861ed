"""Measures of how runs vary in time: autocorrelation, seasons, spectrum and propagation."""

import numpy as np

from xtm.evaluation.comparison import Comparison, Sample
from xtm.evaluation.measures import Measure

_LAGS, _PERIODS = (1, 3, 10), (2, 8, 32, 128)
_SEASONS = ("DJF", "MAM", "JJA", "SON")
_CYCLES, _PAIRS = 6, 30  # the fewest for a period; the most of regions


def measures_of_runs(comparison: Comparison) -> list[Measure]:
    """The measures that can be computed from this number of steps."""
    if comparison.design.inputs.period is None:
        return []
    return [*_memory_and_seasons(comparison), *_spectrum(comparison), *_travel(comparison)]


def _lags(history: np.ndarray) -> list[int]:
    return [lag for lag in _LAGS if np.count_nonzero(history >= lag) >= 10]


def _spectrum(comparison: Comparison) -> list[Measure]:
    """The Haar wavelet spectrum: the RMS difference between the two halves of each period."""
    history, share = comparison.design.inputs.steps.history, comparison.design.regions.share
    ends = {period: np.flatnonzero(history >= period - 1) for period in _PERIODS}
    periods = [period for period, rows in ends.items() if len(rows) >= _CYCLES * period]
    regions = np.flatnonzero(share > 0.05)[::3]
    sd = comparison.drawn.sums[..., regions].std(axis=(0, 1)) + 1e-300

    def sizes(sample: Sample) -> list[float]:
        means = sample.sums[:, regions] / sd
        totals, found = np.pad(means.cumsum(axis=0), [(0, 1), (0, 0)]), []
        for period in periods:
            last = ends[period][:: max(period // 4, 1)]
            coefficients = totals[last] - 2 * totals[last - period // 2] + totals[last - period]
            found.append(np.sqrt(np.mean(coefficients**2) / period / (means.var() + 1e-300)))
        return found

    name, along = "relative size of swings in area means", ("period", periods)
    return (
        [Measure("spectrum_ratio", "spectrum", name, "ratio", along, 0.15, sizes)]
        if periods
        else []
    )


def _travel(comparison: Comparison) -> list[Measure]:
    """Propagation, measured by the asymmetry of the lagged cross-correlations between regions."""
    history, regions = comparison.design.inputs.steps.history, comparison.design.regions
    small = np.flatnonzero(regions.share == regions.share.min())
    places = regions.weights[small] @ comparison.design.inputs.model.cells.points[regions.probes]
    first, second = np.triu_indices(len(small), 1)
    apart = np.linalg.norm(places[first] - places[second], axis=1)
    pairs = np.flatnonzero(apart)[np.argsort(apart[apart > 0], kind="stable")][:_PAIRS]
    if not len(pairs) or not (lags := _lags(history)[:2]):
        return []

    def leads(sums: np.ndarray) -> np.ndarray:
        means = sums[:, small] - sums[:, small].mean(axis=0)
        means /= means.std(axis=0) + 1e-300
        later = (np.flatnonzero(history >= lag) for lag in lags)
        products = np.array(
            [means[k - x].T @ means[k] / len(k) for k, x in zip(later, lags, strict=True)]
        )
        return (products - products.swapaxes(1, 2))[:, first[pairs], second[pairs]]

    step = comparison.design.inputs.one_of_each[1]
    expected = np.mean([leads(draw[step]) for draw in comparison.drawn.sums], axis=0)

    def error(sample: Sample) -> np.ndarray:
        return np.sqrt(np.mean((leads(sample.sums) - expected) ** 2, axis=1))

    name, along = "RMS error in how far one region leads the next", ("lead", lags)
    return [Measure("travel_error", "travel of anomalies", name, "error", along, 0.05, error)]


def season_of(year: np.ndarray) -> np.ndarray:
    """The season of each fraction of the year, where 0 is December to February."""
    return np.floor((year * 12 + 1) / 3).astype(int) % 4


def _memory_and_seasons(comparison: Comparison) -> list[Measure]:
    inputs, whole = comparison.design.inputs, len(comparison.design.regions.share) - 1
    history, year = inputs.steps.history, inputs.steps.phases[:, 0]
    lags = _lags(history)

    def autocorrelation(series: np.ndarray) -> list[float]:
        series = series - series.mean(axis=0)
        later = [np.flatnonzero(history >= lag) for lag in lags]
        products = [
            np.mean(series[k] * series[k - lag]) for k, lag in zip(later, lags, strict=True)
        ]
        return list(np.array(products) / max(np.mean(series**2), 1e-300))

    found = [
        Measure(name, "memory", f"autocorrelation of {of}", "difference", ("lag", lags), 0.07, read)
        for name, of, read in (
            ("memory_difference", "single cells", lambda sample: autocorrelation(sample.z)),
            (
                "area_memory_difference",
                "the map's mean",
                lambda s: autocorrelation(s.sums[:, whole]),
            ),
        )
        if lags
    ]
    season = season_of(year)
    present = [k for k in range(4) if np.count_nonzero(season == k) >= 3]
    if len(present) < 2:
        return found

    def spreads(sample: Sample) -> np.ndarray:
        by_season = np.array([sample.z[season == k].std() for k in present])
        return by_season / max(sample.z.std(), 1e-9)

    def cycle(sample: Sample) -> float:
        means = [sample.z[season == k].mean(axis=0) for k in present]
        return np.sqrt(np.var(means, axis=0).mean())

    along = "season", [_SEASONS[k] for k in present]
    spread, error = (
        "seasonal sd relative to the year's",
        "standardized RMS error of the seasonal cycle",
    )
    return [
        *found,
        Measure("season_ratio", "seasons", spread, "ratio", along, 0.15, spreads),
        Measure("season_error", "seasons", error, "error", None, 0.15, cycle),
    ]
