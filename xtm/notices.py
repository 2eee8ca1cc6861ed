"""Warnings that point at the user's own line, and wording that messages share."""

import contextlib
import inspect
import os
import re
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import Any

import numpy as np

_OURS = os.path.dirname(__file__) + os.sep, contextlib.__file__  # its decorators wrap ours
_subject: ContextVar[Hashable | None] = ContextVar("subject", default=None)
_said: ContextVar[set[str] | None] = ContextVar("said", default=None)
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)


@contextmanager
def about(subject: Hashable | None) -> Iterator[None]:
    """Warnings, and errors for bad input, start with the variable or level that they concern."""
    token = _subject.set(subject)
    try:
        yield
    except (ValueError, TypeError) as error:
        if subject is not None and error.args:
            error.args = f"In {subject}: {error.args[0]}", *error.args[1:]
        raise
    finally:
        _subject.reset(token)


@contextmanager
def each_once() -> Iterator[None]:
    """A warning that differs from an earlier one only in its level or its numbers is left out."""
    token = _said.set(set())
    try:
        yield
    finally:
        _said.reset(token)


@contextmanager
def quietly() -> Iterator[None]:
    """For work that is done again later, and warns then."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def warn(message: str) -> None:
    """Issue a UserWarning attributed to the first caller outside xtm."""
    if _quiet.get():
        return
    if (subject := _subject.get()) is not None:
        said, gist = _said.get(), str(subject).partition(",")[0] + re.sub(r"[-\d.,]", "", message)
        if said is not None and gist in said:
            return
        (set() if said is None else said).add(gist)
        message = f"In {subject}: {message}"
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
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
