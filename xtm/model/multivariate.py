"""A model of each quantity, in the order in which they are drawn."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xtm.labels import Forcing
from xtm.labels.attributes import as_emulated
from xtm.labels.variables.layout import Fields, Layout
from xtm.labels.variables.selecting import select, select_all
from xtm.layers.contract import forward
from xtm.model.chains import Chain, Members, comparable, require_few_crossed, without_crossings
from xtm.model.inputs import Inputs
from xtm.model.model import Model
from xtm.notices import about
from xtm.version import __version__


@dataclass(frozen=True)
class Multivariate:
    """The joint density is that of the first quantity, times that of each given those before.

    A DataArray without levels is one quantity. All have the same times and the same forcing.
    """

    layout: Layout
    models: tuple[Model, ...]
    chains: tuple[Chain, ...] = ()

    @classmethod
    def of(cls, model: Model) -> "Multivariate":
        return cls(Layout.plain(model.frame.name), (model,))

    @property
    def last(self) -> Model:
        """With all the others as its earlier ones."""
        return self.up_to(len(self.models) - 1)

    @property
    def plain(self) -> "Multivariate":
        """Without texture."""
        return replace(self, models=tuple(replace(x, texture=None) for x in self.models))

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """Of one field of every variable, with its levels."""
        of_variables = [dim for variable in self.layout.variables for dim in variable.dims]
        return tuple(dict.fromkeys([*of_variables, *self.models[0].frame.sizes]))

    def up_to(self, quantity: int) -> Model:
        """Its model, with those that are drawn before it."""
        own = self.models[quantity]
        if len(self.models) == 1:
            return own
        chains = tuple(chain for chain in self.chains if max(chain.quantities) <= quantity)
        return replace(own, earlier=self.models[:quantity], chains=chains)

    @property
    def members(self) -> list[Members]:
        """Of each chain."""
        return [Members.of(chain.quantities, self.models) for chain in self.chains]

    def mended(self, tables: Sequence[np.ndarray], what: str) -> list[np.ndarray]:
        """Each quantity's table (fields, cells), with a few values swapped into order."""
        found, crossed = without_crossings(self.members, tables, {})
        order = self.layout.in_words([chain.quantities for chain in self.chains])
        require_few_crossed(crossed, comparable(self.members, tables), what, order)
        return found

    @property
    def source_of_forcing(self) -> int:
        """The quantity that gave the default forcing, and gives it at new times; else the first."""
        return max(range(len(self.models)), key=lambda k: self.models[k].gave_forcing)

    def given(
        self, data: Fields, what: str, forcing: Forcing | None, *, physical: bool = True
    ) -> list[Inputs]:
        """Each quantity of `data`. `physical` is as for `Inputs.of`."""
        arrays = select_all(self.layout, data, what)
        first = self.source_of_forcing
        with about(self.layout.subject(first)):
            like = Inputs.of(self.up_to(first), arrays[first], what, forcing, physical=physical)
        found = []
        for k, da in enumerate(arrays):
            with about(self.layout.subject(k)):
                found.append(like if k == first else like.beside(self.up_to(k), da, physical))
        return found

    def inputs_or_training(self, data: Fields | None, forcing: Forcing | None) -> list[Inputs]:
        if data is not None:
            return self.given(data, "The input", forcing)
        return [Inputs.of_training(self.up_to(k), forcing) for k in range(len(self.models))]

    def inputs_of_one(self, quantity: int, data: Fields | None, forcing: Forcing | None) -> Inputs:
        """As `inputs_or_training`, from `data` that may lack the other quantities."""
        if data is None:
            return Inputs.of_training(self.up_to(quantity), forcing)
        found = select(self.layout, data, "The input")
        if all(da is not None for da in found):
            return self.given(data, "The input", forcing)[quantity]
        if (own := found[quantity]) is None:
            raise ValueError(f"The input lacks {self.layout.names[quantity]}. Give that too.")
        return Inputs.of(self.up_to(quantity), own, "The input", forcing)

    def join(self, arrays: Sequence[xr.DataArray], **more: Any) -> Fields:
        """Emulated fields of each quantity, as the input had them."""
        attrs = {} if self.layout.carried is None else self.layout.carried.others.attrs
        own = {f"xtm_{name}": value for name, value in {"version": __version__, **more}.items()}
        return self.layout.join(arrays, as_emulated(attrs, __version__) | own)


def driven(all_inputs: Sequence[Inputs], values: Sequence[np.ndarray]) -> Iterator[Inputs]:
    """Each quantity with what the earlier ones predict of it, if their cells hold `values`."""
    anomalies: list[np.ndarray] = []
    for inputs, own in zip(all_inputs, values, strict=True):
        yield replace(inputs, driven=inputs.model.driven(anomalies, inputs.steps).driven)
        if inputs is not all_inputs[-1]:
            anomalies.append(forward(inputs.model.margins, own, inputs.steps)[0])
