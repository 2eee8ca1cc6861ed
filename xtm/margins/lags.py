"""How far a slow part of the climate is behind a forcing."""

import numpy as np
from scipy import linalg


def lagging(times: np.ndarray, forcing: np.ndarray, scale: float, first: float = 0.0) -> np.ndarray:
    """S − F at the sorted `times`, where dS/dt = (F − S) / `scale` and it is `first` at the start.

    The forcing F runs straight from each time to the next. Once it has stood for long, this is 0.
    """
    gaps = np.diff(times) / scale
    pushes = np.append(first, np.diff(forcing) * np.expm1(-gaps) / gaps)
    bands = np.array([np.ones(len(times)), np.append(-np.exp(-gaps), 0)])
    return linalg.solve_banded((1, 0), bands, pushes) if len(gaps) else pushes
