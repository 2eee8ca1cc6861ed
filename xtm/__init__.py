"""Enlarge a small climate ensemble with a Bayesian transport map.

Importing xtm gives every DataArray and Dataset the accessor ``tm``. Start with ``da.tm.fit()``.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from xtm import accessor as accessor
from xtm.fitting import fit
from xtm.version import __version__

if TYPE_CHECKING:
    from xtm import datasets
    from xtm.emulator import Emulator, load

__all__ = ["Emulator", "__version__", "datasets", "fit", "load"]


def __getattr__(name: str) -> Any:
    # These wait until they are used, since torch and pooch take seconds to import.
    if name == "datasets":
        return import_module("xtm.datasets")
    if name in ("Emulator", "load"):
        return getattr(import_module("xtm.emulator"), name)
    raise AttributeError(f"module 'xtm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
