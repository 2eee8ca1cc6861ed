"""An array in a file without a name, which is gone when the array or the process is."""

import math
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import psutil

from xtm.notices import option
from xtm.system.memory import TooLargeError, is_in_memory, require_memory
from xtm.tables.piece import Rows

_SETTINGS = 'TMPDIR or dask.config.set({"temporary-directory": ...})'
_COPIES = 7  # that a fit holds at most


def _folder() -> str:
    """Made if need be, as dask does."""
    import dask

    folder = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
    try:
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise _unwritable(folder, error) from error
    return folder


def _unwritable(folder: str, error: OSError) -> OSError:
    return OSError(
        f"The working copies of a long record cannot be written in {folder} "
        f"({error.strerror}). Name another folder with {_SETTINGS}."
    )


def require_room(size: int) -> None:
    """For all the copies that a fit makes of so many bytes, if their folder lies in memory."""
    if is_in_memory(folder := _folder()):
        require_memory(
            _COPIES * size + psutil.Process().memory_info().rss,
            f"Fitting a long record with its working copies in {folder}, which lies in memory,",
            f"Name a folder on a disk with {_SETTINGS}.",
            of_process=False,
        )


class OnDisk:
    """(rows, columns). Rows are read and written, not mapped, so that they take no memory."""

    def __init__(self, shape: tuple[int, int], dtype: Any) -> None:
        self.shape, self.dtype, self._lock = shape, np.dtype(dtype), threading.Lock()
        folder, size = _folder(), shape[0] * self._row_bytes
        self._folder = folder
        if size > (free := shutil.disk_usage(folder).free):
            raise TooLargeError(
                f"Fitting a long record needs about {size / 1e9:,.2f} GB of disk for "
                f"each of its few working copies, and {folder} has {free / 1e9:,.2f} GB "
                f"left. Name a larger folder with {_SETTINGS}; pass {option('client')}; or fit a "
                "region or a coarser grid."
            )
        self._file = tempfile.TemporaryFile(prefix="xtm-", dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        with self._writing():
            self._file.truncate(size)

    def __getitem__(self, rows: Rows) -> np.ndarray:
        index = np.arange(*rows.indices(self.shape[0])) if isinstance(rows, slice) else rows
        found = np.empty((len(index), self.shape[1]), self.dtype)
        starts = np.flatnonzero(np.diff(index, prepend=-2) != 1)
        with self._lock:
            for start, part in zip(starts, np.split(found, starts[1:]), strict=False):
                self._file.seek(int(index[start]) * self._row_bytes)
                self._file.readinto(part.data)
        return found

    def __setitem__(self, rows: slice, values: np.ndarray) -> None:
        values = np.ascontiguousarray(values, self.dtype)
        with self._lock, self._writing():
            self._file.seek(int(rows.start) * self._row_bytes)
            self._file.write(values.data)
            self._file.flush()

    def mapped(self, start: int, count: int) -> np.ndarray:
        """So many numbers in a row. What is touched takes memory until this is let go."""
        with self._lock:
            return np.memmap(self._file, self.dtype, "r+", start * self.dtype.itemsize, (count,))

    def reserve(self) -> None:
        """Before writing to what is `mapped`, which a full disk would end without an exception."""
        if hasattr(os, "posix_fallocate"):
            with self._writing():
                os.posix_fallocate(self._file.fileno(), 0, self.shape[0] * self._row_bytes)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise _unwritable(self._folder, error) from error

    @property
    def _row_bytes(self) -> int:
        return self.shape[1] * self.dtype.itemsize


class Blocks:
    """The `file` as an array of that `shape`, for dask to write and to read."""

    def __init__(self, file: OnDisk, shape: tuple[int, ...]) -> None:
        self.file, self.shape, self.ndim, self.dtype = file, shape, len(shape), file.dtype
        file.reserve()

    def __getitem__(self, block: tuple[slice, ...]) -> np.ndarray:
        return np.array(self._view(block))

    def __setitem__(self, block: tuple[slice, ...], values: np.ndarray) -> None:
        self._view(block)[...] = values

    def __dask_tokenize__(self) -> int:
        return id(self)

    def _view(self, block: tuple[slice | int, ...]) -> np.ndarray:
        """Only the block's stretch of the file is mapped, since address space may be limited."""
        picked = [range(size)[key] for size, key in zip(self.shape, block, strict=True)]
        shape = [len(each) for each in picked if isinstance(each, range)]
        if 0 in shape:
            return np.empty(shape, self.dtype)
        first, last = (
            int(
                np.ravel_multi_index(
                    [x[end] if isinstance(x, range) else x for x in picked], self.shape
                )
            )
            for end in (0, -1)
        )
        strides = [
            each.step * math.prod(self.shape[axis + 1 :]) * self.dtype.itemsize
            for axis, each in enumerate(picked)
            if isinstance(each, range)
        ]
        return np.ndarray(shape, self.dtype, self.file.mapped(first, last - first + 1), 0, strides)
