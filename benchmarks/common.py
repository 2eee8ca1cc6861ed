"""Data, protocols and reporting that the benchmarks share."""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xtm

FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def paths(pattern):
    """Files in the folder `files` under XTM_TEST_DATA; docs/contributing.md lists them."""
    found = sorted(Path(os.environ.get("XTM_TEST_DATA", ""), "files").glob(pattern))
    if not found:
        raise SystemExit(f"No file {pattern} in $XTM_TEST_DATA/files; see docs/contributing.md.")
    return found


def opened(pattern, variable):
    return xr.load_dataset(paths(pattern)[0])[variable]


def temperature_members():
    return [xr.load_dataset(path)["TREFHT"] for path in paths("TREFHT.B06.6[6-9].*.nc")]


def standardized_americas():
    """The paper's protocol: standardized in each cell with all 98 fields."""
    da = xtm.datasets.cesm_le_americas()
    return (da - da.mean("replicate")) / da.std("replicate", ddof=1)


def log_rain(da, offset=1e-10):
    return np.log(da.clip(min=0) + offset).drop_attrs(deep=False)


def fit(da, *dim, **options):
    """Quietly. The protocols pool days and take logarithms on purpose, so hints are muted."""
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*Successive|.*One field|.*bounds=|Samples of this model"
        )
        return da.tm.fit(*dim, progress=False, **options)


def timed(work):
    """Seconds taken, and the result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def median_time(work):
    """Seconds, of three tries."""
    return np.median([timed(work)[0] for _ in range(3)])


def coverage(samples, truth, method="linear"):
    """The share of `truth` inside the 5–95% range of `samples`, which lie along the first axis."""
    low, high = np.quantile(samples, [0.05, 0.95], axis=0, method=method)
    return np.mean((truth >= low) & (truth <= high))


def run_parts(description, *parts):
    """Those that the command line names, or all."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=", ".join(by_name))
    for name in parser.parse_args().parts or by_name:
        by_name[name]()


def heading(title, *columns):
    print(f"\n### {title}\n")
    row(*columns)
    print("|" + "---|" * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
