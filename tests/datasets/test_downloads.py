import hashlib
import os

import numpy as np
import pytest
import xarray as xr

import xtm
from xtm.datasets import remote
from xtm.datasets.cache import fetch


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XTM_DATA_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def registry(server, tmp_path):
    (server.folder / "a.nc").write_bytes(b"fields")
    path = tmp_path / "registry.txt"
    path.write_text(f"a.nc sha256:{hashlib.sha256(b'fields').hexdigest()} {server.url}/a.nc\n")
    return path


def test_a_file_is_fetched_once(server, registry, cache):
    assert fetch("a.nc", registry) == fetch("a.nc", registry) == cache / "a.nc"
    assert (cache / "a.nc").read_bytes() == b"fields"
    assert server.requested == ["/a.nc"]


def test_a_wrong_hash_is_discarded(server, registry, cache):
    (server.folder / "a.nc").write_bytes(b"other")
    with pytest.raises(OSError, match="expected hash"):
        fetch("a.nc", registry)
    assert not list(cache.iterdir())


def test_no_connection_says_which_file_to_put_where(server, registry, cache):
    server.shutdown()
    server.server_close()
    with pytest.raises(OSError, match=f"{server.url}/a.nc by hand and put it at {cache}/a.nc"):
        fetch("a.nc", registry)


def test_lr900_has_its_covariance():
    fields = xtm.datasets.lr900(2000, rng=0)
    assert float(fields.var()) == pytest.approx(1, abs=0.05)
    assert float((fields * fields.shift(x=9)).mean()) == pytest.approx(
        np.exp(-9 / 29 / 0.3), abs=0.04
    )


@pytest.fixture
def stored(server, cache, monkeypatch):
    """A small archive with the real one's layout."""
    coords = {
        "member_id": [1, 2, 101],
        "time": xr.date_range("1920-01-01T12", periods=40, calendar="noleap"),
        "lat": np.linspace(-90, 90, 7),
        "lon": np.arange(0.0, 360, 30),
    }
    da = xr.DataArray(
        np.random.default_rng(0).random((3, 40, 7, 12), "float32"), coords, attrs={"units": "m/s"}
    )
    for name in ("daily/cesmLE-20C-PRECT", "monthly/cesmLE-20C-PRECC", "monthly/cesmLE-20C-PRECL"):
        variable = name[-5:]
        options = {
            "zarr_format": 2,
            "consolidated": True,
            "encoding": {variable: {"chunks": (1, 16, 7, 12)}},
        }
        da.to_dataset(name=variable).to_zarr(server.folder / f"atm/{name}.zarr", **options)
    monkeypatch.setenv("XTM_CESM_LE_URL", server.url)
    monkeypatch.setattr(remote, "RETRY_WAITS", (0, 0))
    return da


def test_a_subset_reads_only_its_chunks_and_is_cached(stored, server, capsys):
    choice = {
        "time": slice("1920-01-15", "1920-01-20"),
        "lat": slice(60, 0),
        "lon": slice(-60, 30),
        "members": [2, 101],
    }
    subset = xtm.datasets.cesm_le("PRECT", **choice)
    assert list(subset["lon"]) == [-60, -30, 0, 30]
    np.testing.assert_array_equal(subset, stored[1:, 14:20, 3:6, [10, 11, 0, 1]])
    assert (subset.units, subset["time"].dt.calendar) == ("m/s", "noleap")
    assert "up to 21.5kB" in capsys.readouterr().err
    assert sum("/PRECT/" in path for path in server.requested) == 4
    server.requested.clear()
    xr.testing.assert_identical(xtm.datasets.cesm_le("PRECT", **choice), subset)
    assert not server.requested


def test_monthly_precipitation_is_a_sum(stored):
    np.testing.assert_array_equal(
        xtm.datasets.cesm_le("PRECT", frequency="monthly", members=1), 2 * stored[:1]
    )


def test_a_failed_chunk_is_tried_again(stored, server):
    server.fault = lambda path: (
        503 if "/PRECT/" in path and server.requested.count(path) == 1 else None
    )
    np.testing.assert_array_equal(xtm.datasets.cesm_le("PRECT"), stored)


