"""Random streams in which draw k depends on the seed and k alone."""

from collections.abc import Sequence

import numpy as np

Seed = (
    int
    | np.integer
    | Sequence[int]
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | None
)


def entropy_from(rng: Seed) -> int:
    """One number that fixes every draw of a call. A Generator is advanced, as SPEC 7 asks."""
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng= takes a non-negative integer, a numpy Generator or None; got {rng!r}."
        ) from error
    return int.from_bytes(generator.bytes(16), "little")


def stream(entropy: int, *key: int) -> np.random.Generator:
    """The independent generator that `key` names."""
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key))
