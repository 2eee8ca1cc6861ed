"""Which variable and level a picture shows."""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, Self, TypeVar, cast

import xarray as xr
from matplotlib.figure import Figure

from xtm.labels.variables.selecting import quantity_at, select
from xtm.model.model import Model
from xtm.model.multivariate import Multivariate
from xtm.plot.maps import quantity

View = TypeVar("View", bound=Callable[..., Figure])
_FIRST_ARGUMENTS = ("fields", "real", "observed", "scores")


class Choice:
    def __init__(self, whole: Multivariate, chosen: int | None = None) -> None:
        self._whole, self._chosen = whole, chosen

    def of(self, variable: Hashable = None, /, **level: Any) -> Self:
        """The views of one variable on one level: ``model.plot.of("t", level=850).plume()``."""
        return type(self)(self._whole, quantity_at(self._whole.layout, variable, level))

    @property
    def _shown(self) -> int:
        return next(iter(self._whole.layout.names)) if self._chosen is None else self._chosen

    @property
    def _model(self) -> Model:
        return self._whole.up_to(self._shown)

    @property
    def _label(self) -> str:
        return quantity(self._model.frame.name, self._model.frame.attrs)


def of_one(view: View) -> View:
    """The `view` shows one quantity, and names it if the model has others."""

    @wraps(view)
    def titled(choice: Choice, /, *args: Any, **options: Any) -> Figure:
        layout = choice._whole.layout
        given = next(iter([*args, *(options[n] for n in _FIRST_ARGUMENTS if n in options)]), None)
        is_scores = isinstance(given, xr.Dataset) and "rank_histogram" in given
        if choice._chosen is None and given is not None and not is_scores:
            found = select(layout, given, "The input")
            first = next((k for k in layout.names if found[k] is not None), None)
            choice = type(choice)(choice._whole, first)
        figure = view(choice, *args, **options)
        if not layout.is_plain and options.get("ax") is None:
            figure.suptitle(layout.names[choice._shown], parse_math=False)
        return figure

    return cast(View, titled)
