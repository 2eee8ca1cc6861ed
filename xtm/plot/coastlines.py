"""Coastlines from cartopy's cache, or from one download with a time limit, or not at all."""

import io
import threading
import zipfile
from functools import cache
from pathlib import Path
from typing import Any

import cartopy
import requests
from cartopy.io import Downloader, shapereader
from shapefile import ShapefileException

from xtm.files import replacing
from xtm.notices import warn

TIME_LIMIT = 8.0  # seconds
_WANTED = {"resolution": "110m", "category": "physical", "name": "coastline"}


@cache
def coastline_shapes() -> list[Any]:
    """Shapely lines in longitude and latitude. Only the first call downloads or warns."""
    source = Downloader.from_config(("shapefiles", "natural_earth", *_WANTED.values()))
    names = {"config": cartopy.config, **_WANTED}
    target = Path(source.target_path(names))
    known = [source.pre_downloaded_path(names), target]
    try:
        path = next((Path(p) for p in known if p and Path(p).is_file()), None)
        if path is None:
            _unpack(_download(source.url(names)), target)
        return list(shapereader.Reader(path or target).geometries())
    except (OSError, KeyError, ValueError, zipfile.BadZipFile, ShapefileException) as error:
        warn(
            f"Maps are drawn without coastlines, which could not be had ({type(error).__name__}). "
            f"Put Natural Earth's {target.name} and its companions in {target.parent}, or set "
            "CARTOPY_DATA_DIR."
        )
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
