"""Work shared among as many threads as torch has, whose number is the user's to set."""

import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST = 8  # each holds its own temporaries
_this = threading.local()


def count() -> int:
    """1 within shared work, which is not shared out again."""
    if getattr(_this, "is_helper", False) or "torch" not in sys.modules:
        return 1
    return min(sys.modules["torch"].get_num_threads(), _MOST)


def shared(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The results in the order of `items`."""
    items, context = [*items], copy_context()
    if (threads := min(count(), len(items))) < 2:
        return [*map(work, items)]
    pool = ThreadPoolExecutor(threads, initializer=setattr, initargs=(_this, "is_helper", True))
    try:
        return [*pool.map(lambda item: context.copy().run(work, item), items)]
    finally:
        pool.shutdown(cancel_futures=True)
