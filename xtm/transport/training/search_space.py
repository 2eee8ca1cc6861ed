"""Where each hyperparameter is searched for: its scale, start, limits and prior."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from xtm.transport.methods import parameter_names


@dataclass(frozen=True)
class Parameter:
    """How one hyperparameter is searched for.

    `low` and `high` are soft walls. `prior` is the sd, on the search scale, of a normal prior
    about `start`. `firmness` is how much stiffer the upper wall is than others.
    """

    scale: Literal["plain", "log", "logit"]
    start: float
    low: float
    high: float
    prior: float = math.inf
    firmness: float = 1.0

    def encode(self, value: float) -> float:
        if self.scale == "plain":
            return value
        return math.log(value if self.scale == "log" else value / (1 - value))

    def decode(self, x: Tensor) -> Tensor:
        if self.scale == "plain":
            return x
        return x.exp() if self.scale == "log" else x.sigmoid()


def search_space(
    method: str, mean_square: float, fields: int, spacing: float, size: float
) -> dict[str, Parameter]:
    """Starts and limits follow the anomalies' mean square and the grid's spacing and size."""
    log_square, middle = math.log(mean_square), math.sqrt(spacing * size)
    weak = 1.5 if method == "adaptive" else math.inf
    # Beside a base, a prior variance above the field's own gains little and widens the samples.
    highest_sigma = log_square + (15 if method == "simple" else 0)
    # Smooth fields fix only variance / range^2ν, and the likelihood would push both without end.
    widest = mean_square * (1.3 + 1 / fields)
    local = parameter_names("adaptive", "local")
    anisotropy = [name for name in local if name.startswith("lean_")]
    space = {
        **dict.fromkeys(local, Parameter("plain", 0.0, -6, 6, prior=0.3)),
        "variance": Parameter("log", mean_square, mean_square / 5, widest, firmness=40),
        "range": Parameter(
            "log", 2 * middle, spacing / 30, size * (1e3 if method == "adaptive" else 3), 2 * weak
        ),
        "smoothness": Parameter("log", 1.0, 0.05, 4.0, weak / 2),
        "short_range": Parameter("log", middle / 2, spacing / 30, size * 10, weak),
        "long_share": Parameter("logit", 0.5, 1e-4, 1 - 1e-4, weak),
        "nugget": Parameter("logit", 1e-3, 1e-8, 0.99, 2 * weak),
        "stretch": Parameter("plain", 0.0, -3, 3, 0.5),
        "tilt": Parameter("plain", 0.0, -3, 3, 0.5),
        # One field says almost nothing of theta_q, and a high value is then wildly overconfident.
        "theta_q": Parameter("plain", -0.5, -4, 1.5, 1.5),
        "theta_sigma1": Parameter("plain", log_square - 2, log_square - 25, highest_sigma),
        "theta_sigma2": Parameter("plain", 0.5, -4, 8, 2 * weak),
        "theta_gamma": Parameter(
            "plain", log_square / 2 - 0.5, log_square / 2 - 5, log_square / 2 + 7, weak
        ),
        "sigma0_sq": Parameter("log", 0.01, 1e-9, 1e3),
        "c_d": Parameter("log", 0.3 if method == "adaptive" else 1.0, 0.02, 30, weak),
        "theta_d1": Parameter("plain", log_square, log_square - 3, log_square + 3),
        "theta_d2": Parameter("plain", 0.7, -1, 2.5),
        "refine": Parameter("plain", -5.0, -14, 0, 2.0),
        "refine_depth": Parameter("plain", 0.0, -2, 2, 0.5),
        "refine_decay": Parameter("plain", 0.5, -1, 4, 1.0),
        "boost": Parameter("plain", 0.0, 0, 0),
        "noise": Parameter("plain", 0.0, -8, 3, 1.0),
        "noise_slope": Parameter("plain", 0.0, -2, 2, 0.3),
        "tail": Parameter("log", 0.1, 1e-4, 0.6, 3.0),
        **dict.fromkeys(anisotropy, Parameter("plain", 0.0, -6, 6, prior=1.0)),
    }
    return {name: space[name] for name in parameter_names(method)}


def nonlinear_start(space: Mapping[str, Parameter]) -> dict[str, float]:
    """A second start, in the basin where a strong nonlinearity in a few neighbours is found."""
    offsets = {"theta_q": 0.2, "theta_sigma1": 1.3, "theta_sigma2": -0.4, "theta_gamma": -2.3}
    offsets["noise"] = -0.7
    start = {name: space[name].start + step for name, step in offsets.items() if name in space}
    return start | {"variance": space["variance"].start / 4} if "variance" in space else start
