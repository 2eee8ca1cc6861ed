"""Refuse at once what cannot fit in memory."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_PROCESS = Path("/proc/self")
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}
_IN_MEMORY = "tmpfs", "ramfs", "devtmpfs"


class TooLargeError(MemoryError, ValueError):
    """A request needs more memory, or disk, than there is."""


def memory_limit(of_process: bool = True) -> tuple[int, str]:
    """In bytes, and in words whose it is. Files in memory are not `of_process`."""
    return min(
        (psutil.virtual_memory().total, "this machine has"),
        *((limit, "this job's limit (its cgroup) is") for limit in _cgroup_limits()),
        *(_left_by_rlimits() if of_process else ()),
        (sys.maxsize, "a process can address"),
    )


def require_memory(needed: float, what: str, remedy: str, of_process: bool = True) -> None:
    limit, whose = memory_limit(of_process)
    if needed > limit:
        raise TooLargeError(
            f"{what} needs about {_gigabytes(needed)} of memory, and {whose} {_gigabytes(limit)}. "
            f"{remedy}"
        )


def is_in_memory(folder: str) -> bool:
    """Whether its files take memory, as those in /tmp do on many machines."""
    path, mounts = Path(folder).resolve(), {}
    for line in _text(_PROCESS / "mountinfo").splitlines():
        mount, _, source = line.partition(" - ")
        mounts[Path(_unescaped(mount.split()[4]))] = source.partition(" ")[0]
    return next((mounts[x] for x in (path, *path.parents) if x in mounts), "") in _IN_MEMORY


def _gigabytes(count: float) -> str:
    return f"{count / 1e9:,.{1 if count >= 1e9 else 3}f} GB"


def _cgroup_limits() -> Iterator[int]:
    """Of this process's group and of each one above it, since a batch system sets any of them."""
    for folder, mount_point, name in _memory_cgroups():
        for group in (folder, *folder.parents):
            if group.is_relative_to(mount_point) and (text := _text(group / name)).isdigit():
                yield int(text)


def _memory_cgroups() -> Iterator[tuple[Path, Path, str]]:
    """The group's folder, the mount that holds it, and the name of the file with the limit."""
    own = {}
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _text(_PROCESS / "mountinfo").splitlines():
        mount, _, source = line.partition(" - ")
        if (kind := source.partition(" ")[0]) in own:
            root, point = map(_unescaped, mount.split()[3:5])
            # A container often has its own group mounted as the root.
            below = own[kind].relative_to(root) if own[kind].is_relative_to(root) else ""
            yield Path(point, below), Path(point), _LIMIT_FILES[kind]


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _left_by_rlimits() -> Iterator[tuple[int, str]]:
    """These count address space, of which the libraries alone take gigabytes."""
    if sys.platform != "linux":  # others lack these limits, or do not enforce them
        return
    import resource

    used = psutil.Process().memory_info()
    for kind, taken, ulimit in (
        (resource.RLIMIT_AS, used.vms, "ulimit -v"),
        (resource.RLIMIT_DATA, used.data, "ulimit -d"),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(limit - taken, 0), f"the limit set by {ulimit} leaves"
