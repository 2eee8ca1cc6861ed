"""Time and peak memory, beside batram and GPBoost where they can be imported, and
MESMER if XTM_MESMER_PYTHON names a Python that has it.

Each case runs alone in a new process, after a tiny fit that pays for imports. Name parts to run
only those, as in ``python -m benchmarks.speed region globe``.
"""

import importlib.util
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks import cases, peers
from benchmarks.common import heading, row, run_parts


def _measured(case, arguments):
    cases.warm_up()
    result = case(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {**result, "GB": peak / (1e9 if sys.platform == "darwin" else 1e6)}


def alone(case, *arguments):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, case, arguments).result()


def peer(module, case, *arguments):
    return alone(case, *arguments) if importlib.util.find_spec(module) else {}


def versus(work, key, ours, theirs):
    against = (
        [f"{theirs[key]:.3g}", f"{theirs[key] / ours[key]:.0f}"]
        if theirs
        else ["not importable", ""]
    )
    row(work, f"{ours[key]:.3g}", *against, f"{ours['GB']:.2f}")


def region():
    heading(
        "Beside batram, 2,738 cells",
        "work",
        "xtm, s",
        "batram, s",
        "times faster",
        "xtm's peak, GB",
    )
    scores = {}
    for n in (1, 10, 50):
        theirs = peer("batram", peers.batram_on_americas, n)
        scores[n] = []
        for method in ("adaptive", "shrink"):
            ours = alone(cases.americas, method, n)
            scores[n].append(f"{ours['log_score']:.0f}")
            versus(f"fit {method}, n = {n}", "fit", ours, theirs)
            if n == 10:
                versus(f"score 18 fields, {method}", "score", ours, theirs)
                versus(f"draw 100, {method}", "draw", ours, theirs)
        scores[n].append(f"{theirs['log_score']:.0f}" if theirs else "not importable")
    heading("Held-out log scores of those fits", "n", "adaptive", "shrink", "batram")
    for n, found in scores.items():
        row(n, *found)


def gaussian():
    heading(
        "Beside GPBoost, one field",
        "cells",
        "xtm, s",
        "GPBoost, s",
        "times faster",
        "xtm's peak, GB",
    )
    for name in ("regional", "global"):
        versus(name, "fit", alone(cases.gaussian, name), peer("gpboost", peers.gpboost, name))


def globe():
    steps = ("fit", "draw 10", "condition", "load")
    heading("The default method, n = 10", "grid", *(f"{step}, s" for step in steps), "peak, GB")
    for name, shape in (
        ("CESM-LE, 55,296 cells", None),
        *((f"simulated, {a * b:,}", (a, b)) for a, b in ((72, 144), (228, 455), (721, 1440))),
    ):
        result = alone(cases.life_cycle, shape, shape is None or shape[0] < 500)
        row(
            name,
            *(f"{result[step]:.2f}" if step in result else "" for step in steps),
            f"{result['GB']:.2f}",
        )


def fields():
    heading("Many fields", "data", "fields", "adaptive: s, GB", "shrink: s, GB")
    for name, sizes in (("TREFHT", (110, 220, 440)), ("snow", (730, 2400, 7300))):
        for n in sizes:
            results = (
                alone(cases.many_fields, name, n, method) for method in ("adaptive", "shrink")
            )
            row(name, n, *(f"{r['fit']:.1f}, {r['GB']:.2f}" for r in results))


def draws():
    heading("Drawing runs of 110 years", "work", "xtm, s", "beside", "s", "ratio")
    ours = alone(cases.runs)
    times = f"{ours['draw']:.2f}", "numpy's normal numbers", f"{ours['normal']:.2f}"
    row("40 of 8,192 cells", *times, f"{ours['draw'] / ours['normal']:.1f}")
    if python := os.environ.get("XTM_MESMER_PYTHON"):
        ours, theirs = alone(cases.coarse_runs)["draw"], peers.mesmer(python)
        row("100 of 2,048 cells", f"{ours:.2f}", "MESMER", f"{theirs:.2f}", f"{ours / theirs:.2f}")


def stream():
    heading("Streaming global fields", "method", "fields", "file, GB", "peak memory, GB")
    for method, size in (("gaussian", 20_000), ("adaptive", 2_000)):
        with tempfile.TemporaryDirectory() as folder:
            result = alone(cases.stream, Path(folder, "ensemble.nc"), method, size)
        row(method, f"{size:,}", f"{result['size']:.1f}", f"{result['GB']:.2f}")


def floor():
    result = alone(cases.factorizations)
    print(
        f"\nThe global fit: {result['fit']:.1f} s, of which Cholesky {result['cholesky']:.1f} s "
        f"and triangular solves {result['solves']:.1f} s."
    )


def start():
    def seconds(setup, work, **environment):
        code = (
            f"import time; {setup}; t = time.perf_counter(); {work}; print(time.perf_counter() - t)"
        )
        return float(
            subprocess.check_output([sys.executable, "-c", code], env={**os.environ, **environment})
        )

    print(
        "\nimport xtm after xarray: "
        f"{np.median([seconds('import xarray', 'import xtm') for _ in range(5)]):.3f} s."
    )
    with tempfile.TemporaryDirectory() as cache:
        first, later = (
            seconds("from benchmarks import cases", "cases.warm_up()", NUMBA_CACHE_DIR=cache)
            for _ in range(2)
        )
    print(
        f"A tiny first fit, with its imports: {later:.1f} s; {first:.1f} s the one time that numba "
        "compiles."
    )


if __name__ == "__main__":
    run_parts(__doc__, region, gaussian, globe, fields, draws, stream, floor, start)
