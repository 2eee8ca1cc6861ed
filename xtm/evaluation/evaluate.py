"""``model.evaluate``: draw an ensemble, and measure it against real fields."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from xtm.evaluation import chance
from xtm.evaluation import own as own_statistics
from xtm.evaluation.basis import Basis
from xtm.evaluation.pairs import PairTally
from xtm.evaluation.tally import Tally
from xtm.evaluation.texture import in_words
from xtm.evaluation.verdict import joint_verdict, standings, verdict, with_own, with_remarks
from xtm.model import density
from xtm.model.inputs import Inputs
from xtm.model.multivariate import Multivariate
from xtm.model.sampler import Sampler
from xtm.notices import about, option, warn
from xtm.system.memory import TooLargeError

_MOST = 10**5  # samples


def evaluate(
    whole: Multivariate,
    all_inputs: Sequence[Inputs],
    size: int,
    entropy: int,
    statistics: own_statistics.Statistics | None = None,
) -> xr.Dataset:
    require_samples(size)
    own_statistics.require_statistics({} if statistics is None else statistics)
    layout, tallies = whole.layout, []
    for k, inputs in enumerate(all_inputs):
        with about(layout.subject(k)):
            tallies.append(Tally(inputs, size, len(all_inputs)))
    together = PairTally(whole, all_inputs, size) if len(all_inputs) > 1 else None
    for groups in Sampler(whole.last, all_inputs[0].one_of_each[0]).of_each(entropy, size):
        for tally, group in zip(tallies, groups, strict=True):
            tally.add(group)
        if together is not None:
            together.add(groups)
    basis = Basis.of(all_inputs[0])
    scores, found = zip(*(tally.result(basis, entropy) for tally in tallies), strict=True)
    scores = [x.assign(standing=_standing(own)) for x, own in zip(scores, found, strict=True)]
    if layout.is_plain:
        result, text = scores[0], verdict(found[0], whole.last, basis)
    else:
        joint = None if together is None else together.findings(basis, entropy)
        result = _side_by_side({name: scores[k] for k, name in layout.names.items()})
        for finding in joint or ():
            result.update(finding.variables())
        if joint:
            result["joint_standing"] = _standing(joint).rename(check="joint_check")
        each = {name: (found[k], whole.models[k]) for k, name in layout.names.items()}
        text = joint_verdict(joint, each, basis)
    names = {0: None} if layout.is_plain else layout.names
    text = with_remarks(text, [in_words(scores[k], whole.models[k], x) for k, x in names.items()])
    if statistics:
        asked = own_statistics.findings(whole, all_inputs, statistics, size, entropy, basis)
        result, text = _with_own(result, asked), with_own(text, asked, whole.last, basis)
    if not any(density.censored(inputs.model, inputs.values()) for inputs in all_inputs):
        attrs = {"long_name": "mean log density of a field or run; higher is better"}
        result["log_score"] = ((), float(density.log_prob(whole, all_inputs).mean()), attrs)
    elif not all_inputs[0].is_training:
        warn("Some values sit on a bound, where there is no density, so log_score is left out.")
    counts = {"samples": size, "fields": basis.fields, "cells": sum(len(x.scored) for x in tallies)}
    return result.assign_attrs(verdict=text, **{name: np.int32(n) for name, n in counts.items()})


def evaluate_one(inputs: Inputs, size: int, entropy: int) -> xr.Dataset:
    """Evaluate one quantity apart from the others. There is no log score."""
    tally, basis = Tally(inputs, size, 1), Basis.of(inputs)
    for group in Sampler(inputs.model, inputs.one_of_each[0]).groups(entropy, size):
        tally.add(group)
    scores, found = tally.result(basis, entropy)
    return scores.assign_attrs(verdict=verdict(found, inputs.model, basis))


def of_quantity(scores: xr.Dataset, name: str) -> xr.Dataset:
    """The part of a result of `evaluate` that concerns one quantity."""
    if "variable" not in scores.dims:
        return scores
    own = scores.sel(variable=name, drop=True)
    return own.assign_coords(distance=own["separation"]).dropna("distance", subset=["variogram"])


def require_samples(size: int) -> None:
    """Raise unless `size` suits an evaluation, or its plots."""
    if size < 20:
        raise ValueError(
            "An evaluation needs at least 20 samples to place a 90% interval; got "
            f"{option('size', size)}."
        )
    if size > _MOST:
        asked = option("size", size, "{:,}".format)
        raise TooLargeError(
            f"An evaluation takes at most {_MOST:,} samples; got {asked}. A few hundred are "
            "enough, since the real fields limit its precision."
        )


def _with_own(result: xr.Dataset, found: list[chance.Finding]) -> xr.Dataset:
    """With the user's statistics."""
    variables = {name: v for finding in found for name, v in finding.variables().items()}
    if clash := variables.keys() & result.variables.keys():
        raise ValueError(
            f"The result of evaluate has a variable {min(clash)!r} already. Give that statistic "
            "another name."
        )
    standing = _standing(found).rename(check="statistic")
    return result.assign({**variables, "statistic_standing": standing})


def _standing(found: list[chance.Finding]) -> xr.DataArray:
    worst = standings(found)
    flags = {
        "flag_values": np.array([*chance.Standing], np.int8),
        "flag_meanings": "right rough wrong",
    }
    return xr.DataArray(np.array([*worst.values()], np.int8), {"check": [*worst]}, attrs=flags)


def _side_by_side(scores: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """What one quantity has and another lacks, as a dry share, is NaN in the other."""
    each = [
        own.assign(separation=own["distance"].variable.to_base_variable()).assign_coords(
            distance=np.arange(own.sizes["distance"])
        )
        for own in scores.values()
    ]
    joined = xr.concat(each, "variable", "all", join="outer", combine_attrs="drop_conflicts")
    return joined.assign_coords(variable=[*scores])
