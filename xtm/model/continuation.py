"""Runs as the innovations that made them, so that some steps can be drawn anew."""

from collections.abc import Sequence

import numpy as np

from xtm.layers.contract import forward, inverse
from xtm.layers.steps import Steps
from xtm.model.model import Model


def memory_of(models: Sequence[Model]) -> int:
    """How many steps of the past say all that the models know of the future."""
    return max(sum(layer.memory for layer in model.links) for model in models) + len(models) - 1


def continued(
    models: Sequence[Model], steps: Steps, past: Sequence[np.ndarray], fresh: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """The anomalies that follow those of the `past`, from `fresh` innovations.

    Each is (runs, steps, cells), by quantity. The `steps` are those of one run, over both.
    """
    runs, known, _ = past[0].shape
    every, whole = steps.repeated(runs), list[np.ndarray]()
    for model, old, new in zip(models, past, fresh, strict=True):
        driven, table = model.driven(whole, every), np.concatenate([old, 0 * new], axis=1)
        if known:
            table = forward(model.links, flat(table), driven)[0].reshape(table.shape)
        table = np.concatenate([table[:, :known], new], axis=1)
        whole.append(inverse(model.links, flat(table), driven))
    return [table.reshape(runs, len(steps), -1)[:, known:] for table in whole]


def drawn_after(
    models: Sequence[Model], steps: Steps, past: Sequence[np.ndarray], rng: np.random.Generator
) -> list[np.ndarray]:
    """As `continued`, with innovations that are drawn. The `past` is read as far as it matters."""
    runs, known, _ = past[0].shape
    later, first = steps[known:], max(known - memory_of(models) - 1, 0)
    fresh = [model.joint.sample(rng, later.repeated(runs)) for model in models]
    fresh = [table.reshape(runs, len(later), -1) for table in fresh]
    recent = steps.picked(np.arange(first, len(steps)))
    return continued(models, recent, [table[:, first:] for table in past], fresh)


def flat(runs: np.ndarray) -> np.ndarray:
    """(fields, cells), from (runs, steps, cells)."""
    return runs.reshape(-1, runs.shape[-1])
