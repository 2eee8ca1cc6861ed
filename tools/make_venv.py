"""Make a virtual environment for this checkout, or mend the one that is there.

    python3 tools/make_venv.py .venv [--extra dev] [--oldest]

Any Python 3 can run this, so that one that is too old for xtm can say so.
"""

import argparse
import hashlib
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
OLDEST_PYTHON = (3, 11)
TORCH = "2.13.0"
CPU_INDEX = "https://download.pytorch.org/whl/cpu"


def say(message):
    print("xtm: " + message, flush=True)


def succeeds(*command):
    """Run outside the checkout, where only an installed xtm can be imported."""
    try:
        return not subprocess.run(command, capture_output=True, cwd=ROOT.anchor).returncode
    except OSError:
        return False


def is_sound(folder):
    """Its Python runs and is new enough, and it has not been moved, which breaks its scripts."""
    new_enough = f"import sys; sys.exit(sys.version_info < {OLDEST_PYTHON})"
    pip = folder / "bin" / "pip"
    return (
        succeeds(folder / "bin" / "python", "-c", new_enough)
        and succeeds(pip, "--version")
        and str(folder) in pip.read_text()
    )


def create(folder):
    if sys.version_info < OLDEST_PYTHON:
        sys.exit(
            f"xtm: needs Python {OLDEST_PYTHON[0]}.{OLDEST_PYTHON[1]} or later, but "
            f"{sys.executable} is {sys.version.split()[0]}. Name another, as in: "
            "make demo PYTHON=python3.12"
        )
    say(f"{folder} is broken, and is made anew." if folder.exists() else f"making {folder}.")
    try:
        venv.create(folder, clear=True, symlinks=True, with_pip=True)
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"xtm: could not make {folder} ({error}). On Debian, install python3-venv.")


def lower_bounds():
    """The oldest release that pyproject.toml allows of each dependency, by name."""
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [x for group in project["optional-dependencies"].values() for x in group]
    return dict(x.split(">=") for x in project["dependencies"] + extras if ">=" in x)


def install_torch(install, version):
    """On Linux, PyPI's torch brings gigabytes of CUDA that xtm does not need."""
    cpu = [*install, "--no-deps", f"torch=={version}+cpu"]
    if sys.platform == "linux":
        say(f"looking for the CPU build of torch {version}, of about 200 MB.")
        for index in ([], ["--index-url", CPU_INDEX, "--retries", "1"]):
            # pip's complaints about a source that lacks it would only alarm.
            if not subprocess.run([*cpu, *index], stderr=subprocess.DEVNULL).returncode:
                return
        say(f"it cannot be had, even from {CPU_INDEX}. Taking the usual build: several GB.")
    subprocess.run([*install, f"torch=={version}"], check=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--extra", default="", help="of pyproject.toml")
    parser.add_argument("--oldest", action="store_true", help="take each lower bound")
    given = parser.parse_args()
    folder = given.folder.resolve()
    if not is_sound(folder):
        create(folder)
    python, stamp = folder / "bin" / "python", folder / ("installed-" + (given.extra or "xtm"))
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    whole = succeeds(folder / "bin" / "xtm", "--version") and succeeds(python, "-m", "pip", "check")
    stamps = stamp, folder / "installed-dev"  # that extra holds all the others
    if whole and any(x.exists() and x.read_text() == wanted for x in stamps):
        return
    install, pins = [python, "-m", "pip", "install"], lower_bounds() if given.oldest else {}
    if not succeeds(python, "-m", "pip", "show", "torch"):
        install_torch(install, pins.get("torch", TORCH))
    say("installing xtm and what it needs.")
    target = f"{ROOT}[{given.extra}]" if given.extra else ROOT
    subprocess.run([*install, "-e", target, *map("==".join, pins.items())], check=True)
    stamp.write_text(wanted)


if __name__ == "__main__":
    try:
        main()
    except subprocess.CalledProcessError:
        sys.exit("xtm: pip failed, for the reason above. Run the same command again once mended.")
