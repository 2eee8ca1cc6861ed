"""The stages in which the adaptive method is trained, on top of its base."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from xtm.geometry.pooling import Pools
from xtm.tables.table import Table
from xtm.transport.adaptive.local_features import Covariates, Features
from xtm.transport.adaptive.ridge import RidgeRegressions
from xtm.transport.conditional import LocalConditional
from xtm.transport.likelihood import Anomalies, cells_per_block
from xtm.transport.methods import Parts, parameter_names, parts_allowed
from xtm.transport.numerics.graph import Graph
from xtm.transport.training.estimator import Estimate, Estimator, Search
from xtm.transport.training.record import TrainingRecord
from xtm.transport.training.search_space import nonlinear_start
from xtm.transport.training.spatial_effects import estimate_effects
from xtm.transport.training.subsets import FINAL_COST, FINAL_FIELDS, search_over, some_fields
from xtm.transport.training_fields import TrainingFields

_KERNEL_FIELDS, _KERNEL_VALUES, _SPARE_FIELDS = 100, 12_000, 5
_LOCAL_VALUES, _LENT_FIELDS = 60_000, 60
# What a part must gain, in nats a value, to repay its noise and its time.
_GAIN_OF_RIDGE, _GAIN_OF_KERNEL = 0.004, 0.002
# Over ν². A ridge makes a cell's few errors alike, which lowers the log of their mean size.
_BIAS_OF_RIDGE = 0.5
_GAIN_OF_KERNEL_IF_LONG = 0.03  # where it would make the file twenty times as large

_RIDGE, _LOCAL, _KERNEL = (parameter_names("adaptive", p) for p in ("ridge", "local", "kernel"))
_NOISE = parameter_names("adaptive", "noise_prior", "noise_level")


class Trained(NamedTuple):
    """An estimate, the training fields under it, the spatial effects, and the priors' weights."""

    estimate: Estimate
    training: TrainingFields
    effects: np.ndarray | None = None
    borrowed: np.ndarray = np.zeros(0)


