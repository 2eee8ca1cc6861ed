"""A prior, as it serves one quantity of the data."""

from typing import Any, NamedTuple

import numpy as np

from xtm.emulator import Emulator
from xtm.fitting.priors.forcing import Translation
from xtm.geometry.regridding import Regridding
from xtm.labels.units import Conversion
from xtm.model.model import Model
from xtm.model.multivariate import Multivariate
from xtm.notices import counted, option

_ORIGIN = ("source_id", "model_id", "experiment_id", "title", "source")  # attributes
NO_LIMITS = -np.inf, np.inf

Limits = tuple[float, float]


class Lender(NamedTuple):
    """The `quantity` of prior `number` that serves one of the data's.

    Attributes
    ----------
    to_data
        Takes its values to the data's units, if that can be done.
    in_step, in_season
        Whether its steps are as far apart as the data's, and have all their seasons.
    translation
        Of the data's forcing, if it can lend its response.
    """

    number: int
    whole: Multivariate
    quantity: int
    regridding: Regridding
    to_data: Conversion | None
    in_step: bool = False
    in_season: bool = False
    translation: Translation | None = None

    @property
    def model(self) -> Model:
        return self.whole.models[self.quantity]

    def limits(self, of_data: Limits) -> Limits | None:
        """Its own where the data have one, or else theirs. None if no change can be translated."""
        own, wanted = np.array((self.model.bounds or NO_LIMITS)[:2]), np.isfinite(of_data)
        if self.to_data is not None:
            own = np.where(
                np.isinf(own), (np.array(of_data) - self.to_data[1]) / self.to_data[0], own
            )
        elif not wanted.any() or np.isinf(own[wanted]).any():
            return None
        low, high = np.where(wanted, own, of_data)
        return low, high


def checked_priors(given: Any, method: str) -> list[Emulator]:
    priors = [] if given is None else [*given] if isinstance(given, list | tuple) else [given]
    for prior in priors:
        if not isinstance(prior, Emulator):
            raise TypeError(
                f"{option('prior')} takes a fitted model, or a list of them; got "
                f"{type(prior).__name__}. Fit the other ensemble first, or open its model's file "
                "with xtm.load."
            )
    if priors and method != "adaptive":
        raise ValueError(
            f"The published methods cannot borrow. Leave out {option('method')} or "
            f"{option('prior')}."
        )
    return priors


def described(prior: Emulator) -> str:
    """Where it came from."""
    whole, model = prior._whole, prior._model
    carried = whole.layout.carried or whole.layout.of_file
    attrs = {**({} if carried is None else carried.others.attrs), **model.frame.attrs}
    names = ", ".join(str(v.name or "unnamed") for v in whole.layout.variables)
    size = f"{counted(model.map.fields, 'field')} of {counted(len(model.cells.points), 'cell')}"
    origin = [prior._file, *(str(attrs[key])[:80] for key in _ORIGIN if key in attrs)]
    return "; ".join([f"{names}, from {size}", *filter(None, origin)])
