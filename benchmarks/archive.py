"""Fit simulated records that are laid out as CESM-LE is, and stream long runs to disk.

All parts take about half an hour, and 15 GB of the temporary folder.
"""

import tempfile
from contextlib import ExitStack
from pathlib import Path

import xarray as xr
from distributed import Client, LocalCluster

import xtm
from benchmarks.common import fit, heading, row, run_parts, timed
from benchmarks.records import write_runs
from benchmarks.speed import alone

_GLOBE = (192, 288)


def _fit(store, members, workers=0):
    da, saved = xr.open_zarr(store)["TREFHT"][:members], store.with_suffix(".nc")
    with ExitStack() as stack:
        client = None
        if workers:
            options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
            cluster = stack.enter_context(LocalCluster(n_workers=workers, **options))
            client = stack.enter_context(Client(cluster))
        seconds, model = timed(lambda: fit(da, "member_id", time="time", client=client))
        tasks = cluster.scheduler.n_tasks if workers else ""
    model.save(saved)
    sizes = {"data": da.nbytes / 1e9, "file": saved.stat().st_size / da.nbytes}
    return {"fit": seconds, "tasks": tasks, **sizes}


def _table(title, shape, steps, cases):
    heading(
        title, "members", "data, GB", "workers", "fit, s", "peak here, GB", "file ÷ data", "tasks"
    )
    with tempfile.TemporaryDirectory() as folder:
        store = write_runs(Path(folder, "runs.zarr"), max(cases)[0], steps, shape)
        for members, workers in cases:
            found = alone(_fit, store, members, workers)
            figures = f"{found['fit']:.0f}", f"{found['GB']:.2f}", f"{found['file']:.3f}"
            row(members, f"{found['data']:.2f}", workers or "none", *figures, found["tasks"])


def coarse():
    _table("1,200 months of 13,824 cells", (96, 144), 1200, [(4, 0)])


def members():
    _table("1,032 months of 55,296 cells", _GLOBE, 1032, [(5, 0), (10, 0)])


def cluster():
    _table("The same on workers of one thread", _GLOBE, 1032, [(5, 1), (5, 2)])


def _stream(saved, years):
    time = xr.date_range("1920-01-01", periods=365 * years, calendar="noleap")
    lazy = xtm.load(saved).sample(1, rng=0, time=time, chunks={"realization": 1, "time": 120})
    with tempfile.TemporaryDirectory() as folder:
        seconds = timed(lambda: lazy.to_netcdf(Path(folder, "run.nc")))[0]
    return {"write": seconds, "data": lazy.nbytes / 1e9}


def stream():
    heading("One run of daily global fields", "years", "file, GB", "seconds", "peak, GB")
    with tempfile.TemporaryDirectory() as folder:
        alone(_fit, store := write_runs(Path(folder, "days.zarr"), 1, 400, _GLOBE, "D"), 1)
        for years in (10, 30):
            found = alone(_stream, store.with_suffix(".nc"), years)
            row(years, f"{found['data']:.1f}", f"{found['write']:.0f}", f"{found['GB']:.2f}")


if __name__ == "__main__":
    run_parts(__doc__, coarse, members, cluster, stream)
