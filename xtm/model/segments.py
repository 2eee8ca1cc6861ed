"""A long run, drawn a segment of time after another.

Each segment has its own random stream, and a length that depends on the model alone. So the values
do not depend on how the run is cut into chunks, and memory does not depend on its length.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from xtm.layers.steps import Steps
from xtm.model.model import Model
from xtm.model.sampler import Group, Sampler
from xtm.seeds import stream
from xtm.system import threads
from xtm.system.lanes import WIDTH

_VALUES = 2**19  # of a segment


def sampler_for(model: Model, steps: Steps) -> Sampler:
    """With nothing observed."""
    segmented = SegmentedSampler(model, steps)
    is_long = len(steps) > 2 * segmented.length and model.draws_in_segments
    return segmented if is_long else Sampler(model, steps)


class _Quantity(NamedTuple):
    """How many segments are `done`, the anomalies of those still needed, and each layer's past."""

    done: int = 0
    anomalies: tuple[np.ndarray, ...] = ()
    pasts: tuple[Any, ...] = ()

    def segment(self, number: int) -> np.ndarray:
        return self.anomalies[number - self.done + len(self.anomalies)]

    def around(self, number: int, before: bool, after: bool) -> np.ndarray:
        """A segment, with the step before it and the step after it if those are wanted."""
        last = [self.segment(number - 1)[-1:]] if before else []
        first = [self.segment(number + 1)[:1]] if after else []
        return np.vstack([*last, self.segment(number), *first])

    def since(self, number: int) -> "_Quantity":
        """Without the segments before that one."""
        return self._replace(anomalies=self.anomalies[number - self.done + len(self.anomalies) :])


class Place(NamedTuple):
    """How far one run has been drawn. `spare` holds steps beyond those that were asked for."""

    run: int
    step: int = 0
    spare: np.ndarray | None = None
    quantities: tuple[_Quantity, ...] = ()


@dataclass(frozen=True)
class SegmentedSampler(Sampler):
    @cached_property
    def length(self) -> int:
        """Of a segment, in steps."""
        return WIDTH * max(_VALUES // (WIDTH * self.sites), 1)

    @property
    def group_sizes(self) -> tuple[int, int]:
        return 1, 1

    @property
    def steps_at_once(self) -> int:
        return self.length * (1 + max(self._leads))

    def fill(self, entropy: int, group: Group, skipped: int, result: np.ndarray) -> None:
        self.continued(entropy, Place(group.number), result[0])

    def continued(self, entropy: int, place: Place, result: np.ndarray) -> Place:
        """Fill `result` (steps, grids) with the steps that follow `place`, which stays as it is."""
        spare, quantities = place.spare, place.quantities or (_Quantity(),) * len(self.models)
        filled = 0 if spare is None else min(len(spare), len(result))
        if spare is not None:
            result[:filled], spare = spare[:filled], spare[filled:]
        for first, last in self._batches(place.step + filled, place.step + len(result)):
            quantities = self._advanced(entropy, place.run, quantities, first, last)
            for values in threads.shared(partial(self._on_grid, quantities), range(first, last)):
                taken = min(len(values), len(result) - filled)
                result[filled : filled + taken], spare = values[:taken], values[taken:]
                filled += taken
            # What is driven reads the last step of the segment before.
            quantities = tuple(own.since(last - any(self._leads)) for own in quantities)
        spare = None if spare is None else spare.copy()
        return Place(place.run, place.step + len(result), spare, quantities)

    def _batches(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Ranges of the segments that are still to draw, a few for each thread."""
        end, size = -(-stop // self.length), 2 * threads.count()
        firsts = range(-(-start // self.length), end, size)
        return ((first, min(first + size, end)) for first in firsts)

    @cached_property
    def _leads(self) -> list[int]:
        """How many segments each quantity runs ahead, as those it drives read its next step."""
        leads = [0] * len(self.models)
        for k in reversed(range(len(leads))):
            for driver in self.models[k].drivers:
                leads[driver] = max(leads[driver], leads[k] + 1)
        return leads

    @property
    def _count(self) -> int:
        return -(-len(self.steps) // self.length)

    def _steps(self, segment: int) -> Steps:
        return self.steps[segment * self.length : (segment + 1) * self.length]

    def _advanced(
        self, entropy: int, run: int, before: tuple[_Quantity, ...], first: int, last: int
    ) -> tuple[_Quantity, ...]:
        """With the anomalies of the segments from `first` to `last`."""
        found: list[_Quantity] = []
        for k, (model, (done, anomalies, pasts)) in enumerate(
            zip(self.models, before, strict=True)
        ):
            segments = range(done, min(last + self._leads[k], self._count))
            layers = model.links[::-1]
            states = [*pasts] or [None] * len(layers)
            draw = partial(self._innovations, entropy, run, k, found)
            for values, steps in threads.shared(draw, segments):
                for j, layer in enumerate(layers):
                    values, states[j] = layer.resumed(values, steps, states[j])
                anomalies += (values,)
            found.append(_Quantity(segments.stop, anomalies, tuple(states)))
        return tuple(found)

    def _innovations(
        self, entropy: int, run: int, quantity: int, earlier: list[_Quantity], segment: int
    ) -> tuple[np.ndarray, Steps]:
        """With the steps, as the `earlier` quantities drive them."""
        model, steps = self.models[quantity], self._steps(segment)
        innovations = model.joint.sample(stream(entropy, run, segment, quantity), steps)
        if not model.drivers:
            return innovations, steps
        before, after, start = segment > 0, segment + 1 < self._count, segment * self.length
        read = {k: earlier[k].around(segment, before, after) for k in model.drivers}
        around = self.steps.picked(np.arange(start - before, start + len(steps) + after))
        driven = model.driven(read, around)[before : before + len(steps)].driven
        return innovations, replace(steps, driven=driven)

    def _on_grid(self, quantities: tuple[_Quantity, ...], segment: int) -> np.ndarray:
        steps = self._steps(segment)
        result = np.empty((len(steps), self.columns[-1].stop), self.dtype)
        for k, values in enumerate(self.values_of([x.segment(segment) for x in quantities], steps)):
            self.lay_out(k, values, result)
        return result
