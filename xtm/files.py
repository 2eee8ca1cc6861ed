"""Write a file or folder so that it appears whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if the block ends without error."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist; create it first.")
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
                shutil.copymode(target, draft)
        elif target.exists():  # one folder cannot replace another in a single step
            target.rename(old)
        try:
            draft.replace(target)
        except BaseException:
            if old.exists():
                old.rename(target)
            raise
