"""The examples in the README and the docs run as written."""

import re
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import xtm
from helpers import in_short_pieces, local_cluster, months, real_data, runs

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.relative_to(ROOT).as_posix(): blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))
}


SLOW = "docs/trust.md", "docs/reference.md"
ARCHIVE = "docs/tutorials/archive.md"


def run(page):
    names = {}
    for block in EXAMPLES[page]:
        exec(compile(block, page, "exec"), names)
    assert isinstance(names["model"], names["xtm"].Emulator)
    return names


@pytest.mark.slow
def test_the_tutorial_of_the_archive_runs_on_a_small_one(server, tmp_path, monkeypatch):
    noise = runs(months(8, "1920"), lat=[-60, 0, 60], lon=[0, 90, 180, 270], range_km=6000.0)
    da = (
        (280 + noise)
        .astype("float32")
        .rename(member="member_id")
        .assign_coords(member_id=[1, 2, 101])
    )
    store = server.folder / "atm/monthly/cesmLE-20C-TREFHT.zarr"
    da.to_dataset(name="TREFHT").chunk(member_id=1, time=40).to_zarr(store, zarr_format=2)
    monkeypatch.setenv("XTM_CESM_LE_URL", server.url)
    monkeypatch.chdir(tmp_path)
    with (
        local_cluster() as cluster,
        dask.config.set({"scheduler-address": cluster.scheduler_address}),
        in_short_pieces(),
    ):
        names = run(ARCHIVE)
    assert "288 fields" in repr(names["model"])
    drawn = xr.open_zarr("runs.zarr", consolidated=False)["TREFHT"]
    assert drawn.shape == (1000, *da.shape[1:])
    np.testing.assert_array_equal(drawn[:2], names["model"].sample(2, rng=0))


def test_every_public_name_has_an_example(model, fields):
    page = (ROOT / "docs/reference.md").read_text("utf-8")
    code = "".join(re.findall(r"^```py\w*\n(.*?)^```", page, re.M | re.S))
    holders = model, model.plot, model.condition(fields[0]), fields.tm
    names = {*xtm.__all__, *xtm.datasets.__all__}
    names |= {name for each in holders for name in dir(each) if not name.startswith("_")}
    assert {name for name in names if not re.search(rf"\.{name}\b", code)} == set()


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * ("tutorials" in page or page in SLOW))
        for page in EXAMPLES
        if page != ARCHIVE
    ],
)
def test_examples_run_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.setenv("XTM_DATA_DIR", str(real_data() / "registry"))
    for file in (real_data() / "files").iterdir():
        (tmp_path / file.name).symlink_to(file.resolve())
    monkeypatch.chdir(tmp_path)
    run(page)
