"""Does the fit hold on ordinary data of any kind? Each seed simulates a case with a known truth.

A case has a grid, a correlation, a margin and a design. Samples and training values are compared
with the truth in four sds: of cells, of the area mean, of neighbours' differences, and the width
of the central 98%. A fit is wild if the first or the last is off by a factor of 2 from both the
truth and the training values, or if a sample lies 4 times as far out as any true value.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special, stats
from scipy.spatial.distance import cdist

import xtm  # noqa: F401
from benchmarks.common import heading, row

FIELDS = 1200  # of the truth, and about as many samples
MARGINS = {
    "wind": (lambda z: 6 * (-special.log_ndtr(-z)) ** 0.5, (0, None)),
    "humidity": (lambda z: 100 * special.expit(1 + z), (0, 100)),
    "two regimes": (lambda z: z + 1.5 * np.tanh(2 * z), None),
    "heavy tails": (lambda z: z * np.sqrt(1 + 0.2 * z**2), None),
    "snow": (lambda z: np.expm1(0.7 * (z - 0.4).clip(0)), (0, None)),
    "whole degrees": (lambda z: 273.15 + np.round(2 * z), None),
    "oktas": (lambda z: np.round(4.5 + 3 * z).clip(0, 8), (0, 8)),
    "days": (lambda z: stats.binom.ppf(special.ndtr(z).clip(1e-12), 30, 0.1), (0, 30)),
}
DESIGNS = "fields", "gaps", "two variables", "runs", "seasons"


class Case(NamedTuple):
    """The `truth` has the dimensions of the training data, with more members."""

    margin: str
    design: str
    train: xr.Dataset
    truth: xr.Dataset
    options: dict


def simulated(seed):
    rng = np.random.default_rng(seed)
    margin, design = str(rng.choice([*MARGINS])), str(rng.choice(DESIGNS))
    (curve, bounds), shape = MARGINS[margin], rng.integers(2, 10, size=2)
    points = np.argwhere(np.ones(shape)) * [1, rng.uniform(0.5, 2)]
    scaled = cdist(points, points) / np.exp(rng.uniform(-0.5, 2))
    root = np.linalg.cholesky(
        np.exp(-(scaled ** rng.uniform(0.7, 1.8))) + 1e-6 * np.eye(len(points))
    )
    level, memory = 0.3 * np.cos(points @ rng.normal(0, 0.3, 2)), rng.uniform(0, 0.85)
    members, steps = round(np.exp(rng.uniform(np.log(4), np.log(150)))), 1
    coords = {"lat": 1.5 * np.arange(shape[0]), "lon": 1.5 * np.arange(shape[1])}
    options, cycle, time = {"bounds": bounds}, 0, [0]
    if design == "runs":
        members, time = rng.integers(1, 5), 1950 + np.arange(steps := rng.integers(10, 100))
    elif design == "seasons":
        members, steps = rng.integers(1, 4), 12 * rng.integers(3, 12)
        time = xr.date_range("2000", periods=steps, freq="MS")
        cycle = rng.uniform(0.3, 1) * np.cos(2 * np.pi * np.arange(steps) / 12)[:, None]

    def noise(count):
        z = rng.standard_normal((count, steps, len(root))) @ root.T
        for step in range(1, steps):
            z[:, step] = memory * z[:, step - 1] + np.sqrt(1 - memory**2) * z[:, step]
        return z

    def draw(count):
        latent = {"a": noise(count)}
        if design == "two variables":
            latent["b"] = 0.7 * latent["a"] + np.sqrt(1 - 0.7**2) * noise(count)
        dims = "member", "time", "lat", "lon"
        values = {
            k: curve(z + level + cycle).reshape(count, steps, *shape) for k, z in latent.items()
        }
        found = xr.Dataset({k: (dims, x) for k, x in values.items()}, {"time": time, **coords})
        return found if steps > 1 else found.isel(time=0, drop=True)

    train = draw(members)
    if design == "gaps":
        train = train.where(rng.random(train["a"].shape) > rng.uniform(0.05, 0.3))
        options["missing"] = "fill"
    options |= {"time": "time"} if steps > 1 else {}
    return Case(margin, design, train, draw(max(FIELDS // steps, 20)), options)


def fields_of(ds):
    """(fields, lat, lon), of the variable that may be driven by another."""
    values = ds[[*ds][-1]].values
    return values.reshape(-1, *values.shape[-2:])


def log_sds(fields):
    series = fields, np.nanmean(fields, axis=(1, 2), keepdims=True), np.diff(fields, axis=1)
    sds = [np.sqrt(np.nanmean(np.nanvar(x, axis=0, ddof=1))) for x in series]
    return np.log(np.maximum([*sds, np.ptp(np.nanquantile(fields, [0.01, 0.99]))], 1e-3))


class Result(NamedTuple):
    """The log errors of the samples and of the training values."""

    samples: np.ndarray
    training: np.ndarray
    is_wild: bool


def measured(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = case.train.tm.fit("member", progress=False, **case.options)
        drawn = fields_of(model.sample(case.truth.sizes["member"], rng=0))
        truth = fields_of(case.truth)
        ours, theirs = (log_sds(x) - log_sds(truth) for x in (drawn, fields_of(case.train)))
    off = np.minimum(abs(ours), abs(ours - theirs))[[0, 3]].max()
    reach = abs(drawn - truth.mean()).max() / abs(truth - truth.mean()).max()
    return Result(ours, theirs, not (off < np.log(2) and reach < 4))


def error_ratio(results):
    ours, theirs, _ = zip(*results, strict=True)
    return np.sqrt(np.sum(np.square(ours)) / np.sum(np.square(theirs)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("first", type=int, nargs="?", default=1000, help="the first seed")
    parser.add_argument("count", type=int, nargs="?", default=100)
    arguments = parser.parse_args()
    cases = {k: simulated(k) for k in range(arguments.first, arguments.first + arguments.count)}
    results = {seed: measured(case) for seed, case in cases.items()}
    heading("Ordinary data", "cases", "count", "wild", "the samples' error ÷ the training values'")
    for kind in (*DESIGNS, *MARGINS, "all"):
        if own := [x for seed, x in results.items() if kind in (*cases[seed][:2], "all")]:
            row(kind, len(own), sum(x.is_wild for x in own), f"{error_ratio(own):.2f}")
    print("\nWild seeds:", *[seed for seed, x in results.items() if x.is_wild] or ["none"])


if __name__ == "__main__":
    main()
