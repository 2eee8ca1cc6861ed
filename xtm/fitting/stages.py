"""The stages of a fit, in order. One that does not apply returns its input.

Each quantity gets its `WARP`. The hidden values of all are then drawn together, and each gets its
`MARGINS`. Last, in the order in which they are drawn, each gets its `DEPENDENCE`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from xtm.fitting import dependence, margins
from xtm.fitting.calibration import calibration
from xtm.fitting.calibration.check import predictive_check
from xtm.fitting.request import Request
from xtm.fitting.state import Fit
from xtm.transport.training.fit import stages as stages_of_map


class Stage(NamedTuple):
    """The progress bar shows its `title`, if it has one."""

    run: Callable[[Fit], Fit]
    title: str | None = None


WARP = [Stage(margins.warp, "the scale of the values")]
MARGINS = [
    Stage(margins.climatology, "mean and spread"),
    Stage(margins.varying_spread),
    Stage(margins.shape),
    Stage(margins.varying_shape),
]
DEPENDENCE = [
    Stage(dependence.mode_shapes),
    Stage(dependence.coupling),
    Stage(dependence.dynamics),
    Stage(dependence.varying_covariance),
    Stage(dependence.transport_map),
    Stage(dependence.modes, "large patterns"),
    Stage(dependence.amplitude),
    Stage(calibration),
    Stage(margins.extrapolation),
    Stage(margins.borrowed_response),
    Stage(predictive_check),
]


def through(stages: Sequence[Stage], fit: Fit) -> Fit:
    for run, title in stages:
        if title is not None:
            fit.options.progress.begin(title)
        fit = run(fit)
    return fit


def titles(request: Request) -> tuple[list[str], list[str], list[str]]:
    """What the three lists of stages report as their progress."""
    warp, of_margins, rest = (
        [x.title for x in each if x.title] for each in (WARP, MARGINS, DEPENDENCE)
    )
    return (
        warp,
        of_margins,
        [*["persistence"] * (request.time is not None), *stages_of_map(request.method), *rest],
    )
