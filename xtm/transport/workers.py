"""Where blocks of cells are worked on: in this process, or on a dask cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")


def usable_device(device: Any) -> torch.device:
    """The torch device of that name; raises unless it can hold float64 tensors here."""
    try:
        chosen = torch.device("cpu" if device is None else device)
        torch.zeros(1, dtype=torch.float64, device=chosen).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(
            f"device={device!r} cannot be used ({str(error).splitlines()[0][:100]}). The map needs "
            'float64 tensors; use device="cpu".'
        ) from error
    return chosen


class Parcel:
    """An opaque wrapper: dask would otherwise walk a block's fields in search of futures."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _unwrap(parcel: Parcel) -> Any:
    return parcel.content


@dataclass(frozen=True)
class Workers:
    """Results always come back in the blocks' order, so that sums do not depend on timing."""

    client: Any = None

    def hold(self, blocks: Iterable[Any]) -> list[Any]:
        """Send each block once, for repeated use by `map`."""
        return [self._send(block) for block in blocks]

    def map(self, work: Callable[..., Result], held: Iterable[Any], *args: Any) -> Iterator[Result]:
        """`work(block, *args)` for each held block."""
        if self.client is None:
            yield from (work(block, *args) for block in held)
            return
        window = 4 * max(1, sum(self.client.nthreads().values()))
        pending: deque[Any] = deque()
        for block in held:
            pending.append(self.client.submit(work, block, *args, pure=False))
            if len(pending) >= window:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)

    def once(
        self, work: Callable[..., Result], blocks: Iterable[Any], *args: Any
    ) -> Iterator[Result]:
        """As `map`, for blocks that are needed once. Only a few are alive at a time."""
        return self.map(work, map(self._send, blocks), *args)

    def _send(self, block: Any) -> Any:
        if self.client is None or hasattr(block, "key"):  # a future is there already
            return block
        # As a task, unlike scattered data, a block is rebuilt if its worker dies.
        return self.client.submit(_unwrap, Parcel(block), pure=False)
