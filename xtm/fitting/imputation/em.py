"""Stochastic EM: fit a Gaussian model, draw the hidden values again under it, and repeat."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse

from xtm.fitting.imputation.gaussian import Gaussian, Standardized, links
from xtm.fitting.imputation.incomplete import Incomplete
from xtm.fitting.quantities import order_of_drawing
from xtm.labels.variables.layout import Layout
from xtm.tables.table import Table
from xtm.transport.training.estimator import Options

_ROUNDS, _MOST_ROUNDS = 6, 30  # that refit all of the model; in all
_SETTLED = 0.005  # the change in one round of the mean log sd of a value given those before it
_COLDEST = 3.0
_UPDATES, _SWEEPS = 2e6, (5, 40)  # in a round: many hidden values get fewer sweeps


def imputed(quantities: Sequence[Incomplete], layout: Layout, options: Options) -> list[Table]:
    """The latent fields of each quantity, with what is hidden drawn.

    Linked quantities are drawn together. Drawn apart, their hidden values would be independent
    noise, and weaken the link that is fitted to them. The random numbers are always the same.
    """
    latent = [each.first_guess() for each in quantities]
    if not any(each.hidden for each in quantities):
        return latent
    parts = [*map(Standardized.of, quantities, latent)]
    order = order_of_drawing(layout, [x.anomalies for x in parts])
    drivers = links({k: parts[k] for k in order})
    groups = {k: [k] for k in order}
    for k, others in drivers.items():
        members = {j for own in (k, *others) for j in groups[own]}
        groups |= {own: [j for j in order if j in members] for own in members}
    for k, group in groups.items():
        if k == group[0] and any(quantities[j].hidden for j in group):
            for j, found in _iterated({j: parts[j] for j in group}, drivers, options).items():
                latent[j] = found
    return latent


def _iterated(
    parts: dict[int, Standardized], drivers: dict[int, list[int]], options: Options
) -> dict[int, Table]:
    """The latent fields of those of the linked `parts` that hide any."""
    hiding = {k: part.quantity for k, part in parts.items() if part.quantity.hidden}
    sweeps = int(np.clip(_UPDATES / sum(x.hidden for x in hiding.values()), *_SWEEPS))
    # EM's error falls in each round by about the share of the information that is missing.
    share = max(x.hidden / x.training.values.size for x in hiding.values())
    fewest = min(math.ceil(math.log(1e-3) / math.log(min(share, 0.9))), _ROUNDS)
    values, before = [part.quantity.training.values for part in parts.values()], math.inf
    model, anomalies = Gaussian.of(parts, drivers, options)

    def latent(k: int) -> Table:
        return anomalies.mapped(partial(model.latent, k), width=hiding[k].training.values.shape[1])

    for turn in range(_MOST_ROUNDS):
        if turn and (turn < _ROUNDS or turn % 4 == 0):
            parts |= {k: Standardized.of(own, latent(k)) for k, own in hiding.items()}
            model, anomalies = Gaussian.of(parts, drivers, options, model)
        whitenings, log_sd = model.whitenings(anomalies)
        if turn < _ROUNDS and any(x.censoring.lattice for x in hiding.values()):
            excess = [model.excess_roughness(k, anomalies, x.quantity) for k, x in parts.items()]
            by_cell = np.repeat(excess, [table.shape[1] for table in values])
            whitenings = [_tempered(each, by_cell) for each in whitenings]
        anomalies = anomalies.mapped(partial(model.drawn, whitenings, turn, sweeps), beside=values)
        options.progress.tick()
        if turn + 1 >= fewest and abs(log_sd - before) < _SETTLED + anomalies.size**-0.5:
            break
        before = log_sd
    return {k: latent(k) for k in hiding}


def _tempered(whitening: sparse.csc_array, excess: np.ndarray) -> sparse.csc_array:
    """With less noise in the cells that their neighbours predict, where fields are too rough.

    Rounding passes for roughness, of which EM alone would rid the fields very slowly.
    """
    explained = (1 - whitening.diagonal() ** -2).clip(0)
    factors = np.clip(1 + (excess - 1) * explained, 1, _COLDEST)
    return sparse.csc_array(sparse.diags_array(factors) @ whitening)
