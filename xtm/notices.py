"""Warnings that point at the user's own line, and wording that messages share."""

import inspect
import os
import warnings
from datetime import timedelta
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


def duration(seconds: float) -> str:
    """'6 hours', '1 day 12 hours'."""
    left, parts = round(abs(seconds), 6), []
    for unit, length in (("day", 86400), ("hour", 3600), ("minute", 60)):
        count, left = divmod(left, length)
        parts += [counted(int(count), unit)] * bool(count)
    if left:
        parts.append(f"{left:g} second{'s' * (left != 1)}")
    return "-" * int(seconds < 0) + (" ".join(parts) or "0 hours")


def label_of(value: Any) -> str:
    """A coordinate's value, for a message or a title."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="m")).removesuffix("T00:00")
    if isinstance(value, np.timedelta64 | timedelta):
        seconds = value / np.timedelta64(1, "s")
        return "NaT" if np.isnan(seconds) else duration(float(seconds))
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return (
        f"{value:g}"
        if isinstance(value, float | np.floating)
        else str(value).removesuffix(" 00:00:00")
    )
