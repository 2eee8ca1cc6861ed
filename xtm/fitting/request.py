"""The options of a fit, checked once before any work is done."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from numbers import Integral, Real
from typing import Any

import numpy as np

from xtm.fitting.priors.lenders import checked_priors
from xtm.labels import Dims
from xtm.labels.values import ONE_DAY
from xtm.labels.variables.layout import Layout
from xtm.labels.variables.selecting import part_of
from xtm.notices import about, option, phrase, require_flag
from xtm.transport import methods
from xtm.transport.numerics.workers import usable_device


@dataclass(frozen=True)
class Request:
    """The arguments of `fit`. `where` holds lat=, lon= and xy=.

    `bounds`, `standardize` and `parameters` may differ by variable, until `by_quantity`.
    """

    dim: Dims
    method: str
    standardize: Any
    parameters: Any
    where: dict[str, Any]
    missing: str
    bounds: Any
    ordered: Any
    levels: Dims
    time: Hashable | None
    forcing: Any
    prior: Any
    texture: bool
    neighbors: int
    device: Any
    progress: bool
    client: Any

    @classmethod
    def checked(cls, **arguments: Any) -> "Request":
        given = cls(**arguments)
        methods.checked(given.method, None if _is_nested(given.parameters) else given.parameters)
        neighbors, device = _neighbors(given.neighbors), usable_device(given.device)
        request = replace(given, neighbors=neighbors, device=device, ordered=_chains(given.ordered))
        request = replace(request, prior=checked_priors(given.prior, given.method))
        require_flag(given.texture, "texture")
        if request.client is not None and not hasattr(request.client, "nthreads"):
            raise TypeError(
                f"{option('client')} takes a dask.distributed.Client, not "
                f"{type(request.client).__name__}."
            )
        if request.is_forced and request.time is None:
            raise ValueError(
                f"{option('forcing')} needs a time dimension to act along; name it, as in "
                f"{option('time', 'time')}."
            )
        return request

    @property
    def is_forced(self) -> bool:
        """Whether predictors were given, and not None for the default or False for none."""
        return self.forcing is not None and self.forcing is not False

    @property
    def is_shaped(self) -> bool:
        """Whether each cell's distribution may be other than normal, bounds or none."""
        return self.method == "adaptive" and self.standardize is True

    def by_quantity(self, layout: Layout) -> list["Request"]:
        variables, names, found = [v.name for v in layout.variables], layout.names, []
        for keyword in ("bounds", "standardize"):
            if isinstance(given := getattr(self, keyword), Mapping):
                _require_known(keyword, given, variables)
        if nested := _is_nested(self.parameters):
            _require_known("parameters", self.parameters, [*names.values(), *variables])
        for k, (variable, _) in layout.places.items():
            parameters = self.parameters
            if nested:
                parameters = parameters.get(names[k], parameters.get(variable.name))
            with about(layout.subject(k)):
                standardize = _standardize(_of(variable.name, self.standardize, True))
                if isinstance(standardize, tuple) and not layout.is_plain:
                    standardize = tuple(_moment(x, layout, k) for x in standardize)
                own = replace(
                    self,
                    parameters=methods.checked(self.method, parameters),
                    standardize=standardize,
                    bounds=_bounds(_of(variable.name, self.bounds, None)),
                )
                found.append(own._consistent())
        return found

    def _consistent(self) -> "Request":
        for keyword, is_given in (("bounds", self.bounds is not None), ("forcing", self.is_forced)):
            if is_given and self.standardize is not True:
                remedy = phrase(
                    "Leave standardize= at True", "Leave out --standardize and --no-standardize"
                )
                raise ValueError(
                    f"With {option(keyword)}, each cell's mean and spread must be estimated from "
                    f"the values in their own units. {remedy}."
                )
        return self


def _is_nested(parameters: Any) -> bool:
    """As `Emulator.parameters` gives them for several quantities."""
    each = parameters.values() if isinstance(parameters, Mapping) else ()
    return bool(each) and all(isinstance(own, Mapping) for own in each)


def _require_known(keyword: str, given: Mapping[Any, Any], names: list[Any]) -> None:
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"{option(keyword)} names {unknown[0]!r}, which is not among the fitted variables, "
            f"{[*dict.fromkeys(names)]}."
        )


def _of(name: Hashable, given: Any, default: Any) -> Any:
    return given.get(name, default) if isinstance(given, Mapping) else given


def _moment(given: Any, layout: Layout, quantity: int) -> Any:
    """A known mean or sd."""
    given = part_of(layout, given, quantity, f"The mean or sd in {option('standardize')}")
    if given is None:
        raise ValueError(f"{option('standardize')} gives no mean or no sd for it. Give both.")
    return given


def _standardize(given: Any) -> Any:
    if isinstance(given, bool | np.bool_):
        return bool(given)
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(
            f"{option('standardize')} takes True, False, or a pair (mean, sd) of numbers or "
            "DataArrays."
        )
    return tuple(given)


def _chains(given: Any) -> list[tuple[Hashable, ...]]:
    """The names in each."""
    if given is None:
        return []
    example = option("ordered", ("tmin", "tmax"))
    if not _is_sequence(given):
        raise TypeError(
            f"{option('ordered')} takes variables' names from the lowest to the highest, as in "
            f"{example}, or several such sequences; got {given!r}."
        )
    chains = [*map(tuple, given)] if all(map(_is_sequence, given)) else [tuple(given)]
    for chain in chains:
        if any(map(_is_sequence, chain)) or len({*chain}) < max(len(chain), 2):
            raise ValueError(
                f"Each chain of {option('ordered')} needs two or more different names, as in "
                f"{example}; got {chain!r}."
            )
    return chains


def _is_sequence(given: Any) -> bool:
    return isinstance(given, list | tuple | np.ndarray)


def _neighbors(given: Any) -> int:
    if isinstance(given, bool) or not isinstance(given, Integral):
        raise TypeError(f"{option('neighbors')} takes a whole number, such as 30; got {given!r}.")
    if int(given) < 1:
        raise ValueError(f"{option('neighbors')} must be at least 1; got {given}.")
    return int(given)


def _bounds(given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    pair = isinstance(given, tuple | list | np.ndarray) and len(given) == 2
    if pair:
        given = [b / ONE_DAY if isinstance(b, np.timedelta64 | timedelta) else b for b in given]
    if not pair or not all(bound is None or isinstance(bound, Real) for bound in given):
        raise TypeError(
            f"{option('bounds')} takes (low, high), each a number or None, as in (0, None); got "
            f"{given!r}."
        )
    low = -math.inf if given[0] is None else float(given[0])
    high = math.inf if given[1] is None else float(given[1])
    if not low < high:
        raise ValueError(f"{option('bounds')} needs low below high; got {tuple(given)}.")
    return None if math.isinf(low) and math.isinf(high) else (low, high)
