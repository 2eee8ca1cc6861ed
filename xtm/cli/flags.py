"""How the library's messages spell their options on the command line."""

import math
from collections.abc import Callable
from typing import Any

from xtm.notices import NO_VALUE, FrontEnd


class CommandLine(FrontEnd):
    def option(self, name: str, value: Any, show: Callable[[Any], str]) -> str:
        is_bare = value is NO_VALUE or value is True
        values = [] if is_bare else value if isinstance(value, tuple | list) else [value]
        return " ".join([f"--{name}", *map(_word, values)])

    def phrase(self, python: str, command_line: str) -> str:
        return command_line


def _word(value: Any) -> str:
    if isinstance(value, float):
        return "none" if math.isinf(value) else str(value).removesuffix(".0")
    return "none" if value is None else str(value)
