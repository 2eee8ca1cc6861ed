"""Warnings that point at the user's own line, and wording that messages share."""

import inspect
import os
import warnings
from typing import Any

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep


def warn(message: str) -> None:
    """Issue a UserWarning attributed to the first caller outside xtm."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def counted(number: int, noun: str) -> str:
    """'1 cell', '2,738 cells'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def label_of(value: Any) -> str:
    """A coordinate's value, for a message or a title."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="m")).removesuffix("T00:00")
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return (
        f"{value:g}"
        if isinstance(value, float | np.floating)
        else str(value).removesuffix(" 00:00:00")
    )
