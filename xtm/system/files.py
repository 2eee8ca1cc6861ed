"""Write a file or folder so that it appears whole or not at all."""

import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from xtm.notices import warn

PathLike = str | os.PathLike[str]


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
    with tempfile.TemporaryDirectory(prefix=".xtm-partial-", dir=target.parent) as folder:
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
