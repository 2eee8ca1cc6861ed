"""Each cell's mean and spread, which may follow the seasons and a forcing."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

import numpy as np

from xtm.layers.contract import Layer, LogSlope, Saved, Standardize, require
from xtm.layers.steps import Steps
from xtm.margins.design import Design
from xtm.margins.response import Regression
from xtm.notices import counted
from xtm.system.products import product
from xtm.tables.piece import Piece
from xtm.tables.table import Table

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
