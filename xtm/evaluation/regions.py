"""Weighted sums of cells by which whole fields are judged: area means, and EOF amplitudes."""

from dataclasses import dataclass

import numpy as np

from xtm.estimation.eofs import eofs
from xtm.geometry.area import gathered, round_regions
from xtm.model.model import Model

SHARES = (1 / 64, 1 / 16, 1 / 4, 1.0)  # of the map's area
MODES = 3
_REGIONS, _PROBES, _EOF_FIELDS = 16, 16_384, 300


@dataclass(frozen=True)
class Regions:
    """Round regions of each share, on cells that are spread evenly over the map.

    Attributes
    ----------
    probes, areas : (probes,)
        The cells, and the share of the map that each stands for.
    weights : (regions, probes)
        The last region is the whole map.
    share : (regions,)
    """

    probes: np.ndarray
    areas: np.ndarray
    weights: np.ndarray
    share: np.ndarray

    @classmethod
    def of(cls, model: Model) -> "Regions":
        probes = model.map.order[:_PROBES]
        areas = gathered(model.cells.areas, model.cells.points, probes)
        points, share = model.cells.points[probes], np.repeat(SHARES, [*[_REGIONS] * 3, 1])
        centers = np.random.default_rng(0).choice(len(probes), len(share), p=areas)
        return cls(probes, areas, round_regions(points, areas, centers, share), share)

    @property
    def apart(self) -> np.ndarray:
        """(regions, regions): the pairs of small regions that have no cell in common."""
        inside, small = (self.weights > 0).astype(np.float32), self.share < 0.1
        return np.triu(inside @ inside.T == 0) & small & small[:, None]

    def eofs(self, anomalies: np.ndarray, count: int) -> np.ndarray:
        """(count, probes): weights whose sums are the leading amplitudes of (fields, probes)."""
        root = np.sqrt(self.areas)
        some = anomalies[:: -(-len(anomalies) // _EOF_FIELDS)] * root
        patterns = eofs(some, count).T * root
        return np.pad(patterns, [(0, min(count, len(some)) - len(patterns)), (0, 0)])
