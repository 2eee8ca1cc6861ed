"""The hyperparameters of each method: names, valid values, starting points and priors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np
import torch
from torch import Tensor

Values = Mapping[str, Tensor]

BASE = ("variance", "range", "smoothness")
RICH_BASE = (*BASE, "short_range", "long_share", "nugget", "stretch", "tilt")
KERNEL = ("theta_q", "theta_sigma1", "theta_sigma2", "theta_gamma")
REGRESSION = (*KERNEL, "sigma0_sq", "c_d")
REFINE = ("refine", "refine_depth", "refine_decay")
NOISE = ("noise", "noise_slope")
SCALE_TERMS = tuple(
    f"scale_{term}"
    for term in (
        *("constant", "depth", "depth_sq", "roughness", "slope", "slope_wide", "grain"),
        *("curvature", "level", "level_sq"),
    )
)
DIRECTIONS = ("stretch", "tilt", "roughness", "range")
SHIFTS = tuple(f"shift_{direction}" for direction in DIRECTIONS)
LEANS = tuple(f"lean_{direction}" for direction in DIRECTIONS[:3])
LOCAL = (*SCALE_TERMS, *SHIFTS, *LEANS, "tail")

NAMES = {
    "adaptive": (*RICH_BASE, *REFINE, *LOCAL, *REGRESSION, *NOISE, "boost"),
    "shrink": (*BASE, *REGRESSION),
    "simple": (*KERNEL, "theta_d1", "theta_d2"),
    "gaussian": BASE,
}
OFF = -100.0  # a log variance this low switches its term off
NO_KERNEL = {"theta_sigma1": OFF, "sigma0_sq": 0.0}
# What makes the general map into SimpleTM.
IMPLIED: dict[str, dict[str, float]] = {"simple": {"c_d": 4.0, "sigma0_sq": 1.0}}


@dataclass(frozen=True)
class Parameter:
    """How one hyperparameter is searched for.

    `low` and `high` are soft walls. `prior` is the sd, on the search scale, of a normal prior
    about `start`.
    """

    scale: Literal["plain", "log", "logit"]
    start: float
    low: float
    high: float
    prior: float = math.inf

    def encode(self, value: float) -> float:
        if self.scale == "plain":
            return value
        return math.log(value if self.scale == "log" else value / (1 - value))

    def decode(self, x: Tensor) -> Tensor:
        if self.scale == "plain":
            return x
        return x.exp() if self.scale == "log" else x.sigmoid()


def search_space(
    method: str, mean_square: float = 1.0, spacing: float = 1.0, size: float = 1.0
) -> dict[str, Parameter]:
    """Starts and limits follow the anomalies' mean square and the grid's spacing and size."""
    log_square, middle = math.log(mean_square), math.sqrt(spacing * size)
    weak = 1.5 if method == "adaptive" else math.inf
    # Beside a base, a prior variance above the field's own gains little and widens the samples.
    highest_sigma = log_square + (15 if method == "simple" else 0)
    coefficient = Parameter("plain", 0.0, -6, 6, prior=0.3)
    space = {
        "variance": Parameter("log", mean_square, mean_square / 5, mean_square * 100),
        "range": Parameter(
            "log", 2 * middle, spacing / 30, size * (1e3 if method == "adaptive" else 3), 2 * weak
        ),
        "smoothness": Parameter("log", 1.0, 0.05, 4.0, weak / 2),
        "short_range": Parameter("log", middle / 2, spacing / 30, size * 10, weak),
        "long_share": Parameter("logit", 0.5, 1e-4, 1 - 1e-4, weak),
        "nugget": Parameter("logit", 1e-3, 1e-8, 0.99, 2 * weak),
        "stretch": Parameter("plain", 0.0, -3, 3, 0.5),
        "tilt": Parameter("plain", 0.0, -3, 3, 0.5),
        "theta_q": Parameter("plain", -0.5, -4, 1.5, weak),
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
        "boost": Parameter("plain", 0.0, 0, 0.25),
        "noise": Parameter("plain", 0.0, -8, 3, 1.0),
        "noise_slope": Parameter("plain", 0.0, -2, 2, 0.3),
        "tail": Parameter("log", 0.1, 1e-4, 0.6, 3.0),
        **dict.fromkeys((*SCALE_TERMS, *SHIFTS), coefficient),
        **dict.fromkeys(LEANS, Parameter("plain", 0.0, -6, 6, prior=1.0)),
    }
    return {name: space[name] for name in NAMES[method]}


def sharp_start(space: Mapping[str, Parameter]) -> dict[str, float]:
    """A second start, in the basin where a strong nonlinearity in a few neighbours is found."""
    offsets = {"theta_q": 0.2, "theta_sigma1": 1.3, "theta_sigma2": -0.4, "theta_gamma": -2.3}
    offsets["noise"] = -0.7
    start = {name: space[name].start + step for name, step in offsets.items() if name in space}
    return start | {"variance": space["variance"].start / 4} if "variance" in space else start


def checked(method: str, given: Mapping[str, float] | None) -> dict[str, float]:
    """The hyperparameters to hold fixed, as floats; raises on any that `method` cannot take."""
    if not isinstance(method, str) or method not in NAMES:
        raise ValueError(f"method={method!r} is unknown; choose one of {list(NAMES)}.")
    if not isinstance(given, Mapping | None):
        raise TypeError('parameters= takes a mapping, such as {"smoothness": 0.5}.')
    space = search_space(method)
    for name, value in (given or {}).items():
        if name not in space:
            raise ValueError(
                f"method={method!r} has no parameter {name!r}. Its parameters are {list(space)}."
            )
        if not isinstance(value, Real):
            raise TypeError(f"Parameter {name!r} must be a number; got {value!r}.")
        valid, demand = _validity(name, space[name].scale, float(value))
        if not (valid and np.isfinite(value)):
            raise ValueError(f"Parameter {name!r} must be {demand}; got {value!r}.")
    return {name: float(value) for name, value in (given or {}).items()}


def _validity(name: str, scale: str, value: float) -> tuple[bool, str]:
    if name == "smoothness":
        return 0 < value <= 20, "above 0 and at most 20"
    if name in ("sigma0_sq", "tail"):
        return value >= 0, "zero or positive"
    if scale == "logit":
        return 0 <= value <= 1, "between 0 and 1"
    return (value > 0, "positive") if scale == "log" else (True, "finite")


def as_tensors(method: str, values: Mapping[str, float], device: torch.device) -> dict[str, Tensor]:
    """`values`, and those that the method implies."""
    return {
        name: torch.tensor(value, dtype=torch.float64, device=device)
        for name, value in {**IMPLIED.get(method, {}), **values}.items()
    }
