"""Where blocks of cells are worked on: in this process, or on a dask cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

Result = TypeVar("Result")


class _Parcel:
    """An opaque wrapper: dask would otherwise walk a block's fields in search of futures."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _unwrap(parcel: _Parcel) -> Any:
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
        if self.client is None:
            return block
        # As a task, unlike scattered data, a block is rebuilt if its worker dies.
        return self.client.submit(_unwrap, _Parcel(block), pure=False)
