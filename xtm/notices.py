"""Warnings that point at the user's own line, and wording that messages share."""

import contextlib
import inspect
import os
import re
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import Any

import numpy as np

_OURS = os.path.dirname(__file__) + os.sep, contextlib.__file__  # its decorators wrap ours
_subject: ContextVar[Hashable | None] = ContextVar("subject", default=None)
_said: ContextVar[set[str] | None] = ContextVar("said", default=None)
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)
NO_VALUE: Any = object()


class FrontEnd:
    """How messages spell what the user is to type. This one is Python's."""

    def option(self, name: str, value: Any, show: Callable[[Any], str]) -> str:
        return f"{name}={'' if value is NO_VALUE else show(value)}"

    def phrase(self, python: str, command_line: str) -> str:
        return python


# Not a context variable, since threads that we did not start would not inherit one.
_front_ends = [FrontEnd()]


@contextmanager
def spelled_by(front_end: FrontEnd) -> Iterator[None]:
    """Messages that any thread composes within this block are for that front end."""
    _front_ends.append(front_end)
    try:
        yield
    finally:
        _front_ends.remove(front_end)


def _as_typed(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_as_typed, value))})"
    if isinstance(value, str):
        return f'"{value}"'
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)


def option(name: str, value: Any = NO_VALUE, show: Callable[[Any], str] = _as_typed) -> str:
    """An option for a message: ``bounds=(0, None)`` in Python, ``--bounds 0 none`` in a shell.

    `show` writes the value for Python; pass `repr` to quote one that came from the user. Call this
    when the message is composed, not at import, when the front end is not yet known.
    """
    return _front_ends[-1].option(name, value, show)


def phrase(python: str, command_line: str) -> str:
    """Advice that differs between the front ends by more than the spelling of an option."""
    return _front_ends[-1].phrase(python, command_line)


def require_flag(given: Any, name: str) -> None:
    """Text such as "no" would pass for True."""
    if given not in (True, False):
        raise TypeError(f"{option(name)} takes True or False; got {given!r:.60}.")


def xarray_note() -> str:
    """For the end of a message whose remedy is xarray code, which a shell cannot run."""
    return phrase("", " (That is a step for xarray; write its result to a new file.)")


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