@dataclass(frozen=True)
class Stages:
    """Each stage keeps its part only if that gains enough, or has a value that the user fixed."""

    estimator: Estimator
    record: TrainingRecord
    pools: Pools
    mean_dof: int = 0
    lent: Sequence[np.ndarray] = ()  # fields of each prior

    @property
    def graph(self) -> Graph:
        return self.record.graph

    @property
    def anomalies(self) -> np.ndarray:
        return self.record.sample

    @property
    def centered(self) -> bool:
        return self.record.centered

    def train(self, base: Estimate) -> Iterator[Trained]:
        """The best by likelihood, then plainer ones in case its samples run away."""
        begin = self.estimator.options.progress.begin
        begin("each cell's slopes")
        with_ridge, linear_gain = self._ridge(base)
        begin("local roughness")
        with_local = self._local(with_ridge)
        begin("nonlinearity")
        trained, nonlinear_gain = self._kernel(with_local)
        if 0 < linear_gain < nonlinear_gain < math.inf:
            # The ridge's noise would blur a strong nonlinearity, and the kernel has a linear part.
            yield self._kernel(self._local(base))[0]
        yield trained
        if 0 < nonlinear_gain < math.inf:
            yield self._kernel(with_local, allowed=False)[0]
        plain = with_ridge if linear_gain == math.inf else base  # a fixed ridge stays
        yield self._kernel(self._local(plain, allowed=False), allowed=False)[0]

    @property
    def _is_free(self) -> bool:
        """False if a cell's own regression could fit it exactly, from what the mean has left."""
        left = len(self.record.anomalies) - self.mean_dof
        return not self.mean_dof or left > self.graph.neighbors.shape[1] + _SPARE_FIELDS

    @property
    def _searched(self) -> np.ndarray:
        """The fields on which the ridge's and the local model's parameters are searched for."""
        return some_fields(len(self.anomalies), max(FINAL_FIELDS, _LOCAL_VALUES // len(self.graph)))

    def _ridge(self, base: Estimate) -> tuple[Estimate, float]:
        count = len(self.anomalies)
        if not self._is_tried("ridge", _RIDGE, self._is_free):
            return base, 0.0
        search = self._ridge_search(base, some := self._searched)
        full = self.estimator.improve(base.adding("ridge"), _RIDGE, [search], curvature=0.01)
        if len(some) < count:  # the prior does not depend on how many there are, but its gain does
            search = self._ridge_search(base, np.arange(count))
            full = self.estimator.improve(full, [], [search])
        gain = self._gain(full, _RIDGE, base, [], search)[0]
        # A weak signal gains in proportion to the fields, and these may be a sample of them.
        dof, of_record = count - self.centered, gain * len(self.record.anomalies) / count
        if of_record < max(_GAIN_OF_RIDGE, self._by_chance(_RIDGE), _BIAS_OF_RIDGE / dof**2):
            return base, 0.0
        # The local model explains part of what the ridge finds, so less is better on new fields.
        # And the search saw slopes from one field fewer, which with few fields are far less noisy.
        refine = full.values["refine"] - 1 + 2 * math.log(max(1 - 1 / dof, 1e-3))
        return full.at({"refine": refine, **self.estimator.options.fixed}), gain

    def _ridge_search(self, base: Estimate, fields: np.ndarray) -> Search:
        graph, count, neighbors = self.graph, len(fields), self.graph.neighbors.shape[1]
        values, mixture = graph.to_rows(self.anomalies[fields]), base.parts.mixture
        search = search_over(
            graph,
            FINAL_COST / 6 / (neighbors * (neighbors + count)),
            count - self.centered,
            cells_per_block(count, neighbors, kernel=False),
            lambda rows: _Ridges(
                Anomalies.of(graph, values, rows, self.centered).ridge(mixture)[2]
            ),
            self.estimator.options.workers,
        )
        return replace(search, tolerance=search.tolerance / 4)  # its valley is long and flat

    def _local(self, before: Estimate, allowed: bool = True) -> Trained:
        """The local model, then the spatial effects that it leaves, then the local model again."""
        graph, some, workers = self.graph, self._searched, self.estimator.options.workers
        start, count = before.adding("local"), len(some)
        training = self.record.under(start.parts)

        def search(training: TrainingFields) -> Search:
            sizes = _LOCAL_VALUES / count, count, 2**15 // count + 1
            return search_over(graph, *sizes, partial(_Innovations.of, training, some), workers)

        def under(estimate: Estimate, effects: np.ndarray | None) -> TrainingFields:
            local = estimate.parts.local
            assert local is not None
            return training.with_local(local, effects)

        first = search(training)
        estimate = self.estimator.improve(start, _LOCAL, [first], curvature=0.5)
        gain, zero = self._gain(estimate, _LOCAL, start.at(dict.fromkeys(_LOCAL, 0.0)), [], first)
        kept = gain == math.inf or (allowed and gain >= self._by_chance(_LOCAL))
        estimate = estimate if kept else zero
        lent = [self._effects_of(fields, estimate) for fields in self.lent]
        effects, borrowed = estimate_effects(under(estimate, None), self.pools, lent)
        if kept and effects is not None:
            again = search(under(estimate, effects))
            estimate = self.estimator.improve(estimate, _LOCAL, [again], curvature=None)
        return Trained(estimate, under(estimate, effects), effects, borrowed)

    def _effects_of(self, fields: np.ndarray, estimate: Estimate) -> np.ndarray:
        """Those of a prior's fields under the data's parameters, less their means over the map."""
        count = max(_LENT_FIELDS // len(self.lent), _LENT_FIELDS // 5)
        some = fields[:: -(-len(fields) // count)]
        # The data stand in where the prior has no cells.
        whole = np.where(np.isnan(some), np.resize(self.anomalies, some.shape), some)
        own = TrainingRecord(self.graph, Table.of(whole), whole, False, self.record.workers)
        effects = estimate_effects(own.under(estimate.parts), self.pools)[0] + 0 * some[0, :, None]
        return effects - np.nanmean(effects, axis=0)

    def _kernel(self, before: Trained, allowed: bool = True) -> tuple[Trained, float]:
        """The regression's noise, and its kernel."""
        some = some_fields(len(self.anomalies), _KERNEL_FIELDS)
        search = search_over(
            self.graph,
            _KERNEL_VALUES / len(some),
            len(some) - self.centered,
            cells_per_block(len(some)),
            lambda rows: before.training.residuals(rows).of_fields(some),
            self.estimator.options.workers,
        )
        plain = before.estimate.adding("noise_prior", "noise_level")
        if not self._is_tried("kernel", _KERNEL, allowed and self._is_free):
            return before._replace(estimate=self.estimator.improve(plain, _NOISE, [search])), 0.0
        # Most trials end with no kernel, so only a promising one is followed to its end.
        improve, starts = self.estimator.improve, [nonlinear_start(self.estimator.space)]
        rough = replace(search, tolerance=_GAIN_OF_KERNEL / 4)
        full = improve(plain.adding("kernel"), _KERNEL + _NOISE, [rough], starts)
        gain, plain = self._gain(full, _KERNEL, plain, _NOISE, search)
        least = _GAIN_OF_KERNEL if self.record.anomalies.is_whole else _GAIN_OF_KERNEL_IF_LONG
        least = max(least, self._by_chance(_KERNEL))
        if gain > least / 2:
            finished = improve(full, _KERNEL + _NOISE, [search], curvature=None)
            full, gain = finished, gain + full.loss - finished.loss
        estimate, gain = (full, gain) if gain >= least else (plain, 0.0)
        return before._replace(estimate=estimate), gain

    def _by_chance(self, names: list[str]) -> float:
        """Akaike's allowance for those parameters, in nats a value, corrected for few values."""
        values = min(_LOCAL_VALUES, len(self.graph) * (len(self.anomalies) - self.centered))
        return len(names) / left if (left := values - len(names) - 1) > 0 else math.inf

    def _is_tried(self, part: str, names: list[str], allowed: bool) -> bool:
        fixed = self.estimator.options.fixed
        asked_for = not fixed.keys().isdisjoint(names)
        return part in parts_allowed("adaptive", fixed) and (allowed or asked_for)

    def _gain(
        self, full: Estimate, names: list[str], plain: Estimate, others: list[str], search: Search
    ) -> tuple[float, Estimate]:
        """What `full` gains by `names` over `plain`, and `plain` with its `others` searched for.

        The gain is infinite if the user has fixed one of `names`.
        """
        if not self.estimator.options.fixed.keys().isdisjoint(names):
            return math.inf, plain
        plain = self.estimator.improve(plain, others, [search])
        return plain.loss - full.loss, plain


@dataclass(frozen=True)
class _Ridges:
    regressions: RidgeRegressions

    def log_likelihood(self, parts: Parts) -> Tensor:
        return self.regressions.log_likelihood(parts.ridge)


@dataclass(frozen=True)
class _Innovations:
    """The local model alone, given the base and with standard normal noise."""

    own: Tensor
    prediction: Tensor
    covariates: Covariates
    features: Features

    @classmethod
    def of(cls, training: TrainingFields, fields: np.ndarray, rows: np.ndarray) -> "_Innovations":
        conditional, covariates = (
            training.conditional(rows)[0],
            training.prior.covariates.rows(rows),
        )
        assert conditional.shape is not None
        terms, responses = (part[..., fields] for part in conditional.shape.features)
        # Laid out by term, so that every evaluation is one product of two matrices.
        features = Features(terms.mT.contiguous().mT, responses)
        own, prediction = training.fields.values[rows], conditional.prediction
        return cls(own[:, fields], prediction[:, fields], covariates, features)

    def log_likelihood(self, parts: Parts) -> Tensor:
        assert parts.local is not None
        shape = parts.local.at(self.covariates).shape(self.features)
        conditional = LocalConditional(self.prediction, self.covariates.tau, shape)
        return conditional.normal_log_density(self.own).sum(1)
