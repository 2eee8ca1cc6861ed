"""A message carries the option that it refers to, and each front end spells it."""

import ast
import math
import re
from pathlib import Path

import dask
import pytest

import xtm
from xtm.cli import commands, main
from xtm.cli.flags import CommandLine
from xtm.notices import option, phrase, spelled_by

PACKAGE = Path(xtm.__file__).parent
KEYWORDS = "|".join([*xtm.fit.__kwdefaults__, "dim", "size", "error", "over"])
BY_HAND = re.compile(rf"(?<![\w-])({KEYWORDS})=")


def faults(node, in_function=False):
    """The lines that name a keyword by hand, or that spell one at import."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):  # a docstring
        return
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("option", "phrase", "xarray_note"):
        if not in_function:
            yield node.lineno
        return
    if isinstance(node, ast.Constant) and BY_HAND.search(str(node.value)):
        yield node.lineno
    if isinstance(node, ast.JoinedStr) and "keyword}=" in ast.unparse(node):
        yield node.lineno
    for child in ast.iter_child_nodes(node):
        yield from faults(child, in_function or isinstance(node, ast.FunctionDef))


def test_no_message_names_a_keyword_by_hand():
    found = {
        path.relative_to(PACKAGE).as_posix(): sorted({*faults(ast.parse(path.read_text("utf-8")))})
        for path in PACKAGE.rglob("*.py")
        if path != PACKAGE / "cli" / "arguments.py"  # it has examples such as --isel time=0:30
    }
    left = {name: lines for name, lines in found.items() if lines}
    assert not left, "Use notices.option or notices.phrase, inside a function."


@pytest.mark.parametrize(
    "source",
    ['warn("Pass bounds=.")', 'warn(f"{keyword}= is wrong.")', '_REMEDY = option("bounds")'],
)
def test_the_scan_finds_faults(source):
    assert [*faults(ast.parse(source))]


@pytest.mark.parametrize(
    ("arguments", "python", "shell"),
    [
        (["time"], "time=", "--time"),
        (["missing", "fill"], 'missing="fill"', "--missing fill"),
        (["bounds", (0, None)], "bounds=(0, None)", "--bounds 0 none"),
        (["bounds", (-math.inf, 1.0)], "bounds=(-inf, 1)", "--bounds none 1"),
        (["dim", ["member", "time"], repr], "dim=['member', 'time']", "--dim member time"),
    ],
)
def test_each_front_end_spells_an_option(arguments, python, shell):
    with spelled_by(CommandLine()):
        assert option(*arguments) == shell
    assert option(*arguments) == python


def test_an_error_in_a_thread_of_dask_advises_flags(monkeypatch, capsys):
    def fail():
        raise ValueError(f"Give {option('error', 0.5)} to {phrase('model.fill', 'xtm fill')}.")

    def lazily(_):
        dask.delayed(fail)().compute(scheduler="threads")

    monkeypatch.setattr(commands, "info", lazily)
    assert main(["info", "model.nc"]) == 1
    assert capsys.readouterr().err == "xtm: error: Give --error 0.5 to xtm fill.\n"
    with pytest.raises(ValueError, match="Give error=0.5 to model.fill."):
        lazily(None)


def test_a_negative_seed_is_refused_by_its_flag(capsys):
    with pytest.raises(SystemExit):
        main(["evaluate", "model.nc", "--seed", "-1"])
    assert "--seed: '-1' is not a non-negative integer" in capsys.readouterr().err
