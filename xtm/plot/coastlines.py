"""Coastlines from cartopy's cache, or from one download with a time limit, or not at all."""

import io
import struct
import threading
import zipfile
from functools import cache
from pathlib import Path
from typing import Any

import cartopy
import requests
from cartopy.io import Downloader, shapereader
from shapefile import ShapefileException

from xtm.notices import warn
from xtm.system.files import replacing

TIME_LIMIT = 8.0  # seconds
_WANTED = {"resolution": "110m", "category": "physical", "name": "coastline"}


@cache
def coastline_shapes() -> list[Any]:
    """Shapely lines in longitude and latitude. Only the first call downloads or warns."""
    source = Downloader.from_config(("shapefiles", "natural_earth", *_WANTED.values()))
    names = {"config": cartopy.config, **_WANTED}
    target = Path(source.target_path(names))
    for path in (source.pre_downloaded_path(names), target):
        if path and (shapes := _shapes_in(Path(path))):
            return shapes
    try:
        _unpack(_download(source.url(names)), target)
        if not (shapes := _shapes_in(target)):
            raise ValueError("the download holds no coastline")
        return shapes
    except (OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
        warn(
            f"Maps are drawn without coastlines, which could not be had ({type(error).__name__}). "
            f"Put Natural Earth's {target.name} and its companions in {target.parent}, or set "
            "CARTOPY_DATA_DIR."
        )
        return []


def _shapes_in(path: Path) -> list[Any]:
    """None from a file that is absent, empty or damaged, as an interrupted download leaves it."""
    try:
        with path.open("rb") as file:
            declared = 2 * int.from_bytes(file.read(28)[24:], "big")  # in words of 16 bits
        whole = 0 < declared <= path.stat().st_size
        return list(shapereader.Reader(path).geometries()) if whole else []
    except (OSError, ValueError, struct.error, ShapefileException):
        return []


def _download(url: str) -> bytes:
    """In a thread, since a socket's time-out covers neither name look-up nor a slow trickle."""
    received: list[bytes] = []

    def fetch() -> None:
        try:
            response = requests.get(url, timeout=TIME_LIMIT)
            response.raise_for_status()
        except OSError:
            return
        received.append(response.content)

    thread = threading.Thread(target=fetch, daemon=True)
    thread.start()
    thread.join(TIME_LIMIT)
    if not received:
        raise ConnectionError(url)
    return received[0]


def _unpack(content: bytes, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for suffix in (".dbf", ".shx", ".shp"):  # the file that marks the set as present comes last
            with replacing(target.with_suffix(suffix)) as draft:
                draft.write_bytes(archive.read(target.with_suffix(suffix).name))
