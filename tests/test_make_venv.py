"""The script behind `make`, up to the point where it would download."""

import importlib.util
import re
import sys
import tomllib
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
spec = importlib.util.spec_from_file_location("make_venv", ROOT / "tools" / "make_venv.py")
make_venv = importlib.util.module_from_spec(spec)
spec.loader.exec_module(make_venv)


@pytest.mark.slow
def test_a_moved_or_broken_environment_is_not_reused(tmp_path):
    make_venv.create(first := tmp_path / "first")
    assert make_venv.is_sound(first)
    moved = first.rename(tmp_path / "moved")
    assert not make_venv.is_sound(moved)
    moved.rename(first)
    (first / "bin" / "python").unlink()
    assert not make_venv.is_sound(first)


def test_an_old_python_is_refused_before_anything_is_made(tmp_path, monkeypatch):
    monkeypatch.setattr(make_venv, "OLDEST_PYTHON", (3, sys.version_info.minor + 1))
    with pytest.raises(SystemExit, match="needs Python 3.*PYTHON="):
        make_venv.create(tmp_path / "venv")
    assert not list(tmp_path.iterdir())


def test_every_dependency_has_a_lower_bound_to_test():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert {re.split("[<>=]", x)[0] for x in project["dependencies"]} <= {*make_venv.lower_bounds()}
    assert project["requires-python"] == ">={}.{}".format(*make_venv.OLDEST_PYTHON)


def test_an_environment_of_someone_elses_is_never_deleted(tmp_path):
    """As uv makes them, without pip."""
    venv.create(folder := tmp_path / "theirs", symlinks=True)
    (folder / "precious").touch()
    make_venv.prepare(folder)
    assert make_venv.succeeds(folder / "bin" / "python", "-m", "pip", "--version")
    (folder / "bin" / "python").unlink()
    with pytest.raises(SystemExit, match="left as it is"):
        make_venv.prepare(folder)
    assert (folder / "precious").exists()
