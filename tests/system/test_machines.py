"""Threads, forks, limits and permissions, as batch jobs and shared installations have them."""

import importlib
import io
import os
import shutil
import stat
import subprocess
import sys
from contextlib import contextmanager, nullcontext
from pathlib import Path

import dask.array
import numpy as np
import pytest
import torch
import xarray as xr

import xtm
from helpers import fit, gaussian_fields, on_levels, quick_fit, rain
from xtm.system import compiled, memory, threads
from xtm.system.files import replacing
from xtm.tables.disk import OnDisk
from xtm.tables.sources import long_table

PRELUDE = """
import numpy as np, xtm
da = xtm.datasets.skewed_ensemble(6, shape=(30, 30), rng=0)
"""
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def python(code, folder, **environment):
    """In a new process, since these faults hang or crash it."""
    options = {"capture_output": True, "text": True, "timeout": 150, "cwd": folder}
    done = subprocess.run(
        [sys.executable, "-c", PRELUDE + code], env={**os.environ, **environment}, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.slow
def test_saving_and_loading_from_threads(model, tmp_path):
    model.save(tmp_path / "model.nc")
    code = """
from concurrent.futures import ThreadPoolExecutor
def again(k):
    xtm.load("model.nc").save(f"{k % 5}.nc")
    return xtm.load(f"{k % 5}.nc").log_marginal_likelihood
print(*set(ThreadPoolExecutor(8).map(again, range(32))))
"""
    assert float(python(code, tmp_path)) == model.log_marginal_likelihood


@pytest.mark.slow
@linux
def test_a_forked_pool_after_a_fit(tmp_path):
    code = """
import multiprocessing, torch
model = da.tm.fit(method="shrink")
def work(seed):
    refitted = da.tm.fit(method="gaussian")
    return model.sample(1, rng=seed).values
with multiprocessing.get_context("fork").Pool(1) as pool:
    (drawn,) = pool.map_async(work, [1]).get(60)
print(np.allclose(drawn, model.sample(1, rng=1)), torch.get_num_threads())
"""
    # A dask cluster in an earlier test leaves MKL's at 1.
    threads = {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
    assert python(code, tmp_path, **threads) == f"True {min(2, os.cpu_count())}"


@linux
def test_a_fork_while_another_thread_saves(model, tmp_path):
    model.save(tmp_path / "model.nc")
    code = """
import multiprocessing, threading
model, done = xtm.load("model.nc"), threading.Event()
def keep_saving():
    while not done.is_set():
        model.save("busy.nc")
(thread := threading.Thread(target=keep_saving, daemon=True)).start()
for _ in range(6):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply_async(xtm.load, ["model.nc"]).get(30).parameters == model.parameters)
done.set()
thread.join()
"""
    assert python(code, tmp_path).split() == ["True"] * 6


def test_an_installation_that_cannot_be_written_to(tmp_path):
    """A file stands where each cache folder would go, which stops root too."""
    copy = tmp_path / "xtm"
    shutil.copytree(Path(xtm.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for package in copy.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(copy / "version.py"))
    code = "print(xtm.__file__, int(da.tm.ordering().max()))"
    assert python(code, tmp_path, **nowhere) == f"{copy / '__init__.py'} 899"


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_fitting_and_conditioning_where_torch_keeps_no_gradients(mode):
    da, options = rain(10), {"bounds": (0, None), "neighbors": 11 + (mode is torch.no_grad)}
    with mode():
        inside = fit(da, **options)
        given = inside.condition(da[0, :3]).sample(2, rng=0)
    outside = fit(da, **options)
    assert inside.parameters == outside.parameters
    np.testing.assert_array_equal(given, outside.condition(da[0, :3]).sample(2, rng=0))


@linux
@pytest.mark.parametrize(("kind", "used", "flag"), [("AS", "vms", "-v"), ("DATA", "data", "-d")])
def test_a_limit_set_by_ulimit(kind, used, flag):
    import resource

    import psutil

    limit = getattr(resource, f"RLIMIT_{kind}")
    before = resource.getrlimit(limit)
    resource.setrlimit(limit, (getattr(psutil.Process().memory_info(), used) + 10**9, before[1]))
    try:
        memory.require_memory(0.5e9, "This", "")
        with pytest.raises(MemoryError, match=f"ulimit {flag} leaves (1.0|0.99)"):
            memory.require_memory(1.5e9, "This", "")
    finally:
        resource.setrlimit(limit, before)


CGROUPS = {
    "version 2": ("0::/slurm/job/step", "/", "cgroup2 cgroup2 rw", "slurm/job/memory.max"),
    "version 1": (
        "5:cpu:/other\n4:memory:/slurm/job/step",
        "/",
        "cgroup cgroup rw,memory",
        "slurm/job/memory.limit_in_bytes",
    ),
    "a container": ("0::/pods/a/inner", "/pods/a", "cgroup2 cgroup2 rw", "inner/memory.max"),
}


@pytest.mark.parametrize("layout", CGROUPS)
def test_a_limit_on_any_enclosing_cgroup(layout, model, tmp_path, monkeypatch):
    groups, root, source, limit = CGROUPS[layout]
    limit = tmp_path / "mount" / limit
    (limit.parent / "step").mkdir(parents=True)
    (limit.parent / "step" / limit.name).write_text("max\n")
    limit.write_text("200000000\n")
    (tmp_path / "cgroup").write_text(groups)
    (tmp_path / "mountinfo").write_text(f"30 1 0:26 {root} {tmp_path}/mount rw shared:4 - {source}")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    with pytest.raises(MemoryError, match=r"0.336 GB.*cgroup\) is 0.200 GB"):
        model.sample(10**6)


def another_group():
    others = [4321] if os.geteuid() == 0 else [g for g in os.getgroups() if g != os.getegid()]
    return others[0] if others else os.getegid()


@pytest.mark.parametrize("inner", [".", "sub/chunk"], ids=["file", "folder"])
def test_a_replaced_output_keeps_its_mode_and_group(inner, tmp_path):
    def write(path, text):
        (path / inner).parent.mkdir(parents=True, exist_ok=True)
        (path / inner).write_text(text)

    def access():
        return [(p.stat().st_mode, p.stat().st_gid) for p in (target, *sorted(target.rglob("*")))]

    write(target := tmp_path / "out", "old")
    for path in (target, *target.rglob("*")):
        os.chown(path, -1, another_group())
        path.chmod(0o2770 if path.is_dir() else 0o660)
    before = access()
    with replacing(target) as draft:
        write(draft, "new")
    assert ((target / inner).read_text(), access()) == ("new", before)


def test_a_pipe_is_not_replaced(model, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(ValueError, match="is a pipe.*name of a file"):
        model.save(pipe)
    assert stat.S_ISFIFO(pipe.stat().st_mode)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def progress_in(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    gaussian_fields().tm.fit()
    return stream.getvalue()


def test_blas_gets_its_threads_back_after_fits_that_overlap_or_fail():
    blas = threads.own_pools()
    if not blas.info():
        pytest.skip("numpy has another BLAS")

    def counts():
        return {x["num_threads"] for x in blas.info()}

    with blas.limit(limits=2):
        first, second = threads.serial_blas(), threads.serial_blas()
        for each in (first, second):
            each.__enter__()
        assert counts() == {1}
        for each in (first, second):
            each.__exit__(None, None, None)
        with pytest.raises(ValueError, match="constant|same"):
            fit(0 * gaussian_fields(3))
        assert counts() == {2}


def test_progress_names_its_stage_and_has_a_total(monkeypatch):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    lines = progress_in(Terminal(), monkeypatch).split("\r")
    assert any("spatial covariance" in line and "stage 3 of 8" in line for line in lines)
    assert any("stage 8 of 8" in line for line in lines)
    assert not progress_in(io.StringIO(), monkeypatch)
    monkeypatch.setenv("TQDM_DISABLE", "1")
    assert not progress_in(Terminal(), monkeypatch)


@pytest.fixture
def small_files():
    """As a full quota does, this lets no file grow beyond the size that is given."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)

    @contextmanager
    def limited(size):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limited


def test_a_full_disk_is_named_and_the_old_file_stays(model, small_files, tmp_path):
    (path := tmp_path / "model.nc").write_text("old")
    message = "model.nc could not be written.*may be full.*old file is unchanged"
    with pytest.raises(OSError, match=message), small_files(5000):
        model.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    with pytest.raises(OSError, match="working copies.*TMPDIR"), small_files(5000):
        OnDisk((100, 100), "f8")


def test_the_cache_of_compiled_code_is_never_stale(small_files, tmp_path, monkeypatch):
    """Not after a change to another file, nor after a full quota has cut a write short."""
    monkeypatch.setattr(compiled, "_ROOT", tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "xtm_outer.py").write_text(
        "from xtm_inner import FACTOR\nfrom xtm.system.compiled import compiled\n"
        "@compiled()\ndef scaled(x):\n    return FACTOR * x\n"
    )

    def in_a_new_process(factor, size=10**9):
        (tmp_path / "xtm_inner.py").write_text(f"FACTOR = {factor}")
        for cached in (compiled._digest, compiled._imported, compiled._warn_once):
            cached.cache_clear()
        for name in ("xtm_inner", "xtm_outer"):
            sys.modules.pop(name, None)
        scaled = importlib.import_module("xtm_outer").scaled
        with small_files(size):
            return scaled(1), sum(scaled.stats.cache_hits.values())

    assert [*map(in_a_new_process, (2, 2, 3))] == [(2, 0), (2, 1), (3, 0)]
    with pytest.warns(UserWarning, match="cannot be cached.*NUMBA_CACHE_DIR"):
        assert in_a_new_process(4, size=3000) == (4, 0)
    assert in_a_new_process(4) == (4, 0)


@pytest.mark.parametrize("kind", ["tmpfs", "ext4"])
def test_working_copies_in_memory_count_as_memory(kind, tmp_path, monkeypatch):
    mounts = f"1 0 8:1 / / rw - ext4 sda rw\n2 1 0:5 / {tmp_path.resolve()} rw - {kind} x rw"
    (tmp_path / "mountinfo").write_text(mounts)
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "memory_limit", lambda _: (10**6, "this machine has"))
    refused = pytest.raises(MemoryError, match="which lies in memory.*folder on a disk")
    outcome = refused if kind == "tmpfs" else nullcontext()
    with dask.config.set({"temporary-directory": tmp_path / "work"}), outcome:
        assert len(long_table(dask.array.ones((9, 4)), 1, 2, np.dtype(float), None)) == 9


def test_levels_under_the_process_scheduler(monkeypatch):
    monkeypatch.setattr("xtm.tables.sources._SMALL", 0)
    da = on_levels()["t"]
    with dask.config.set(scheduler="processes"):
        lazily = quick_fit(da.chunk(member=4), levels="level")
    assert lazily.parameters == quick_fit(da, levels="level").parameters


def test_absurd_sizes_are_refused_at_once(model, fields):
    for work, message in (
        (lambda: model.evaluate(size=10**9), "at most 100,000 samples"),
        (lambda: model.plot.evaluation(size=10**9), "at most 100,000 samples"),
        (lambda: model.sample(10**12, chunks="auto"), "at most 100,000,000"),
        (lambda: model.fill(fields, 10**12, chunks="auto"), "at most 100,000,000"),
        (lambda: model.sample(10**7, chunks=1), "limit is 2,000,000"),
    ):
        with pytest.raises(ValueError, match=message):
            work()


@pytest.mark.parametrize("fields_in_a_chunk", [1, 100, 300, 700])
def test_automatic_chunks_are_even(fields_in_a_chunk, model, fields, monkeypatch):
    monkeypatch.setattr("xtm.emulator.lazy._CHUNK_BYTES", fields_in_a_chunk * fields[0].nbytes)
    *whole, last = model.sample(2000, chunks="auto").chunks[0]
    assert {*whole} == {max(*whole, last)}


def test_healpix_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "healpix", None)
    crs = xr.Variable((), 0, {"healpix_nside": 1, "healpix_order": "nest"})
    with pytest.raises(ImportError, match=r"xtm\[healpix\]"):
        xr.DataArray(np.eye(12), {"crs": crs}, ("member", "cell")).tm.fit()
