"""Each cell's mean and spread, which may follow the seasons and a forcing."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Literal

import numpy as np

from xtm.geometry.pooling import Pools
from xtm.geometry.smoothing import support_for, toward_neighbors
from xtm.layers.contract import Layer, LogSlope, Saved, Standardize, require
from xtm.layers.steps import Steps
from xtm.margins.design import Design, solver
from xtm.margins.spread import contrasts, pooled_sd
from xtm.notices import counted
from xtm.system.products import product

_CHOOSING_CELLS = 500
_SPREAD_ROUNDS = 6
_SOURCES = {"given": "given", "cells": "estimated in each cell", "map": "one for all cells"}


@dataclass(frozen=True)
class Climatology(Layer):
    """Values ⇄ anomalies: (value − mean) / (inflation · sd).

    Attributes
    ----------
    mean, log_sd
        Coefficients of the design's regressors.
    source
        Whether they were given, estimated in each cell, or estimated over the map of one field.
    inflation : float
        How much wider new fields are than the training fields, which the estimates hug.
    """

    kind = "climatology"

    mean: Annotated[np.ndarray, Saved(("mean_term", "cell"))]
    log_sd: Annotated[np.ndarray, Saved(("spread_term", "cell"))]
    source: Literal["given", "cells", "map"]
    inflation: float = 1.0
    design: Design = field(default_factory=Design)

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, LogSlope]:
        return self.at(steps, self.inflation).forward(values, steps)

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return self.at(steps, self.inflation).inverse(values, steps)

    def summary(self) -> dict[str, str]:
        lines, (year, day) = {"mean and sd": _SOURCES[self.source]}, self.design.harmonics
        if year or day:
            fitted = (
                f"{counted(n, 'harmonic')} of the {x}"
                for n, x in ((year, "year"), (day, "day"))
                if n
            )
            lines["cycles"] = " and ".join(fitted)
        return lines

    def check(self) -> None:
        design, rows = self.design, (len(self.mean), len(self.log_sd))
        require(0 < self.inflation < np.inf, "its inflation is not positive")
        require(all(0 <= h <= rows[0] for h in design.harmonics), "its harmonics are invalid")
        require(len(design.center) == len(design.scale), "its forcing has no scale")
        require(all(scale > 0 for scale in design.scale), "its forcing has no scale")
        probe = Steps.independent(1, len(design.center))
        terms = design.of_mean(probe).shape[1], design.of_spread(probe).shape[1]
        require(terms == rows, "'mean' or 'log_sd' has the wrong terms")

    def at(self, steps: Steps, inflation: float = 1.0) -> Standardize:
        """The mean and the sd; each is (fields, cells), or (1, cells) if it is steady."""
        mean, log_sd = (
            terms if len(terms) == 1 else product(regressors(steps), terms)
            for terms, regressors in (
                (self.mean, self.design.of_mean),
                (self.log_sd, self.design.of_spread),
            )
        )
        return Standardize(mean, np.exp(log_sd) * inflation)

    def standardize(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        """The anomalies of the training fields, which need no inflation."""
        moments = self.at(steps)
        return (values - moments.mean) / moments.sd


def given_climatology(mean: np.ndarray, sd: np.ndarray) -> Climatology:
    return Climatology(mean[None], np.log(sd)[None], "given")


def fit_climatology(
    values: np.ndarray, steps: Steps, design: Design | None, pools: Pools
) -> Climatology:
    """Without a `design`, the fields are independent. One gives a single mean and sd for all."""
    if design is not None:
        return _of_runs(values, steps, design, pools)
    if len(values) == 1:
        mean, log_sd = (np.full(values.shape, x) for x in (values.mean(), np.log(values.std())))
        return Climatology(mean, log_sd, "map")
    mean = values.mean(axis=0)
    sd, inflation = pooled_sd(contrasts(values), pools, mean)
    return Climatology(mean[None], np.log(sd)[None], "cells", float(inflation))


def choose_design(values: np.ndarray, steps: Steps, most: tuple[int, int]) -> Design:
    """As many harmonics, up to `most`, as Akaike's criterion supports."""
    forcing = steps.forcing
    design = Design(
        (0, 0), tuple(forcing.mean(axis=0).tolist()), tuple(forcing.std(axis=0).tolist())
    )
    some = values[:, :: -(-values.shape[1] // _CHOOSING_CELLS)]
    some = some - some.mean(axis=0)

    def best(options: list[tuple[int, int]]) -> Design:
        designs = [replace(design, harmonics=harmonics) for harmonics in options]
        designs = designs[:1] + [
            d for d in designs[1:] if 3 * sum(d.harmonics) + 2 <= len(steps) / 2
        ]
        fits = [_residuals(some, d.required(steps)) for d in designs]
        count = len(steps) / np.mean(variance_inflation(fits[-1], steps))
        floor = 1e-12 * np.mean(some**2)
        losses = [count * np.log(np.mean(fit**2, axis=0) + floor).mean() for fit in fits]
        return designs[
            np.argmin([x + 4 * sum(d.harmonics) for x, d in zip(losses, designs, strict=True)])
        ]

    design = best([(year, most[1]) for year in range(min(most[0], 1), most[0] + 1)])
    return best([(design.harmonics[0], day) for day in range(most[1] + 1)])


def _of_runs(values: np.ndarray, steps: Steps, design: Design, pools: Pools) -> Climatology:
    required, optional = design.required(steps), design.optional(steps)
    level = values.mean(axis=0)
    departures = values - level
    extra = _supported(
        _residuals(departures, required), _residuals(optional, required), steps, pools
    )
    departures -= optional @ extra
    main = solver(required) @ departures
    departures -= required @ main
    main[0] += level
    dependence = float(np.mean(variance_inflation(departures, steps)))
    lost = min(required.shape[1] * dependence / len(steps), 0.5)
    log_sd = seasonal_spread(departures, design.of_spread(steps), dependence, pools)
    departures /= np.exp(design.of_spread(steps) @ log_sd)
    log_sd[0] += np.log(pooled_sd(departures, pools)[0])
    inflation = np.sqrt((1 + lost) / (1 - lost))
    return Climatology(np.vstack([main, extra]), log_sd, "cells", float(inflation), design)


def _residuals(values: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    return values - regressors @ (solver(regressors) @ values)


def _mean_square(values: np.ndarray) -> np.ndarray:
    """(cells,), and never zero."""
    square = np.einsum("ij,ij->j", values, values) / len(values)
    return square + 1e-20 * square.mean() + np.finfo(float).tiny


def variance_inflation(residuals: np.ndarray, steps: Steps) -> np.ndarray:
    """(cells,): how many persistent steps are worth one independent one."""
    follows = steps.history[1:] > 0
    lagged = np.einsum("i,ij,ij->j", follows, residuals[1:], residuals[:-1]) / max(follows.sum(), 1)
    correlation = np.clip(lagged / _mean_square(residuals), 0, 0.95)
    # A short spell is worth one step at the least, however persistent.
    spell = len(steps) / np.count_nonzero(steps.history == 0)
    cut_short = 2 * correlation * (1 - correlation**spell) / (spell * (1 - correlation) ** 2)
    return (1 + correlation) / (1 - correlation) - cut_short


def _supported(
    residuals: np.ndarray, regressors: np.ndarray, steps: Steps, pools: Pools
) -> np.ndarray:
    """Coefficients (terms, cells), each shrunk to zero where it is not significant."""
    operator = solver(regressors) * (np.sqrt(np.mean(regressors**2, axis=0)) > 1e-6)[:, None]
    coefficients = operator @ residuals
    if not len(coefficients):
        return coefficients
    left = residuals - regressors @ coefficients
    noise = np.outer((operator**2).sum(axis=1) + 1e-30, variance_inflation(left, steps))
    return coefficients * support_for((coefficients**2 / _mean_square(left) / noise).T, pools).T


def seasonal_spread(
    residuals: np.ndarray, regressors: np.ndarray, dependence: float, pools: Pools
) -> np.ndarray:
    """Coefficients (terms, cells) of log sd, up to a constant, by Fisher scoring."""
    coefficients = np.zeros((regressors.shape[1], residuals.shape[1]))
    if len(coefficients) == 1:
        return coefficients
    # A light ridge keeps part of a year, in which the harmonics look alike, from running wild.
    ridge = np.diag([0.0] + [4 * dependence + 1e-3 * len(regressors)] * (len(coefficients) - 1))
    inverse = np.linalg.inv(regressors.T @ regressors + ridge)
    sizes = abs(residuals) / np.sqrt(_mean_square(residuals)) + 0.01
    for _ in range(_SPREAD_ROUNDS):
        ratio = sizes * np.exp(-regressors @ coefficients)
        step = inverse @ (regressors.T @ (ratio - 1) - ridge @ coefficients)
        coefficients += step / np.maximum(abs(step).sum(axis=0), 1)
    coefficients[0] = 0
    return toward_neighbors(coefficients.T, dependence / len(regressors), pools).T
