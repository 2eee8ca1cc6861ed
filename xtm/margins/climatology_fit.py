"""Estimate each cell's mean and spread, with their cycles and their forced response."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xtm.geometry.pooling import Pools
from xtm.layers.steps import Steps
from xtm.margins.climatology import Climatology
from xtm.margins.design import Design, solver
from xtm.margins.residuals import Residuals, seasonal_spread
from xtm.margins.response import Regression, fit_mean
from xtm.margins.spread import pooled_sd
from xtm.system.products import product
from xtm.tables.table import Table

_CHOOSING_CELLS = 500


def fit_climatology(
    values: Table,
    steps: Steps,
    design: Design | None,
    pools: Pools,
    unforced: np.ndarray | None = None,
    patterns: Sequence[np.ndarray] = (),
) -> tuple[Climatology, np.ndarray]:
    """With the weights that priors' `patterns` of log sd have in it.

    Without a `design`, the fields are independent. One gives a single mean and sd for all.
    `unforced` is as for `fit_mean`.
    """
    if design is not None:
        return _of_runs(values, steps, design, pools, unforced, patterns)
    if len(values) == 1:
        field = values.whole
        mean, log_sd = (np.full(field.shape, x) for x in (field.mean(), np.log(field.std())))
        return Climatology(mean, log_sd, "map"), np.zeros(len(patterns))
    mean = values.mean()
    errors = values.mapped(lambda piece: piece.values - mean)
    sd, inflation, borrowed = pooled_sd(errors, pools, mean, patterns)
    return Climatology(mean[None], np.log(sd)[None], "cells", float(inflation)), borrowed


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
    values: Table,
    steps: Steps,
    design: Design,
    pools: Pools,
    unforced: np.ndarray | None,
    patterns: Sequence[np.ndarray],
) -> tuple[Climatology, np.ndarray]:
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
    sd, _, borrowed = pooled_sd(departures, pools, patterns=patterns)
    log_sd[0] += np.log(sd)
    inflation = float(np.sqrt((1 + lost) / (1 - lost)))
    return Climatology(mean, log_sd, "cells", inflation, design, tuple(gains.tolist())), borrowed


def _residuals(values: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    return values - regressors @ (solver(regressors) @ values)
