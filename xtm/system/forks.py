"""Keep torch usable in a forked child, as of a multiprocessing.Pool."""

import ctypes
import os
from functools import cache

import torch

_SOFT_PAUSE = 1  # omp_pause_soft, which keeps OpenMP's settings


@cache
def survive_forks() -> None:
    """A child inherits OpenMP's list of threads but not the threads, and waits for them for ever.

    So they are ended before each fork, and both processes start new ones as they need them. Where
    OpenMP is too old for that, the child goes on with one thread.
    """
    if not hasattr(os, "register_at_fork"):
        return
    if pause := getattr(ctypes.CDLL(torch._C.__file__), "omp_pause_resource_all", None):
        os.register_at_fork(before=lambda: pause(_SOFT_PAUSE))
    else:
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
