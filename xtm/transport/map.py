"""The fitted transport map."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch

from xtm.geometry.ordering import Ordering, maximin
from xtm.transport import student
from xtm.transport.chain import Chain
from xtm.transport.links import Links
from xtm.transport.parameters import as_tensors
from xtm.transport.regression import support
from xtm.transport.training import Training
from xtm.transport.workers import Workers

_VALUES_AT_ONCE = 2**22


def memory_needed(method: str, fields: int, cells: int, neighbors: int) -> float:
    """Bytes, roughly, to fit a map or to rebuild it in another order."""
    neighbors = min(neighbors, cells)
    adaptive = method == "adaptive"
    # The adaptive method seldom keeps its kernel; `Links` checks again if it does.
    width = 0 if method in ("adaptive", "gaussian") else len(support(fields))
    per_cell = 3 * neighbors + (width + 2) ** 2 + (12 if adaptive else 7) * fields + 150 * adaptive
    return 8.0 * (cells * per_cell + 12 * min(cells, 150) * neighbors**2)


@dataclass(frozen=True)
class TransportMap:
    """Anomalies (fields, cells) ⇄ normal scores.

    Attributes
    ----------
    points : (cells, axes)
    anomalies : (training fields, cells)
    centered : bool
        Whether the anomalies are about their own mean, which is then integrated out.
    unit : float
        ℓ₀ of the fitted order.
    fade : float or None
        ℓ / ℓ₀ at which the local model is half on; None for the published methods.
    habits : (cells, 5) or None
    observed : int
        How many cells at the start of the order are given rather than drawn.
    """

    method: str
    parameters: Mapping[str, float]
    points: np.ndarray
    ordering: Ordering
    anomalies: np.ndarray
    centered: bool
    unit: float
    fade: float | None
    habits: np.ndarray | None
    device: torch.device
    observed: int = 0
    _cache: list[Links] = field(default_factory=list, init=False, repr=False, compare=False)

    @property
    def links(self) -> Links:
        """The posterior, which follows from the fields above and is worked out when first used."""
        if not self._cache:
            chain = Chain.of(self.points, self.ordering, self.unit, self.device, self.observed)
            values = as_tensors(self.method, self.parameters, self.device)
            training = Training.of(
                chain, self.anomalies, self.centered, values, self.fade, Workers()
            )
            self._cache.append(Links.of(training.with_habits(self.habits), values, Workers()))
        return self._cache[0]

    def with_links(self, links: Links) -> "TransportMap":
        """The same map, spared from working out `links` again."""
        linked = replace(self)
        linked._cache.append(links)
        return linked

    def given(self, observed: np.ndarray) -> "TransportMap":
        """The map reordered so that the cells in the mask `observed` come first."""
        count = int(observed.sum())
        if not count:
            return self
        ordering = self.ordering
        if not observed[ordering.order[:count]].all():
            ordering = maximin(self.points, ordering.neighbors.shape[1], first=observed)
        return replace(self, ordering=ordering, observed=count)

    def log_prob(self, anomalies: np.ndarray) -> np.ndarray:
        """(fields,): the log density of the unobserved cells."""
        total = np.empty(len(anomalies))
        for some in self._batches(len(anomalies)):
            t, log_jacobian = self.links.studentize(anomalies[some])
            densities = student.log_density(t[:, self._unobserved], self.links.dof)
            total[some] = densities.sum(axis=1) + log_jacobian
        return total

    def to_normal(self, anomalies: np.ndarray) -> np.ndarray:
        z = np.empty(anomalies.shape)
        for some in self._batches(len(z)):
            z[some] = student.to_normal(self.links.studentize(anomalies[some])[0], self.links.dof)
        return z

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        anomalies = np.empty(z.shape)
        for some in self._batches(len(z)):
            t = student.from_normal(z[some].T[self._unobserved], self.links.dof)
            anomalies[some] = self.links.generate(t)
        return anomalies

    def sample(
        self, generator: np.random.Generator, size: int, observed: np.ndarray | None = None
    ) -> np.ndarray:
        """(size, cells). `observed`, of the same shape, is read at the observed cells."""
        anomalies = np.empty((size, len(self.points)))
        for some in self._batches(size):
            t = student.draw(
                generator, self.links.dof, (len(self._unobserved), some.stop - some.start)
            )
            anomalies[some] = self.links.generate(t, None if observed is None else observed[some])
        return anomalies

    @cached_property
    def _unobserved(self) -> np.ndarray:
        return self.links.neighborhood.chain.cells[self.observed :]

    def _batches(self, fields: int) -> Iterator[slice]:
        count = -(-fields // max(10, _VALUES_AT_ONCE // len(self.points)))
        edges = np.linspace(0, fields, count + 1).round().astype(int).tolist()
        return map(slice, edges[:-1], edges[1:])
