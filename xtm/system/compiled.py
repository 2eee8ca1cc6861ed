"""Loops compiled by numba, and their cache."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

from xtm.notices import warn

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^ *from (xtm[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached wherever a folder can be written, and else compiled in each process."""

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(**options)(function)
        with suppress(RuntimeError):  # numba found no such folder
            dispatcher._cache = _Cache(function)
        return dispatcher

    return decorate


class _Cache(FunctionCache):
    """numba watches a function's own file, though it compiles in what that takes from others."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _digest(Path(function.__code__.co_filename))

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(OSError):  # such as another user's file in a shared folder
            return super().load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except OSError as error:
            # The index is written first, and would now pass off older code as this.
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()
            _warn_once(error.strerror)


@cache
def _warn_once(cause: str | None) -> None:
    warn(
        f"Compiled code cannot be cached ({cause}), so each new process will compile it again. "
        "Results are the same. Make room, or name another folder in NUMBA_CACHE_DIR."
    )


@cache
def _digest(file: Path) -> str:
    """Of its source, and of all in this package that it imports, directly or not."""
    found, waiting = set[Path](), [file]
    while waiting:
        if (path := waiting.pop()) not in found and path.is_file():
            found.add(path)
            waiting += _imported(path)
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(found))).hexdigest()


@cache
def _imported(file: Path) -> list[Path]:
    """Where the modules would lie, if the names that it imports were such."""
    modules = [
        _ROOT.joinpath(*module.split("."), name)
        for module, names in _IMPORT.findall(file.read_text("utf-8"))
        for name in ("", *re.findall(r"\w+", names))
    ]
    return [path for m in modules for path in (m.with_suffix(".py"), m / "__init__.py")]
