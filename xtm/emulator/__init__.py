"""The fitted model: what it can do, and its file."""

from xtm.emulator.model import Emulator, load

__all__ = ["Emulator", "load"]
