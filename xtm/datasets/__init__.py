"""Example data: CESM Large Ensemble fields, and simulators that need no network.

Downloads are cached in the folder named by ``XTM_DATA_DIR``, or else the user's cache folder.
"""

from xtm.datasets.archive import cesm_le
from xtm.datasets.examples import cesm_le_americas, cesm_le_global
from xtm.datasets.simulators import lr900, nr900, skewed_ensemble

__all__ = ["cesm_le", "cesm_le_americas", "cesm_le_global", "lr900", "nr900", "skewed_ensemble"]
