"""The ``xtm`` command."""

import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any

from xtm.cli import commands
from xtm.cli.arguments import parser
from xtm.cli.flags import CommandLine
from xtm.cli.opening import close_all
from xtm.notices import spelled_by

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Bad input gets one line on standard error, and a non-zero status."""
    arguments = parser().parse_args(argv)
    # A batch system's SIGTERM must clean up as Ctrl-C does.
    in_charge = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_charge else None
    try:
        with warnings.catch_warnings(), spelled_by(CommandLine()):
            warnings.showwarning = _show_warning
            getattr(commands, arguments.command)(arguments)
    except Exception as error:
        _say("error", error)
        return 1
    except KeyboardInterrupt:
        _say("error", "Interrupted; no partial output was left.")
        return _INTERRUPTED
    finally:
        close_all()
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)
    return 0


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _say("warning", message)


def _say(kind: str, message: object) -> None:
    print(f"xtm: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
