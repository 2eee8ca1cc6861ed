"""The commands' flags."""

import argparse
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from xtm.version import __version__

_ERROR = (
    "of the observations: a number, a variable, a column or a file; or for one of several: tas=0.5"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"xtm: error: {message}. See '{self.prog} --help'.\n")


class _OfGiven(argparse.Action):
    """Collects each --given, --above or --below with the --error and --over that follow it.

    Those may also precede the first. An --above and a --below in a row share their --over.
    """

    def __call__(
        self, parser: Any, given: argparse.Namespace, value: Any, flag: Any = None
    ) -> None:
        sets = given.observations = given.observations or [{}]
        kinds = {"given", "above", "below"} & sets[-1].keys()
        pairs = {self.dest, *kinds} == {"above", "below"} and self.dest not in kinds
        if self.dest in ("given", "above", "below") and kinds and (not pairs or "over" in sets[-1]):
            sets.append({})
        sets[-1].setdefault(self.dest, []).append(value)


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="xtm", description="Enlarge a small climate ensemble.")
    top.add_argument("--version", action="version", version=f"xtm {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    writing = _Parser(add_help=False)
    writing.add_argument("--force", action="store_true", help="replace the output if it exists")
    writing.add_argument(
        "-q", "--quiet", "--no-progress", action="store_true", help="show no progress"
    )
    running = _Parser(add_help=False)
    running.add_argument(
        "--forcing",
        action="append",
        type=Path,
        metavar="FILE",
        help="predictors along time, in NetCDF, Zarr or CSV; repeat it to give each input file its "
        "own. For a fitted model, also a constant: NUMBER, or NAME=NUMBER for each",
    )
    running.add_argument(
        "--forcing-var", action="append", metavar="NAME", help="which ones; default all"
    )
    running.add_argument("--device", default="cpu", help="a torch device")

    demo = commands.add_parser(
        "demo", parents=[writing], help="fit CESM-LE; write an ensemble and a figure"
    )
    demo.add_argument("-o", "--output", type=Path, default=Path("xtm-demo"), metavar="FOLDER")
    _add_fit(
        commands.add_parser("fit", parents=[writing, running], help="learn a model from files")
    )
    _add_sample(commands.add_parser("sample", parents=[writing, running], help="draw from a model"))
    forced = commands.add_parser(
        "forced", parents=[writing, running], help="write the forced response"
    )
    forced.add_argument("model", type=Path)
    _add_output(forced)
    _add_period(forced)
    _add_fill(
        commands.add_parser("fill", parents=[writing, running], help="draw the gaps of fields")
    )
    _add_forecast(
        commands.add_parser("forecast", parents=[writing, running], help="continue a record")
    )
    _add_evaluate(
        commands.add_parser("evaluate", parents=[running], help="say whether to trust a model")
    )
    info = commands.add_parser("info", help="say what a model has learned")
    info.add_argument("model", type=Path)
    info.add_argument("--parameters", action="store_true", help="list the hyperparameters too")
    return top


def _add_fit(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument
    add("inputs", nargs="+", type=Path, metavar="IN", help="NetCDF or Zarr; several are members")
    add("-o", "--output", type=Path, required=True, metavar="MODEL")
    add(
        "--var",
        action="append",
        metavar="NAME",
        help="the variable, or GROUP/NAME; repeat it to fit several jointly",
    )
    _add_selection(fit)
    add("--dim", action="extend", nargs="+", metavar="DIM", help="replicate dimensions to pool")
    add("--levels", action="append", metavar="DIM", help="a dimension of levels to model jointly")
    add("--method", default="adaptive", choices=["adaptive", "shrink", "simple", "gaussian"])
    add("--standardize", nargs=2, metavar=("MEAN", "SD"), help="known values: numbers or files")
    add("--no-standardize", action="store_true", help="the fields are anomalies already")
    add(
        "--parameters",
        action="extend",
        nargs="+",
        type=_parameter,
        default=[],
        metavar="NAME=VALUE",
    )
    add("--lat", metavar="NAME")
    add("--lon", metavar="NAME")
    add("--xy", nargs=2, metavar=("X", "Y"), help="coordinates on a plane")
    add("--missing", default="raise", choices=["raise", "drop", "fill"])
    add(
        "--bounds",
        action="append",
        nargs=2,
        type=_bound,
        metavar=("LOW", "HIGH"),
        help="such as: 0 none; or for one of several variables: pr=0 none",
    )
    add(
        "--ordered",
        action="append",
        nargs="+",
        metavar="NAME",
        help="variables that never decrease from one to the next, such as: tmin tmax",
    )
    add("--time", metavar="DIM", help="a dimension to model rather than pool")
    add("--no-forcing", action="store_true", help="the runs have no forced response")
    add(
        "--prior",
        action="extend",
        nargs="+",
        type=Path,
        default=[],
        metavar="MODEL",
        help="models of related data, to borrow from",
    )
    add("--texture", action="store_true", help="also learn fronts and filaments; takes minutes")
    add("--neighbors", type=int, default=30)
    add("--client", metavar="ADDRESS", help="a dask scheduler")


def _add_drawing(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", type=Path)
    add("-n", "--size", type=int, required=True, help="how many realizations")
    _add_output(command)
    add(
        "--split",
        action="store_true",
        help="write one file for each realization, OUT_r1.nc and so on, with time first, as CMIP "
        "has them and as CDO needs them",
    )
    add("--seed", type=_seed, help="default: a fresh one, which the output records")


def _add_output(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help="NetCDF, or Zarr if it ends in .zarr",
    )


def _add_period(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--time",
        nargs=2,
        type=float,
        metavar=("FIRST", "LAST"),
        help="the years, or the numbered steps; default those of --forcing, or else of training",
    )


def _add_sample(sample: argparse.ArgumentParser) -> None:
    _add_drawing(sample)
    _add_period(sample)
    add = sample.add_argument
    sample.set_defaults(observations=None)
    add("--no-texture", action="store_true", help="leave out the texture that a model has")
    add(
        "--given",
        action=_OfGiven,
        type=Path,
        metavar="FILE",
        help="observations, in NetCDF, Zarr or CSV; may be repeated",
    )
    add("--error", action=_OfGiven, metavar="SD", help=_ERROR)
    over = "'cells', 'steps' or 'cells,steps'; or weights, in a variable or a file"
    add("--over", action=_OfGiven, metavar="WEIGHTS", help=over)
    for side in ("above", "below"):
        about = f"draw only what lies {side} this: a number with --over, or a file"
        add(f"--{side}", action=_OfGiven, metavar="LIMIT", help=about)
    add(
        "--var",
        action="append",
        metavar="NAME",
        help="the variables in --given; default the model's",
    )


def _add_fill(fill: argparse.ArgumentParser) -> None:
    _add_drawing(fill)
    add = fill.add_argument
    add("inputs", nargs="+", type=Path, metavar="FILE", help="fields with gaps")
    add("--error", action="append", metavar="SD", help=_ERROR)
    add("--var", action="append", metavar="NAME", help="the variables; default the model's")
    _add_selection(fill)


def _add_forecast(forecast: argparse.ArgumentParser) -> None:
    _add_drawing(forecast)
    add = forecast.add_argument
    add("recent", type=Path, metavar="FILE", help="the record, in NetCDF, Zarr or CSV")
    add("--steps", type=int, required=True, help="how many steps follow it")
    add("--var", action="append", metavar="NAME", help="the variables; default the model's")


def _add_evaluate(evaluate: argparse.ArgumentParser) -> None:
    add = evaluate.add_argument
    add("model", type=Path)
    add(
        "inputs", nargs="*", type=Path, metavar="FILE", help="held out; default the training fields"
    )
    add("--var", action="append", metavar="NAME", help="the variables; default the model's")
    _add_selection(evaluate)
    add("-n", "--size", type=int, default=200, help="how many samples to compare with")
    add("--seed", type=_seed, default=0)


def _add_selection(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--isel",
        action="append",
        type=_selection,
        default=[],
        metavar="DIM=I[:J]",
        help="select first",
    )


def _seed(text: str) -> int:
    with suppress(ValueError):
        if (seed := int(text)) >= 0:
            return seed
    raise argparse.ArgumentTypeError(f"{text!r} is not a non-negative integer")


def _bound(text: str) -> tuple[str, float | None]:
    """With the variable that it names, or ""."""
    name, _, number = text.rpartition("=")
    try:
        return name, None if number.lower() == "none" else float(number)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'none'") from None


def _parameter(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like smoothness=0.5") from None


def _selection(text: str) -> tuple[str, int | slice]:
    dim, _, index = text.partition("=")
    try:
        return dim, slice(
            *(int(i) if i else None for i in index.split(":"))
        ) if ":" in index else int(index)
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError(f"{text!r} is not like depth=0 or time=0:30") from None
