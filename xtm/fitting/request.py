"""The options of a fit, checked once before any work is done."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from numbers import Integral, Real
from typing import Any

import numpy as np

from xtm.labels import Dims
from xtm.labels.time.forcing import Forcing
from xtm.labels.values import ONE_DAY
from xtm.transport import methods
from xtm.transport.numerics.workers import usable_device


@dataclass(frozen=True)
class Request:
    """The arguments of `fit`. `where` holds lat=, lon= and xy=."""

    dim: Dims
    method: str
    standardize: Any
    parameters: Mapping[str, float]
    where: dict[str, Any]
    missing: str
    bounds: tuple[float, float] | None
    time: Hashable | None
    forcing: Forcing | None
    neighbors: int
    device: Any
    progress: bool
    client: Any

    @classmethod
    def checked(cls, **arguments: Any) -> "Request":
        given = cls(**arguments)
        request = replace(
            given,
            parameters=methods.checked(given.method, given.parameters),
            standardize=_standardize(given.standardize),
            bounds=_bounds(given.bounds),
            neighbors=_neighbors(given.neighbors),
            device=usable_device(given.device),
        )
        if request.client is not None and not hasattr(request.client, "nthreads"):
            raise TypeError(
                f"client= takes a dask.distributed.Client, not {type(request.client).__name__}."
            )
        if request.forcing is not None and request.time is None:
            raise ValueError(
                'forcing= needs a time dimension to act along; name it, as in time="time".'
            )
        for keyword in ("bounds", "forcing"):
            if getattr(request, keyword) is not None and request.standardize is not True:
                raise ValueError(
                    f"With {keyword}=, each cell's mean and spread must be estimated from the "
                    "values in their own units. Leave standardize= at True."
                )
        return request


def _standardize(given: Any) -> Any:
    if isinstance(given, bool | np.bool_):
        return bool(given)
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(
            "standardize= takes True, False, or a pair (mean, sd) of numbers or DataArrays."
        )
    return tuple(given)


def _neighbors(given: Any) -> int:
    if isinstance(given, bool) or not isinstance(given, Integral):
        raise TypeError(f"neighbors= takes a whole number, such as 30; got {given!r}.")
    if int(given) < 1:
        raise ValueError(f"neighbors= must be at least 1; got {given}.")
    return int(given)


def _bounds(given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    pair = isinstance(given, tuple | list | np.ndarray) and len(given) == 2
    if pair:
        given = [b / ONE_DAY if isinstance(b, np.timedelta64 | timedelta) else b for b in given]
    if not pair or not all(bound is None or isinstance(bound, Real) for bound in given):
        raise TypeError(
            f"bounds= takes (low, high), each a number or None, as in (0, None); got {given!r}."
        )
    low = -math.inf if given[0] is None else float(given[0])
    high = math.inf if given[1] is None else float(given[1])
    if not low < high:
        raise ValueError(f"bounds= needs low below high; got {tuple(given)}.")
    return None if math.isinf(low) and math.isinf(high) else (low, high)