@pytest.mark.parametrize("status", [404, 500])
def test_a_lost_chunk_leaves_no_cache(stored, server, cache, status):
    server.fault = lambda path: status if path.endswith("/PRECT/1.1.0.0") else None
    with pytest.raises(OSError, match="3 tries"):
        xtm.datasets.cesm_le("PRECT")
    assert not list(cache.iterdir())


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"members": [3]}, r"no member_id 3.*\[1, 2, 101\]"),
        ({"time": "1850"}, "no time '1850'.*1920-01-01"),
        ({"lat": slice(1, 2)}, "selects nothing"),
        ({"experiment": "RCP85"}, "archive has no"),
        ({"frequency": "hourly"}, "daily"),
    ],
)
def test_a_choice_that_is_not_there(stored, choice, message):
    with pytest.raises(ValueError, match=message):
        xtm.datasets.cesm_le("PRECT", **choice)


def store(server, da, name, chunks):
    options = {"zarr_format": 2, "consolidated": True, "encoding": {name: {"chunks": chunks}}}
    path = server.folder / f"atm/daily/cesmLE-20C-{name}.zarr"
    da.to_dataset(name=name).to_zarr(path, **options)
    return path


@pytest.mark.parametrize("lost", ["T/0.0.1.0", "lat/0"])
def test_an_absent_chunk_is_never_taken_for_data(stored, server, cache, lost):
    (store(server, stored, "T", (1, 16, 4, 12)) / lost).unlink()
    with pytest.raises(OSError, match=f"no chunk {lost}"):
        xtm.datasets.cesm_le("T")
    assert not list(cache.iterdir())


def test_values_that_are_really_nan_are_data(stored, server):
    store(server, stored.where(stored["lat"] > 0), "SST", (1, 16, 7, 12))
    assert xtm.datasets.cesm_le("SST", lat=-60, members=1).isnull().all()
    assert sum("/SST/" in path for path in server.requested) == 3


@pytest.mark.parametrize("refused", [".zmetadata", "/PRECT/0.0.0.0"])
def test_a_refusal_is_named_and_not_tried_again(stored, server, refused):
    server.fault = lambda path: 403 if path.endswith(refused) else None
    with pytest.raises(PermissionError, match="HTTP 403.*check the variable.*proxy"):
        xtm.datasets.cesm_le("PRECT")
    assert sum(path.endswith(refused) for path in server.requested) == 1


def test_levels(stored, server):
    levels = xr.DataArray([200.0, 524.7, 859.5], dims="lev")
    da = (stored + levels).assign_coords(lev=levels).transpose("member_id", "time", "lev", ...)
    store(server, da, "T", (1, 40, 1, 7, 12))
    one = xtm.datasets.cesm_le("T", lev=500, members=1)
    assert sum("/T/" in path for path in server.requested) == 1
    assert one["lev"] == 524.7
    np.testing.assert_array_equal(one, da[:1, :, 1])
    assert list(xtm.datasets.cesm_le("T", lev=slice(500, None))["lev"]) == [524.7, 859.5]
    with pytest.raises(ValueError, match="no level 50000.*200.0 to 859.5"):
        xtm.datasets.cesm_le("T", lev=50000)
    with pytest.raises(ValueError, match="has no levels"):
        xtm.datasets.cesm_le("PRECT", lev=500)


def test_a_proxys_fault_is_not_blamed_on_the_hash(server, registry, cache, monkeypatch):
    (server.folder / "a.nc").write_text("<!DOCTYPE html><p>Please log in")
    with pytest.raises(OSError, match="web page came instead") as portal:
        fetch("a.nc", registry)
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("http_proxy", "http://")
    with pytest.raises(OSError, match="proxy") as malformed:
        fetch("a.nc", registry)
    assert "hash" not in f"{portal.value} {malformed.value}".replace(str(cache), "")
    assert not list(cache.iterdir())


def test_a_group_can_share_the_cache(stored, registry, cache):
    before = os.umask(0o007)
    try:
        fetch("a.nc", registry)
        xtm.datasets.cesm_le("PRECT", members=1)
    finally:
        os.umask(before)
    assert [path.stat().st_mode & 0o777 for path in cache.iterdir()] == [0o660, 0o660]


def test_a_lazy_subset_waits_and_takes_no_absent_chunk_for_data(server, stored, cache):
    choice = {"members": [1, 101], "time": slice("1920-01-10", None), "lon": slice(-70, 40)}
    lazy = xtm.datasets.cesm_le("PRECT", lazy=True, **choice)
    assert lazy.chunks[:2] == ((1, 1), (7, 16, 8))
    assert not [path for path in server.requested if "/PRECT/" in path and path[-1].isdigit()]
    assert not cache.exists()
    xr.testing.assert_identical(lazy.compute(), xtm.datasets.cesm_le("PRECT", **choice))
    (server.folder / "atm/daily/cesmLE-20C-PRECT.zarr/PRECT/2.1.0.0").unlink()
    with pytest.raises(OSError, match="no chunk"):
        lazy.compute()
