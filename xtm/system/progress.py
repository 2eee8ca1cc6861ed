"""Progress bars, shown only where somebody is watching."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

_STAGES = "{desc} {bar} stage {n_fmt} of {total_fmt} [{elapsed}]"


def is_watched() -> bool:
    """In a terminal or a notebook, unless TQDM_DISABLE is set; never in a log file."""
    if os.environ.get("TQDM_DISABLE", "").lower() not in ("", "0", "false"):
        return False
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(getattr(sys.stderr, "isatty", bool)())


def bar(wanted: bool, **options: Any) -> Any:
    """A tqdm bar."""
    if shown := wanted and is_watched():
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    return tqdm(disable=not shown, leave=False, **options)


@dataclass(frozen=True)
class Progress:
    """Through some named stages, which follow `done` others. With no bar, it shows nothing."""

    stages: Sequence[str] = ()
    shown: Any = None
    done: int = 0
    subject: str | None = None

    def begin(self, stage: str) -> None:
        if self.shown is not None:
            self.shown.n = max(self.shown.n, self.done + self.stages.index(stage) + 1)
            of = "" if self.subject is None else f" ({self.subject})"
            self.shown.set_description_str(f"Fitting {stage}{of}")

    def tick(self) -> None:
        """Keep the clock running within a stage."""
        if self.shown is not None:
            self.shown.update(0)


@dataclass
class Bar:
    """One bar for several lists of stages in turn."""

    shown: Any
    done: int = 0

    def next(self, stages: Sequence[str], subject: str | None) -> Progress:
        self.done += len(stages)
        return Progress(stages, self.shown, self.done - len(stages), subject)


@contextmanager
def fitting(stages: int, wanted: bool) -> Iterator[Bar]:
    first = {"desc": "Fitting", "initial": 1, "total": stages}
    with bar(wanted, bar_format=_STAGES, miniters=0, **first) as shown:
        yield Bar(None if shown.disable else shown)
