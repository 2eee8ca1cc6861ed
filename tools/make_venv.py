"""Make a virtual environment for this checkout, or mend the one that is there.

    python3 tools/make_venv.py .venv [--extra dev] [--oldest]

Any Python 3 can run this, so that one that is too old for xtm can say so.
"""

import argparse
import hashlib
import platform
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
OLDEST_PYTHON = (3, 11)
TORCH = "2.13.0"
CPU_INDEX = "https://download.pytorch.org/whl/cpu"
OURS = "made-by-xtm"  # a file in each environment that this script may delete


def say(message):
    print("xtm: " + message, flush=True)


def succeeds(*command):
    """Run outside the checkout, where only an installed xtm can be imported."""
    try:
        return not subprocess.run(command, capture_output=True, cwd=ROOT.anchor).returncode
    except OSError:
        return False


def runs(folder):
    """Whether its Python does, and is new enough."""
    new_enough = f"import sys; sys.exit(sys.version_info < {OLDEST_PYTHON})"
    return succeeds(folder / "bin" / "python", "-c", new_enough)


def is_sound(folder):
    """It runs, and has not been moved, which breaks its scripts."""
    pip = folder / "bin" / "pip"
    return runs(folder) and succeeds(pip, "--version") and str(folder) in pip.read_text()


def prepare(folder):
    """Leave an environment with pip there. One that someone else made is never deleted."""
    if (
        not folder.exists()
        or (folder / OURS).exists()
        or (folder.is_dir() and not any(folder.iterdir()))
    ):
        if not is_sound(folder):
            create(folder)
        return
    python = folder / "bin" / "python"
    if not runs(folder):
        sys.exit(
            f"xtm: {folder} has no working Python {OLDEST_PYTHON[0]}.{OLDEST_PYTHON[1]} or later. "
            "It was not made by this script, and is left as it is. Move or remove it, and run "
            "the same command again."
        )
    if not succeeds(python, "-m", "pip", "--version"):
        say(f"adding pip to {folder}.")
        if not succeeds(python, "-m", "ensurepip"):
            sys.exit(f"xtm: pip could not be added to {folder}. With uv, run: uv pip install pip")


def create(folder):
    if sys.version_info < OLDEST_PYTHON:
        sys.exit(
            f"xtm: needs Python {OLDEST_PYTHON[0]}.{OLDEST_PYTHON[1]} or later, but "
            f"{sys.executable} is {sys.version.split()[0]}. Name another, as in: "
            "make demo PYTHON=python3.12"
        )
    say(f"{folder} is broken, and is made anew." if folder.exists() else f"making {folder}.")
    try:
        if (folder / OURS).exists():
            shutil.rmtree(folder)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / OURS).touch()
        venv.create(folder, symlinks=True, with_pip=True)
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"xtm: could not make {folder} ({error}). On Debian, install python3-venv.")


def lower_bounds():
    """The oldest release that pyproject.toml allows of each dependency, by name."""
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [x for group in project["optional-dependencies"].values() for x in group]
    return dict(x.split(">=") for x in project["dependencies"] + extras if ">=" in x)


def install_torch(install, oldest):
    """On Linux, PyPI's torch brings gigabytes of CUDA that xtm does not need.

    Elsewhere pip takes the newest that has a wheel, which depends on the system's age.
    """
    if (sys.platform, platform.machine()) == ("darwin", "x86_64"):
        sys.exit(
            "xtm: PyPI has no recent torch for Intel Macs. Take it from conda-forge, as "
            "docs/index.md says under Installing."
        )
    if sys.platform == "linux":
        version = oldest or TORCH
        cpu = [*install, "--no-deps", f"torch=={version}+cpu"]
        say(f"looking for the CPU build of torch {version}, of about 200 MB.")
        for index in ([], ["--index-url", CPU_INDEX, "--retries", "1"]):
            # pip's complaints about a source that lacks it would only alarm.
            if not subprocess.run([*cpu, *index], stderr=subprocess.DEVNULL).returncode:
                return
        say(f"it cannot be had, even from {CPU_INDEX}. Taking the usual build: several GB.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--extra", default="", help="of pyproject.toml")
    parser.add_argument("--oldest", action="store_true", help="take each lower bound")
    given = parser.parse_args()
    folder = given.folder.resolve()
    prepare(folder)
    python, stamp = folder / "bin" / "python", folder / ("installed-" + (given.extra or "xtm"))
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    whole = succeeds(folder / "bin" / "xtm", "--version") and succeeds(python, "-m", "pip", "check")
    stamps = stamp, folder / "installed-dev"  # that extra holds all the others
    if whole and any(x.exists() and x.read_text() == wanted for x in stamps):
        return
    install, pins = [python, "-m", "pip", "install"], lower_bounds() if given.oldest else {}
    if not succeeds(python, "-m", "pip", "show", "torch"):
        install_torch(install, pins.get("torch"))
    say("installing xtm and what it needs.")
    target = f"{ROOT}[{given.extra}]" if given.extra else ROOT
    # An older release with a wheel is better than the newest, which would need a compiler.
    options = ["--prefer-binary", "-e", target, *map("==".join, pins.items())]
    subprocess.run([*install, *options], check=True)
    stamp.write_text(wanted)


if __name__ == "__main__":
    try:
        main()
    except subprocess.CalledProcessError:
        sys.exit("xtm: pip failed, for the reason above. Run the same command again once mended.")
