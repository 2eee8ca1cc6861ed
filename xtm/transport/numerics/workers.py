"""Where blocks of cells are worked on: in this process, or on a dask cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from xtm.notices import option
from xtm.system.forks import survive_forks
from xtm.system.parcel import Parcel

Result = TypeVar("Result")

survive_forks()


def usable_device(device: Any) -> torch.device:
    """The torch device of that name; raises unless it can hold float64 tensors here."""
    try:
        chosen = torch.device("cpu" if device is None else device)
        torch.zeros(1, dtype=torch.float64, device=chosen).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(
            f"{option('device', device, repr)} cannot be used "
            f"({str(error).splitlines()[0][:100]}). The map needs float64 tensors; use "
            f"{option('device', 'cpu')}."
        ) from error
    return chosen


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

    def stack(
        self, work: Callable[..., Sequence[Tensor]], blocks: Iterable[Any], rows: int, *args: Any
    ) -> list[Tensor]:
        """The tensors that `work` gives for each block, joined into ones of so many `rows`.

        Only a few blocks are alive at a time.
        """
        wholes: list[Tensor] = []
        start = 0
        for parts in self.map(work, map(self._send, blocks), *args):
            wholes = wholes or [part.new_empty((rows, *part.shape[1:])) for part in parts]
            for whole, part in zip(wholes, parts, strict=True):
                whole[start : start + len(part)] = part
            start += len(parts[0])
        return wholes

    def _send(self, block: Any) -> Any:
        if self.client is None or hasattr(block, "key"):  # a future is there already
            return block
        # As a task, unlike scattered data, a block is rebuilt if its worker dies.
        return self.client.submit(_unwrap, Parcel(block), pure=False)
