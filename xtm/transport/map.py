"""The fitted transport map: the last layer of every model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
import torch

from xtm.geometry.ordering import Ordering, are_earlier, maximin
from xtm.layers.contract import Layer, NotSaved, Saved, require
from xtm.layers.steps import Steps
from xtm.notices import counted, option
from xtm.tables.table import piece_length
from xtm.transport import methods
from xtm.transport.adaptive.local_features import EFFECTS
from xtm.transport.coefficients import Coefficients
from xtm.transport.numerics import student
from xtm.transport.numerics.graph import Graph
from xtm.transport.numerics.vecchia import Vecchia
from xtm.transport.numerics.workers import Workers
from xtm.transport.posterior import Posterior
from xtm.transport.published.regression import support
from xtm.transport.training_fields import TrainingFields

_VALUES_AT_ONCE, _VALUES_FOR_NOISE = 2**22, 2**15
_VALUES_TO_LINEARIZE, _FIELDS_TO_LINEARIZE = 2**17, (8, 100, 400)  # fewest; with a kernel; most
_MOST_STAND_INS = 1000
_CPU = torch.device("cpu")
_TRAITS = {"ridge": "slopes of its own", "kernel": "a nonlinear response of its own"}


def memory_needed(method: str, fields: int, cells: int, neighbors: int) -> float:
    """Bytes, roughly, to fit a map or to rebuild it in another order."""
    neighbors = min(neighbors, cells)
    adaptive = method == "adaptive"
    # The adaptive method seldom keeps its kernel; `Posterior` checks again if it does.
    width = 0 if method in ("adaptive", "gaussian") else len(support(fields))
    per_cell = 3 * neighbors + (width + 2) ** 2 + (12 if adaptive else 7) * fields + 240 * adaptive
    return 8.0 * (cells * per_cell + 12 * min(cells, 150) * neighbors**2)


@dataclass(frozen=True)
class TransportMap(Layer):
    """Anomalies ⇄ normal scores: z = Φ⁻¹(F_t(t)), with each cell's t from its `LocalConditional`.

    As the last layer it also has the density and the draws, neither of which needs Φ.

    Attributes
    ----------
    parts : tuple
        The names of the method's parts that are present.
    order, neighbors
        As in `Ordering`.
    anomalies, fields
        The training fields, or a few of a long record; and how many there were.
    centered : bool
        Whether the anomalies are about their own mean, which is then integrated out.
    unit : float
        ℓ₀ of the fitted order.
    taper_scale : float
        ℓ / ℓ₀ at which the local model is half on.
    variates
        How its t statistics are drawn. Those of format 1 are numpy's.
    coefficients
        Without them, the posterior is worked out from the `anomalies`.
    widening
        A factor on each cell's noise, for what gaps in the training fields have left uncertain.
    observed : int
        How many cells at the start of the order are given rather than drawn.
    """

    kind = "transport_map"
    mixes_cells = True

    method: str
    parts: tuple[str, ...]
    parameters: dict[str, float]
    points: Annotated[np.ndarray, Saved(("cell", "axis"))]
    order: Annotated[np.ndarray, Saved(("cell",), np.int32)]
    neighbors: Annotated[np.ndarray, Saved(("cell", "neighbor"), np.int32)]
    anomalies: Annotated[np.ndarray, Saved(("field", "cell"))]
    fields: int
    centered: bool
    unit: float
    taper_scale: float
    variates: Literal["polar", "numpy"] = "polar"
    spatial_effects: Annotated[np.ndarray | None, Saved(("cell", "effect"))] = None
    coefficients: Coefficients | None = None
    widening: Annotated[np.ndarray | None, Saved(("cell",))] = None
    device: Annotated[torch.device, NotSaved] = _CPU
    observed: Annotated[int, NotSaved] = 0

    @property
    def ordering(self) -> Ordering:
        return Ordering(self.order, self.neighbors)

    @property
    def is_abridged(self) -> bool:
        """Whether it holds only a few fields of a long record."""
        return len(self.anomalies) < self.fields

    @cached_property
    def posterior(self) -> Posterior:
        """It follows from the fields above, and is worked out when first used."""
        graph = Graph.of(self.points, self.ordering, self.unit, self.device, self.observed)
        parts = methods.Parts.of(self.method, self.parts, self.parameters, self.device)
        if self.coefficients is not None:
            known, effects = self.anomalies[self._support], self.spatial_effects
            posterior = self.coefficients.posterior(graph, parts, self.taper_scale, effects, known)
        else:
            training = TrainingFields.of(
                graph, self.anomalies, self.centered, parts, self.taper_scale, Workers()
            )
            if parts.local is not None:
                training = training.with_local(parts.local, self.spatial_effects)
            posterior = Posterior.of(training, parts, Workers())
        return posterior if self.widening is None else posterior.widened(self.widening)

    def widened(self, factor: np.ndarray) -> "TransportMap":
        return replace(self, widening=factor).with_posterior(self.posterior.widened(factor))

    def with_posterior(self, posterior: Posterior) -> "TransportMap":
        """The same map, which need not work out `posterior` again."""
        ready = replace(self)
        vars(ready)["posterior"] = posterior
        return ready

    def given(self, observed: np.ndarray, afresh: bool = False) -> "TransportMap":
        """The map reordered so that the cells in the mask `observed` come first.

        The others keep their order, and so most of their neighbours, unless it is made `afresh`.
        """
        count, ordering = int(observed.sum()), self.ordering
        if not count:
            return self
        if not observed[self.order[:count]].all():
            ordering = (
                maximin(self.points, self.neighbors.shape[1], first=observed)
                if afresh
                else ordering.led_by(observed, self.points)
            )
        order, neighbors = ordering.order, ordering.neighbors
        found = replace(self, order=order, neighbors=neighbors, observed=count, coefficients=None)
        if not self.is_abridged:
            return found
        if "kernel" not in self.parts:  # its own draws stand in for the fields that were not kept
            size = min(piece_length(len(order)), self.fields, _MOST_STAND_INS)
            found = replace(found, anomalies=self.sample(np.random.default_rng(0), size))
        return found.with_posterior(found.posterior.with_regressions_of(self.posterior))

    def gaussian(self) -> Vecchia:
        """The linear map with the same weights of neighbours, and as much noise in each cell."""
        posterior, count = self.posterior, max(2, _VALUES_FOR_NOISE // len(self.points))
        rows = posterior.prior.graph.by_rank
        weights = posterior.prior.weights[:, 0].cpu().numpy()[rows]
        return Vecchia(self.neighbors, weights, posterior.noise_sd(self.anomalies[:count])[rows])

    @cached_property
    def linearization(self) -> Vecchia:
        """As `gaussian`, with what the map's nonlinear parts do on average."""
        posterior, rows = self.posterior, self.posterior.prior.graph.by_rank
        fewest = _FIELDS_TO_LINEARIZE[posterior.kernel is not None]
        count = int(
            np.clip(_VALUES_TO_LINEARIZE // len(self.points), fewest, _FIELDS_TO_LINEARIZE[2])
        )
        weights, sd = posterior.linearized(self.sample(np.random.default_rng(0), count))
        return Vecchia(self.neighbors, weights[rows], sd[rows])

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        z, log_slope = np.empty((2, *values.shape))
        for some in self._batches(len(z)):
            t, log_slope[some] = self.posterior.forward(values[some])
            z[some] = student.to_normal(t, self.posterior.dof)
            log_slope[some] += student.log_density(t, self.posterior.dof)
        return z, log_slope - student.log_density(z, np.inf)

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        anomalies = np.empty(values.shape)
        for some in self._batches(len(values)):
            t = student.from_normal(values[some].T[self._unobserved], self.posterior.dof)
            anomalies[some] = self.posterior.inverse(t)
        return anomalies

    def log_prob(self, anomalies: np.ndarray) -> np.ndarray:
        """(fields,): the log density of the unobserved cells."""
        total = np.empty(len(anomalies))
        for some in self._batches(len(anomalies)):
            t, log_slope = self.posterior.forward(anomalies[some])
            densities = student.log_density(t[:, self._unobserved], self.posterior.dof)
            total[some] = densities.sum(axis=1) + log_slope.sum(axis=1)
        return total

    def sample(
        self, generator: np.random.Generator, size: int, observed: np.ndarray | None = None
    ) -> np.ndarray:
        """(size, cells). `observed`, of the same shape, is read at the observed cells."""
        draw, found = student.draw_polar if self.variates == "polar" else student.draw, []
        for some in self._batches(size):
            t = draw(generator, self.posterior.dof, (len(self._unobserved), some.stop - some.start))
            found.append(self.posterior.inverse(t, None if observed is None else observed[some]))
        return np.ascontiguousarray(found[0]) if len(found) == 1 else np.vstack(found)

    def noise(self, generator: np.random.Generator, size: int) -> np.ndarray:
        """(cells, size), of which `posterior.inverse` makes a sample."""
        return student.draw_polar(generator, self.posterior.dof, (len(self.points), size))

    def summary(self) -> dict[str, str]:
        line = (
            f"{self.method}; each cell is drawn given {counted(self.neighbors.shape[1], 'other')}"
        )
        traits = [words for part, words in _TRAITS.items() if part in self.parts]
        return {"method": f"{line}, with {' and '.join(traits)}" if traits else line}

    def check(self) -> None:
        names = methods.checked(self.method, self.parameters).keys()
        require(names == set(methods.parameter_names(self.method)), "some parameters are missing")
        possible = methods.METHODS[self.method].keys()
        require(
            possible - methods.OPTIONAL_PARTS <= set(self.parts) <= possible,
            f"{option('method', self.method, repr)} cannot have the parts {self.parts}",
        )
        require(self.points.shape[1] in (2, 3), "'points' are neither on a plane nor on the sphere")
        require(self.unit > 0 and self.taper_scale > 0, "its scales are invalid")
        require(len(self.anomalies) > self.centered, "one field cannot be about its own mean")
        require(self.widening is None or self.widening.min() >= 1, "'widening' narrows it")
        whole = self.coefficients is None
        require(
            self.fields == len(self.anomalies) if whole else self.fields >= len(self.anomalies),
            "its training fields are miscounted",
        )
        if self.coefficients is not None:
            self.coefficients.check(self.neighbors.shape[1], len(self._support))
        effects = self.spatial_effects
        require(effects is None or effects.shape[1] == EFFECTS, "a cell has the wrong effects")
        every = np.arange(len(self.order))
        require(np.array_equal(np.sort(self.order), every), "'order' does not list each cell once")
        require(
            are_earlier(self.neighbors), "'neighbors' names cells that are not earlier in the order"
        )
        distance = self.ordering.distance(self.points)
        require(((distance > 0) & (distance < np.inf)).all(), "'points' are not distinct places")

    @property
    def _support(self) -> np.ndarray:
        return support(len(self.anomalies) * ("kernel" in self.parts))

    @property
    def _unobserved(self) -> np.ndarray:
        return self.posterior.prior.graph.cells[self.observed :]

    def _batches(self, fields: int) -> Iterator[slice]:
        count = -(-fields // max(10, _VALUES_AT_ONCE // len(self.points)))
        edges = np.linspace(0, fields, count + 1).round().astype(int).tolist()
        return map(slice, edges[:-1], edges[1:])
