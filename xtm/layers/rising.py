"""Sequences that never decrease along their first axis. NaN stands for a member that is absent."""

from typing import NamedTuple

import numpy as np

from xtm.system.compiled import compiled


class Floor(NamedTuple):
    """r ↦ r − `shift`; but below the `threshold`, an exponential that keeps it positive.

    What is then below the `censoring` point is a tie, and the rest count from there, times `scale`.
    """

    threshold: float = 0.0
    shift: float = 0.0
    censoring: float = 0.0
    scale: float = 1.0

    def positive(self, steps: np.ndarray) -> np.ndarray:
        steps = steps - self.shift
        if self.threshold:
            steps = np.maximum(
                steps, self.threshold * np.exp(np.minimum(steps / self.threshold - 1, 0))
            )
        return self.scale * np.maximum(steps - self.censoring, 0)

    def unbounded(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse, of positive `steps`, and its log slope."""
        steps = steps / self.scale + self.censoring
        logs = np.log(np.minimum(steps / self.threshold, 1)) if self.threshold else 0 * steps
        steps = np.maximum(steps, self.threshold) + self.threshold * logs + self.shift
        return steps, -logs - np.log(self.scale)


def crossings(values: np.ndarray) -> np.ndarray:
    """Where any member is below an earlier one."""
    return np.asarray((values < np.fmax.accumulate(values)).any(axis=0))


def with_steps(values: np.ndarray, steps: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Moved to have these `steps`, about their own mean or from the members that are `held`.

    Between two of those the steps keep their proportions. A step that is NaN stays as it is.
    """
    flat = (np.ascontiguousarray(x).reshape(len(x), -1) for x in (values, steps, held))
    return _with_steps(*flat).reshape(values.shape)


def uncrossed(values: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Sorted, once the others have been brought within the members that are `held`."""
    found, crossed = values.copy(), crossings(values)
    values, fixed = values[:, crossed], np.where(held, values, np.nan)[:, crossed]
    low, high = np.fmax.accumulate(fixed), np.fmin.accumulate(fixed[::-1])[::-1]
    is_free, present = np.isnan(fixed), ~np.isnan(values)
    values = np.where(is_free & present, np.fmin(np.fmax(values, low), high), values)
    places = np.argsort(~present, axis=0, kind="stable")
    np.put_along_axis(values, places, np.sort(values, axis=0), axis=0)
    found[:, crossed] = values
    return found


@compiled(nogil=True, error_model="numpy")
def _with_steps(values: np.ndarray, steps: np.ndarray, held: np.ndarray) -> np.ndarray:
    found, count = values.copy(), len(values)
    risen = np.zeros(count)
    for k in range(values.shape[1]):
        first = 0
        for stop in range(1, count + 1):
            if stop < count and not np.isnan(steps[stop - 1, k]):
                risen[stop] = risen[stop - 1] + steps[stop - 1, k]
                continue
            level = 0.0
            for j in range(first, stop):
                level += (values[j, k] - risen[j]) / (stop - first)
            for j in range(first, stop if stop - first > 1 else first):
                below, above = j, j
                while below >= first and not held[below, k]:
                    below -= 1
                while above < stop and not held[above, k]:
                    above += 1
                if below >= first and above < stop:
                    span = risen[above] - risen[below]
                    share = (risen[j] - risen[below]) / span if span > 0 else 0.0
                    found[j, k] = values[below, k] + share * (values[above, k] - values[below, k])
                elif below >= first or above < stop:
                    anchor = below if below >= first else above
                    found[j, k] = values[anchor, k] + (risen[j] - risen[anchor])
                else:
                    found[j, k] = level + risen[j]
            first = stop
            risen[:] = 0
    return found
