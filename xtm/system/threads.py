"""Work shared among as many threads as torch has, whose number is the user's to set."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST = 8  # each holds its own temporaries
_this = threading.local()
_limiting = threading.Lock()


def count() -> int:
    """1 within shared work, which is not shared out again."""
    if getattr(_this, "is_helper", False) or "torch" not in sys.modules:
        return 1
    return min(sys.modules["torch"].get_num_threads(), _MOST)


def own_pools() -> ThreadpoolController:
    """The OpenBLAS libraries with threads of their own. One on OpenMP shares torch's."""
    return ThreadpoolController().select(internal_api="openblas").select(threading_layer="pthreads")


@contextmanager
def serial_blas() -> Iterator[None]:
    """After each call OpenBLAS's threads spin, and take a third of the speed of torch's and ours.

    Their number belongs to the process, so of callers that overlap, the first sets and restores it.
    """
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with own_pools().limit(limits=1):
            yield
    finally:
        _limiting.release()


def shared(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The results in the order of `items`."""
    return [*in_turn(work, [*items], _MOST)]


def in_turn(work: Callable[[Item], Result], items: Sequence[Item], most: int) -> Iterator[Result]:
    """As `shared`, on up to `most` threads, which run no further ahead than they must."""
    if (threads := min(count(), len(items), most)) < 2:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads, initializer=setattr, initargs=(_this, "is_helper", True))
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(copy_context().run, work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
