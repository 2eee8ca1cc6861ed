"""What users hold: the emulator, its conditionals and its pictures."""

from xtm.emulator.emulator import Emulator, load

__all__ = ["Emulator", "load"]
