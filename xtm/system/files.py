"""Write a file or folder so that it appears whole or not at all."""

import errno
import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from xtm.notices import warn

PathLike = str | os.PathLike[str]

_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


def require_replaceable(path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist; create it first.")
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise ValueError(
            f"{path} is a pipe, a socket or a device, which this format cannot be streamed to. "
            "Give the name of a file."
        )


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if the block ends without error."""
    given = Path(path).expanduser()
    target = given.resolve()
    require_replaceable(given if given.exists() else target)
    with (
        _naming(target),
        tempfile.TemporaryDirectory(prefix=".xtm-partial-", dir=target.parent) as folder,
    ):
        draft, old = Path(folder, "new", target.name), Path(folder, "old")
        draft.parent.mkdir()
        yield draft
        if draft.is_file():
            if target.is_dir():
                raise IsADirectoryError(f"{target} is a folder; give the name of a file.")
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        if target.exists():
            _inherit_access(draft, target)
            if draft.is_dir():  # one folder cannot replace another in a single step
                target.rename(old)
        try:
            draft.replace(target)
        except BaseException:
            if old.exists():
                old.rename(target)
            raise


@contextmanager
def _naming(target: Path) -> Iterator[None]:
    """The errors of a full disk name no file, or the draft."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        code, cause = getattr(error, "errno", None), getattr(error, "strerror", None) or str(error)
        # The netCDF library tells no cause, or else blames permissions, in a folder of our own.
        of_draft = str(getattr(error, "filename", "")).endswith(os.path.join("new", target.name))
        if not (code in _NO_ROOM or of_draft or cause.startswith(("NetCDF: HDF", "No space"))):
            raise
        raise OSError(
            code if code in _NO_ROOM else errno.EIO,
            f"{target} could not be written ({cause}). The disk or your quota may be full: "
            f"{shutil.disk_usage(target.parent).free / 1e9:,.2f} GB is free there. Make room, or "
            f"write elsewhere.{' The old file is unchanged.' * target.exists()}",
        ) from error


def _inherit_access(draft: Path, target: Path) -> None:
    """Whoever could read the old output can read the new one, and nobody else."""
    old = target.stat()
    a_file = next((p for p in (target, *target.rglob("*")) if p.is_file()), None)
    file_mode = old.st_mode & 0o666 if a_file is None else stat.S_IMODE(a_file.stat().st_mode)
    folder_mode = stat.S_IMODE(old.st_mode) | stat.S_IRWXU
    paths = [draft, *draft.rglob("*")]
    try:
        for path in paths:
            if (new := path.stat()).st_gid != old.st_gid:
                shutil.chown(path, group=old.st_gid)
            if new.st_uid != old.st_uid and os.geteuid() == 0:  # nobody else can give a file away
                shutil.chown(path, user=old.st_uid)
    except OSError:
        warn(
            f"{target} belonged to group {old.st_gid}, which you cannot assign, so it now belongs "
            "to yours. Have a member of that group run chgrp if it must stay shared."
        )
    for path in paths:
        path.chmod(folder_mode if path.is_dir() else file_mode)
