"""Each cell's mean and spread, which may follow the seasons and a forcing."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Literal

import numpy as np

from xtm.geometry.pooling import Pools
from xtm.layers.contract import Layer, LogSlope, Saved, Standardize, require
from xtm.layers.steps import Steps
from xtm.margins.design import Design, solver
from xtm.margins.residuals import Residuals, seasonal_spread
from xtm.margins.response import Regression, fit_mean
from xtm.margins.spread import contrasts, pooled_sd
from xtm.notices import counted
from xtm.system.products import product
from xtm.tables.piece import Piece
from xtm.tables.table import Table

_CHOOSING_CELLS = 500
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
    gains
        For each term of the response, the share of its least-squares estimate that was kept.
    """

    kind = "climatology"

    mean: Annotated[np.ndarray, Saved(("mean_term", "cell"))]
    log_sd: Annotated[np.ndarray, Saved(("spread_term", "cell"))]
    source: Literal["given", "cells", "map"]
    inflation: float = 1.0
    design: Design = field(default_factory=Design)
    gains: tuple[float, ...] = ()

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
        design.check()
        probe = Steps.independent(1, design.columns)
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

    def hat_root(self, steps: Steps) -> np.ndarray:
        """As of a `Regression`, at the training steps. A mean that was given has no columns."""
        if self.source == "given":
            return np.empty((len(steps), 0))
        return Regression.of(self.design, steps).hat_root(self.gains)

    def standardize(self, values: Table, steps: Steps) -> Table:
        """The anomalies of the training fields, which need no inflation."""

        def anomalies(piece: Piece) -> np.ndarray:
            moments = self.at(steps.of(piece))
            return (piece.values - moments.mean) / moments.sd

        return values.mapped(anomalies)


def given_climatology(mean: np.ndarray, sd: np.ndarray) -> Climatology:
    return Climatology(mean[None], np.log(sd)[None], "given")


def fit_climatology(
    values: Table,
    steps: Steps,
    design: Design | None,
    pools: Pools,
    unforced: np.ndarray | None = None,
) -> Climatology:
    """Without a `design`, the fields are independent. One gives a single mean and sd for all.

    `unforced` is as for `fit_mean`.
    """
    if design is not None:
        return _of_runs(values, steps, design, pools, unforced)
    if len(values) == 1:
        field = values.whole
        mean, log_sd = (np.full(field.shape, x) for x in (field.mean(), np.log(field.std())))
        return Climatology(mean, log_sd, "map")
    mean = values.mean()
    sd, inflation = pooled_sd(contrasts(values, mean), pools, mean)
    return Climatology(mean[None], np.log(sd)[None], "cells", float(inflation))


def with_harmonics(design: Design, values: Table, steps: Steps, most: tuple[int, int]) -> Design:
    """As many, up to `most`, as Akaike's criterion supports."""
    some = values.some_cells(_CHOOSING_CELLS)
    some = some - some.mean(axis=0)

    def best(options: list[tuple[int, int]]) -> Design:
        designs = [replace(design, harmonics=harmonics) for harmonics in options]
        designs = designs[:1] + [
            d for d in designs[1:] if 3 * sum(d.harmonics) + 2 <= len(steps) / 2
        ]
        fits = [_residuals(some, d.linear(steps)) for d in designs]
        count = len(steps) / np.mean(Residuals.of(Table.of(fits[-1]), steps).inflation)
        floor = 1e-12 * np.mean(some**2)
        losses = [count * np.log(np.mean(fit**2, axis=0) + floor).mean() for fit in fits]
        return designs[
            np.argmin([x + 4 * sum(d.harmonics) for x, d in zip(losses, designs, strict=True)])
        ]

    design = best([(year, most[1]) for year in range(min(most[0], 1), most[0] + 1)])
    return best([(design.harmonics[0], day) for day in range(most[1] + 1)])


def _of_runs(
    values: Table, steps: Steps, design: Design, pools: Pools, unforced: np.ndarray | None
) -> Climatology:
    regression, of_mean = Regression.of(design, steps), design.of_mean(steps)
    mean, gains = fit_mean(values, steps, regression, pools, unforced)
    departures = values.mapped(lambda x: product(-of_mean[x.rows], mean, plus=x.values))
    of_spread = design.of_spread(steps)
    dependence = float(np.mean(Residuals.of(departures, steps).inflation))
    lost = min(np.sum(regression.hat_root(gains.tolist()) ** 2) * dependence / len(steps), 0.5)
    log_sd = seasonal_spread(departures, of_spread, dependence, pools)
    if len(log_sd) > 1:
        departures = departures.mapped(
            lambda x: x.values / np.exp(product(of_spread[x.rows], log_sd))
        )
    log_sd[0] += np.log(pooled_sd(departures, pools)[0])
    inflation = np.sqrt((1 + lost) / (1 - lost))
    return Climatology(mean, log_sd, "cells", float(inflation), design, tuple(gains.tolist()))


def _residuals(values: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    return values - regressors @ (solver(regressors) @ values)
