import json

import numpy as np
import pytest
import xarray as xr

import xtm
from helpers import METHODS, fit, rain
from xtm.system import netcdf

LABELS = {
    "when": np.datetime64("2001-02-03T04:05:06.000000007"),
    "day": xr.date_range("0001-02-30", periods=1, calendar="360_day")[0],
    "lead": np.timedelta64(6, "h"),
    "kind": np.bytes_(b"sea_ice"),
    "flag": True,
    "row/name": ("lat", list("aéb/cd")),
}


@pytest.mark.filterwarnings("ignore:Samples of this model")
@pytest.mark.parametrize(
    "options", [*({"method": m} for m in METHODS), {"bounds": (0, None)}], ids=str
)
def test_a_loaded_model_does_all_that_the_original_did(fields, options, tmp_path):
    da = rain() if "bounds" in options else fields
    da = da.assign_coords(LABELS).assign_attrs(
        levels=np.float32([1, 2]), n=3, tags=["a", "b"], odd=None
    )
    model = fit(da, **options)
    model.save(tmp_path / "first.nc")
    xtm.load(tmp_path / "first.nc").save(tmp_path / "second.nc")
    loaded = xtm.load(tmp_path / "second.nc")
    assert (repr(loaded), loaded.parameters) == (repr(model), model.parameters)
    assert loaded.log_marginal_likelihood == model.log_marginal_likelihood
    uses = [
        lambda m: m.sample(3, rng=0),
        lambda m: m.condition(da[0, :2]).sample(3, rng=0),
        lambda m: m.log_prob(da + 1e-9),
        lambda m: m.from_normal(m.to_normal(da + 1e-9)),
    ]
    for use in uses:
        xr.testing.assert_identical(use(loaded), use(model))


@pytest.fixture
def saved(model, tmp_path):
    model.save(tmp_path / "model.nc")
    return tmp_path / "model.nc"


def described(file, **changes):
    return file.assign_attrs(description=json.dumps(json.loads(file.description) | changes))


def with_map(file, **changes):
    *first, last = json.loads(file.description)["layers"]
    return described(file, layers=[*first, last | {"settings": last["settings"] | changes}])


DAMAGE = {
    "version 99, newer.*Upgrade": lambda f: f.assign_attrs(format_version=99),
    "not an xtm model": lambda f: f.drop_attrs(),
    "'order' does not list each cell": lambda f: f.assign(layer2_order=f["layer2_order"] * 0),
    "'neighbors' names cells": lambda f: f.assign(layer2_neighbors=f["layer2_neighbors"] + 1000),
    "'cell_of_grid' does not index": lambda f: f.assign(cell_of_grid=f["cell_of_grid"] + 1),
    "'anomalies' is missing": lambda f: f.drop_vars("layer2_anomalies"),
    "'mean' does not have the dim": lambda f: f.assign(layer0_mean=(("a", "b"), np.ones((1, 3)))),
    "'log_sd' holds NaN": lambda f: f.assign(layer0_log_sd=f["layer0_log_sd"] * np.nan),
    "sizes do not match": lambda f: described(f, sizes=[["lat", 6], ["lon", 8]]),
    "method='__import__' is unknown": lambda f: with_map(f, method="__import__"),
    "parameters are missing": lambda f: with_map(f, parameters={}),
    "'centered' is invalid": lambda f: with_map(f, centered="no"),
    "cannot have the parts": lambda f: with_map(f, parts=["base"]),
    "layer 'os' .* Upgrade": lambda f: described(f, layers=[{"kind": "os", "settings": {}}]),
    "last layer is not": lambda f: described(f, layers=[]),
    "changed since it was saved": lambda f: f.assign(layer0_mean=f["layer0_mean"] + 1),
    "damaged xtm model": lambda f: f.assign_attrs(description="{"),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_file_that_does_not_add_up(saved, message):
    DAMAGE[message](xr.load_dataset(saved)).to_netcdf(damaged := saved.with_name("damaged.nc"))
    with pytest.raises(ValueError, match=message):
        xtm.load(damaged)


@pytest.mark.parametrize("share", [0, 0.1, 0.99])
def test_a_truncated_file(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        xtm.load(saved)


def test_a_flipped_bit(saved):
    content = bytearray(saved.read_bytes())
    content[content.index(xr.load_dataset(saved)["layer2_anomalies"].values.tobytes()[:32])] ^= 1
    saved.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        xtm.load(saved)


@pytest.mark.parametrize("fault", [OSError, KeyboardInterrupt])
def test_a_failed_save_leaves_the_old_file(model, saved, fault, monkeypatch):
    def fail_midway(_, path, *__):
        path.write_bytes(b"half")
        raise fault

    before = saved.read_bytes()
    monkeypatch.setattr(netcdf, "write", fail_midway)
    with pytest.raises(fault):
        model.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_paths_that_are_not_there(model, tmp_path):
    with pytest.raises(FileNotFoundError, match="no file at"):
        xtm.load(tmp_path / "absent.nc")
    with pytest.raises(FileNotFoundError, match="create it first"):
        model.save(tmp_path / "absent" / "model.nc")
