"""The contract of the layers of format 1 that have a memory."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from xtm.layers.contract import Linear, Transform
from xtm.layers.steps import Steps


class Stepwise(Linear):
    """Its draws given observations are made a step at a time."""

    @abstractmethod
    def after(self, past: Sequence[np.ndarray], steps: Steps) -> Transform:
        """What it does to one step of several runs, given up to `memory` earlier, latest first."""
