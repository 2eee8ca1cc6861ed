"""The download cache and its registry of known files."""

import os
from pathlib import Path

import pooch

TIMEOUT = (5, 30)  # seconds to connect, and to wait for more bytes


def cache_folder() -> Path:
    return Path(os.environ.get("XTM_DATA_DIR") or pooch.os_cache("xtm")).expanduser()


def _registry_file() -> Path:
    # The wheel carries the registry beside this module; a checkout has it at the top level.
    here = Path(__file__).resolve()
    packaged = here.with_name("data_registry.txt")
    return packaged if packaged.exists() else here.parents[2] / packaged.name


def fetch(name: str, registry: Path | None = None) -> Path:
    """The path of a registered file, downloaded unless the cache holds it intact."""
    cache = pooch.create(path=cache_folder(), base_url="")
    cache.load_registry(registry or _registry_file())
    by_hand = (
        f"Download {cache.get_url(name)} by hand and put it at {cache.abspath / name}, or set "
        "XTM_DATA_DIR to a folder that holds it."
    )
    try:
        return Path(cache.fetch(name, downloader=_download))
    except OSError as error:
        raise OSError(
            f"Could not fetch {name} ({type(error).__name__}: {error}). {by_hand}"
        ) from error
    except ValueError as error:
        raise OSError(
            f"The download of {name} does not have the expected hash {cache.registry[name]}, so "
            f"it was discarded. {by_hand}"
        ) from error


def _download(url: str, draft: str, cache: pooch.Pooch) -> None:
    # pooch makes its draft readable by its owner alone; a new file follows the umask.
    os.remove(draft)
    with open(draft, "x+b") as file:
        try:
            pooch.HTTPDownloader(timeout=TIMEOUT)(url, file, cache)
        except ValueError as error:  # pooch would pass it on as it does a wrong hash
            raise ConnectionError(f"the address or the proxy setting is wrong: {error}") from error
        file.seek(0)
        if file.read(512).lstrip().startswith(b"<"):
            raise ConnectionError("a web page came instead, as from a proxy or a login portal")
