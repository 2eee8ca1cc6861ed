"""Refuse at once what cannot fit in memory."""

from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(MemoryError, ValueError):
    """A request needs more memory than there is."""


def capacity() -> int:
    """Bytes: the machine's memory, or the container's limit if that is lower."""
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CONTAINER_LIMITS):
        try:
            limits.append(int(path.read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > (limit := capacity()):
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )
