"""What a cell may read of another quantity: value and slopes, near and far, before and after."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xtm.coupling.layer import CYCLIC, LAGGED, NOW, Timing
from xtm.estimation.eofs import eofs
from xtm.geometry.interpolation import Interpolation
from xtm.geometry.pooling import Pools
from xtm.layers.steps import Steps

_WIDTHS = 3
_MODES, _ALL_MODES, _FIELDS_A_MODE, _PROBES = 3, 20, 15, 400
_LOPSIDED = 0.5  # the length of the mean phase, on the unit circle


class Feature(NamedTuple):
    """`weights` (cells, the driver's cells and then its averages) act with that `timing`."""

    weights: sparse.csr_array
    timing: Timing = NOW


@dataclass(frozen=True)
class Features:
    """Of one driver, with the plainest first. `averages` is (averages, the driver's cells)."""

    averages: sparse.csr_array
    each: list[Feature]

    @classmethod
    def of(cls, driver: np.ndarray, pools: Pools, places: np.ndarray, steps: Steps) -> "Features":
        """`driver` (fields, cells) lies on the points of `pools`."""
        near, patches = Interpolation.of(pools, places), [*pools][1:-1][:_WIDTHS]
        modes, are_all = _modes(driver, pools)
        averages = sparse.vstack([*(pool.to_knots for pool in patches), modes], format="csr")
        starts = np.cumsum([len(pools.points), *(pool.to_knots.shape[0] for pool in patches)])

        def placed(weights: sparse.csr_array, start: int = 0, timing: Timing = NOW) -> Feature:
            entries = weights.data, weights.indices + start, weights.indptr
            return Feature(sparse.csr_array(entries, (len(places), sum(averages.shape))), timing)

        everywhere = sparse.csr_array(np.ones((len(places), 1)))
        amplitudes = [placed(everywhere, starts[-1] + k) for k in range(modes.shape[0])]
        if are_all:
            return cls(averages, amplitudes)
        each = [placed(near.value, timing=x) for x in (NOW, *CYCLIC) if _goes_round(x, steps)]
        each += [placed(x) for x in (*near.slopes, near.around, *near.wide_slopes)]
        for k, pool in enumerate(patches):
            reads = near.value, *near.wide_slopes[: 2 * (k == 1)]
            each += [placed(x @ pool.to_cells, starts[k]) for x in reads]
        each += [placed(near.value, timing=x) for x in LAGGED if steps.history.any()]
        return cls(averages, each + amplitudes)

    def read(self, driver: np.ndarray, steps: Steps) -> list[np.ndarray]:
        """Each is (cells, fields)."""
        sources = np.vstack([driver.T, self.averages @ driver.T]).astype(np.float32)
        return [timing.of(x.astype(np.float32) @ sources, steps) for x, timing in self.each]


def _goes_round(timing: Timing, steps: Steps) -> bool:
    """Whether the `steps` cover its cycle, if it has one."""
    if timing.cycle is None:
        return True
    return bool(abs(np.exp(2j * np.pi * steps.phases[:, timing.cycle]).mean()) < _LOPSIDED)


def _modes(driver: np.ndarray, pools: Pools) -> tuple[sparse.csr_array, bool]:
    """Weights (modes, cells) of the leading EOFs, through which far places can be reached.

    And whether they are all there is, as in a field that is interpolated from a few stations.
    """
    probes, most = pools.order[:_PROBES], len(driver) // _FIELDS_A_MODE
    leading = eofs(driver[:, probes], _ALL_MODES + 1).T
    are_all = 0 < len(leading) <= min(most, len(probes) // 4, _ALL_MODES)
    leading = leading if are_all else leading[: min(most, _MODES)]
    weights = np.zeros((len(leading), driver.shape[1]))
    weights[:, probes] = leading / np.sqrt(len(probes))
    return sparse.csr_array(weights), bool(are_all)
