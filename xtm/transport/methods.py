"""The parts that make up each method, and their hyperparameters as users name them."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from xtm.notices import option
from xtm.transport.adaptive.local_model import LocalParameters, Roughening
from xtm.transport.adaptive.mixture_base import MixtureBase
from xtm.transport.adaptive.noise import NoiseLevel
from xtm.transport.adaptive.ridge import RidgePrior
from xtm.transport.published.base import IndependentBase, MaternBase
from xtm.transport.published.kernel import KernelParameters
from xtm.transport.published.regression import NoisePrior

# Each part is a named tuple whose fields are its keys in `parameters=`.
METHODS: dict[str, dict[str, Any]] = {
    "adaptive": {
        "base": MixtureBase,
        "ridge": RidgePrior,
        "local": LocalParameters,
        "kernel": KernelParameters,
        "noise_prior": NoisePrior,
        "noise_level": NoiseLevel,
        "roughening": Roughening,
    },
    "shrink": {"base": MaternBase, "kernel": KernelParameters, "noise_prior": NoisePrior},
    "simple": {"kernel": KernelParameters, "base": IndependentBase, "noise_prior": NoisePrior},
    "gaussian": {"base": MaternBase},
}
_CONSTANTS = {"simple": {"c_d": 4.0, "sigma0_sq": 1.0}}

# How `parameters` spells a part that is absent: these values, or lower.
_ABSENT = {
    "ridge": {"refine": -100.0},
    "kernel": {"theta_sigma1": -100.0, "sigma0_sq": 0.0},
    "roughening": {"boost": 0.0},  # only models of formats 1 and 2 have it
}
OPTIONAL_PARTS = frozenset(_ABSENT)


@dataclass(frozen=True)
class Parts:
    """The hyperparameters of one map."""

    base: MaternBase | IndependentBase | MixtureBase
    ridge: RidgePrior | None = None
    local: LocalParameters | None = None
    kernel: KernelParameters | None = None
    noise_prior: NoisePrior | None = None
    noise_level: NoiseLevel | None = None
    roughening: Roughening | None = None

    @classmethod
    def of(
        cls,
        method: str,
        present: Collection[str],
        values: Mapping[str, float | Tensor],
        device: torch.device,
    ) -> "Parts":
        values = {**_CONSTANTS.get(method, {}), **values}

        def built(part: Any) -> Any:
            own = (values[name] for name in part._fields)
            return part._make(torch.as_tensor(x, dtype=torch.float64, device=device) for x in own)

        return cls(**{name: built(METHODS[method][name]) for name in present})

    @property
    def mixture(self) -> MixtureBase:
        """The base that the ridge and the local model build on."""
        assert isinstance(self.base, MixtureBase)
        return self.base

    def noise_gain(self, tau: Tensor) -> Tensor:
        """The unit of the regression's residual, over τ."""
        return torch.ones_like(tau) if self.noise_level is None else self.noise_level.gain(tau)


def parameter_names(method: str, *parts: str) -> list[str]:
    """Of some parts, or of all."""
    names = (name for part in parts or METHODS[method] for name in METHODS[method][part]._fields)
    return [name for name in dict.fromkeys(names) if name not in _CONSTANTS.get(method, ())]


def parts_allowed(method: str, values: Mapping[str, float]) -> tuple[str, ...]:
    """The method's parts, less those that a user's `values` switch off."""
    absent = [
        part
        for part, spelling in _ABSENT.items()
        if all(values.get(name, math.inf) <= off for name, off in spelling.items())
    ]
    return tuple(part for part in METHODS[method] if part not in absent)


def as_reported(
    method: str, present: Collection[str], values: Mapping[str, float]
) -> dict[str, float]:
    """`values` such that, given as `parameters=`, they would leave out the same parts."""
    reported = dict(values)
    for part in METHODS[method].keys() - set(present):
        reported |= {name: min(off, values[name]) for name, off in _ABSENT[part].items()}
    return reported


def checked(method: str, given: Mapping[str, float] | None) -> dict[str, float]:
    """The hyperparameters to hold fixed, as floats; raises on any that `method` cannot take."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(
            f"{option('method', method, repr)} is unknown; choose one of {list(METHODS)}."
        )
    if not isinstance(given, Mapping | None):
        raise TypeError(f'{option("parameters")} takes a mapping, such as {{"smoothness": 0.5}}.')
    names = parameter_names(method)
    for name, value in (given or {}).items():
        if name not in names:
            raise ValueError(
                f"{option('method', method, repr)} has no parameter {name!r}. Its parameters are "
                f"{names}."
            )
        if not isinstance(value, Real):
            raise TypeError(f"Parameter {name!r} must be a number; got {value!r}.")
        valid, demand = _validity(name, float(value))
        if not (valid and math.isfinite(value)):
            raise ValueError(f"Parameter {name!r} must be {demand}; got {value!r}.")
    fixed = {name: float(value) for name, value in (given or {}).items()}
    for part in METHODS[method].keys() - set(parts_allowed(method, fixed)):
        # All of them together are how `model.parameters` reports an absent part.
        idle = set(parameter_names(method, part)) - _ABSENT[part].keys()
        if 0 < len(idle & fixed.keys()) < len(idle):
            raise ValueError(
                f"{_ABSENT[part]} leaves out the {part}, so {sorted(idle & fixed.keys())} would "
                f"have no effect. Drop the one or the other from {option('parameters')}."
            )
    return fixed


def _validity(name: str, value: float) -> tuple[bool, str]:
    if name == "smoothness":
        return 0 < value <= 20, "above 0 and at most 20"
    if name in ("sigma0_sq", "tail"):
        return value >= 0, "zero or positive"
    if name in ("stretch", "tilt"):
        return abs(value) <= 15, "between -15 and 15"
    if name in ("long_share", "nugget"):
        return 0 <= value <= 1, "between 0 and 1"
    if name in ("variance", "range", "short_range", "c_d"):
        return value > 0, "positive"
    return True, "finite"
