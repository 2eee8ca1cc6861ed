"""Records of several pieces. The pieces are made as short as they can be, 128 fields."""

import tracemalloc
from collections import Counter

import dask.array
import numpy as np
import pytest
import xarray as xr

import xtm
from helpers import (
    EVERYTHING,
    changed,
    changing_runs,
    correlation,
    fit,
    gaussian_fields,
    in_short_pieces,
    kinds,
    months,
    quick_fit,
    runs,
    showers,
    weather_runs,
)
from xtm.cli import main

GRID = {"lat": np.arange(0, 24, 4), "lon": np.arange(0, 24, 4)}


@pytest.fixture(scope="module")
def record():
    noise = runs(months(25), **GRID)
    season = np.cos(2 * np.pi * noise["time"].dt.month / 12)
    return (280 + noise * (1 + season / 3) + 5 * season).astype("float32").rename("tas")


@pytest.fixture(scope="module")
def eager(record):
    with in_short_pieces():
        return fit(record, time="time")


def assert_same(model, other):
    xr.testing.assert_identical(model.sample(1, rng=0), other.sample(1, rng=0))


@pytest.mark.parametrize("chunks", [{"member": 1, "time": 77}, {"lat": 4, "lon": 1}])
def test_any_chunks_give_the_eager_fit_and_each_is_read_once(record, eager, chunks):
    lazy, reads = record.chunk(chunks), Counter()

    def read(block, block_id=None):
        reads[block_id] += 1
        return block

    lazy.data = lazy.data.map_blocks(read, meta=lazy.data._meta)
    with in_short_pieces():
        assert_same(fit(lazy, time="time"), eager)
    assert [*reads.values()] == [1] * lazy.data.npartitions


def test_a_file_is_read_in_chunks_and_so_are_several_on_the_command_line(
    record, eager, tmp_path, monkeypatch
):
    monkeypatch.setattr("xtm.labels.values._CHUNK_BYTES", record.nbytes // 20)
    record.to_netcdf(tmp_path / "all.nc")
    for k, run in enumerate(record):
        run.to_netcdf(tmp_path / f"run{k}.nc")
    wrapper, sizes = xr.backends.netCDF4_.NetCDF4ArrayWrapper, []
    read = wrapper._getitem
    monkeypatch.setattr(wrapper, "_getitem", lambda *key: sizes.append((x := read(*key)).size) or x)
    paths, saved = [str(path) for path in sorted(tmp_path.glob("run*.nc"))], tmp_path / "model.nc"
    with in_short_pieces(), xr.open_dataarray(tmp_path / "all.nc") as opened:
        from_file = fit(opened, time="time")
        assert main(["fit", *paths, "--time", "time", "--quiet", "-o", str(saved)]) == 0
    assert max(sizes) < record.size / 10
    for model in (from_file, xtm.load(saved)):
        np.testing.assert_array_equal(model.sample(1, rng=0), eager.sample(1, rng=0))


def test_memory_does_not_grow_with_the_record(monkeypatch):
    monkeypatch.setattr("xtm.tables.table._THINNED", 2**15)
    monkeypatch.setattr("xtm.model.kept_fields._VALUES", 1)
    coords, peaks = {"lat": np.arange(30), "lon": np.arange(40)}, []
    for fields in (384, 384, 3840):
        values = dask.array.random.default_rng(0).normal(size=(fields, 30, 40), chunks=(64, -1, -1))
        with in_short_pieces(), dask.config.set(scheduler="synchronous"):
            tracemalloc.start()
            quick_fit(xr.DataArray(values, coords, ("member", *coords)))
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[2] - peaks[1] < values.nbytes / 8


def test_every_field_counts():
    da = gaussian_fields(700, **GRID)
    with in_short_pieces():
        climatology, *_, fitted = fit(da)._model.layers
        shares = [
            fit(
                changed(da, (row, 2, 2), 4.0), standardize=False, method="gaussian"
            ).log_marginal_likelihood
            for row in (0, 333, 699)
        ]
        plain = fit(da, standardize=False, method="gaussian").log_marginal_likelihood
    np.testing.assert_allclose(climatology.mean[0], da.mean("member").values.ravel(), atol=1e-12)
    assert fitted.fields == 700
    assert max(shares) < plain - 10


def test_slopes_come_from_all_fields_not_from_the_sample():
    """Cells follow their neighbours in ways of their own, which 96 fields hardly show."""
    da, generator = gaussian_fields(3300, **GRID), np.random.default_rng(0)
    da = da + generator.normal(0, 0.3, da.shape[1:]) * da.roll(lon=1)
    whole, few = (fit(da[:count]).log_prob(da[3000:]).mean() for count in (3000, 96))
    with in_short_pieces():
        assert whole - fit(da[:3000]).log_prob(da[3000:]).mean() < 0.15 * (whole - few)


@pytest.mark.parametrize("options", [{"method": "shrink"}, {"parameters": EVERYTHING}])
def test_a_kernel_learns_from_all_pieces_and_survives_saving(options, tmp_path):
    da = gaussian_fields(500, lat=[0, 4, 8], lon=[0, 4, 8, 12])
    whole = fit(da[:400], **options)
    with in_short_pieces():
        model = fit(da[:400], **options)
    assert model.log_marginal_likelihood == pytest.approx(whole.log_marginal_likelihood, rel=0.03)
    assert model.log_prob(da[400:]).mean() > whole.log_prob(da[400:]).mean() - 0.3
    model.save(tmp_path / "model.nc")
    assert_same(xtm.load(tmp_path / "model.nc"), model)


def test_runs_get_the_layers_and_the_score_that_they_would_in_one_piece():
    da, forcing = changing_runs()
    whole = fit(da, time="time", forcing=forcing)
    with in_short_pieces():
        model = fit(da, time="time", forcing=forcing)
    assert kinds(model) == kinds(whole)
    new = whole.sample(2, rng=0)
    assert (whole.log_prob(new) - model.log_prob(new)).sum() / new.size < 0.02


def test_rain_keeps_its_dry_share_and_its_means():
    real = showers(4000, lat=[-8, 0, 8], lon=[170, 180, 190])
    with in_short_pieces():
        drawn = fit(real.chunk(member=100), bounds=(0, None)).sample(20_000, rng=0)
    np.testing.assert_allclose(
        (drawn == 0).mean("realization"), (real == 0).mean("member"), atol=0.04
    )
    np.testing.assert_allclose(drawn.mean("realization"), real.mean("member"), rtol=0.15)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_persistent_rain_gets_no_bias_and_no_memory_from_its_pieces(seed):
    days = xr.date_range("2001", periods=1500)
    real, truth = (
        (runs(days, members=n, lag_one=0.8, seed=s, lat=[0, 2, 4], lon=[0, 2, 4]) - 0.6).clip(min=0)
        ** 1.5
        for n, s in ((1, seed), (60, 9))
    )
    real = real[0]
    with in_short_pieces():
        drawn = fit(real, time="time", bounds=(0, None)).sample(60, rng=0)
    # One record's 15 blocks would give their sd only to a fifth.
    found, expected = (
        (x.mean(["lat", "lon"]).coarsen(time=100).mean() / x.mean()).var(x.dims[0]).mean() ** 0.5
        for x in (drawn, truth)
    )
    assert drawn.mean() / real.mean() == pytest.approx(1, abs=0.05)
    assert found / expected == pytest.approx(1, abs=0.25)


def test_variables_stay_linked_and_what_is_constant_is_carried():
    real = weather_runs(np.arange(200), members=3)
    first, second = real
    real["height"] = 0 * real[first] + real["lat"]
    with in_short_pieces():
        drawn = fit(real.chunk(time=50), time="time").sample(10, rng=0)
    found, expected = (correlation(x[first], x[second]) for x in (drawn, real))
    assert found == pytest.approx(expected, abs=0.06)
    np.testing.assert_array_equal(drawn["height"].isel(lon=0).values.ravel()[:3], real["lat"][:3])


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (np.nan, {}, "1 cell of 36 missing.*2 fields: member=0.*member=2"),
        (np.inf, {}, "2 infinite values"),
        (-9999, {}, "-9999.*fill value, 2 times"),
        (0, {"bounds": (1, None)}, "2 values outside bounds"),
    ],
)
def test_faults_are_counted_over_all_pieces(record, value, options, message):
    da = changed(record, ([0, 2], 140, 1, 1), value)
    with in_short_pieces(), pytest.raises(ValueError, match=message):
        fit(da.chunk(time=100), time="time", **options)


def test_a_run_given_twice_is_found_across_pieces(record):
    with in_short_pieces(), pytest.raises(ValueError, match="300 fields identical"):
        fit(record.isel(member=[0, 1, 0]), time="time")


def test_times_in_any_order_and_runs_of_unequal_length(record):
    padded = changed(record, (1, slice(250, None)), np.nan)
    with in_short_pieces():
        backward = quick_fit(padded.isel(time=slice(None, None, -1)).chunk(time=64), time="time")
        assert_same(backward, quick_fit(padded, time="time"))
    assert "850 fields" in repr(backward)


def test_gaps_are_filled_in_a_long_record(record):
    with in_short_pieces():
        model = quick_fit(
            changed(record[0], (slice(5), 0, 0), np.nan).chunk(), time="time", missing="fill"
        )
    assert "were missing" in repr(model)


def test_the_file_holds_a_bounded_sample_and_does_all_that_the_model_does(
    record, tmp_path, monkeypatch
):
    monkeypatch.setattr("xtm.model.kept_fields._VALUES", 1)
    monkeypatch.setattr("xtm.transport.training.record._KEPT_VALUES", 1)
    with in_short_pieces():
        model = fit(record, time="time")
    model.save(tmp_path / "model.nc")
    shapes = [variable.shape for variable in xr.load_dataset(tmp_path / "model.nc").values()]
    assert max(shape[0] for shape in shapes if shape[1:] == (36,)) == 100
    assert_same(loaded := xtm.load(tmp_path / "model.nc"), model)
    assert repr(loaded) == repr(model)
    assert "900 fields" in repr(loaded)
    assert "(100 of 900" in loaded.evaluate(size=20).attrs["verdict"]
    assert "training fields (80 of 900" in loaded.evaluate(record[1, 200:280], size=20).verdict
    kept = loaded._model.examples
    fifth_of_the_record = (300 * kept.run + kept.step) // 180
    assert np.bincount(fifth_of_the_record).tolist() == [20] * 5
    one = record[0, :1].where(record["lat"] + record["lon"] == 0)
    ratio = loaded.condition(one).log_prob(record[0, :1]) - loaded.log_prob(record[0, :1])
    assert 0 < ratio < 4  # the density of that one cell
    given = loaded.condition(record[0, :2, :2])
    assert np.isfinite(given.log_prob(record[1, :2]))
    np.testing.assert_array_equal(
        given.sample(1, rng=0, time=record["time"][:2])[0, :, :2], record[0, :2, :2]
    )


def test_a_plume_puts_a_few_short_stretches_side_by_side(record, eager):
    sparse, gapped = (
        eager.plot.plume(record[0, np.r_[:length, 240 : 240 + length]], size=20).axes[0]
        for length in (12, 60)
    )
    assert [label.get_text() for label in sparse.get_xticklabels()] == ["2000", "2020"]
    assert np.ptp(sparse.get_xlim()) == 24
    assert gapped.get_xlabel() == "year"


@pytest.mark.slow
def test_a_map_given_some_cells_keeps_what_all_fields_taught_it(monkeypatch):
    monkeypatch.setattr("xtm.transport.training.record._KEPT_VALUES", 1)
    da, generator = gaussian_fields(1020, **GRID), np.random.default_rng(0)
    da = da + generator.normal(0, 0.5, da.shape[1:]) * da.roll(lon=1)
    whole = fit(da[:1000])
    with in_short_pieces():
        model = fit(da[:1000])
        # From the 16 fields that are kept, the losses would be 5 and 3.
        for seen, loss in ((da["lat"] + da["lon"] == 0, 0.3), (da["lat"] < 10, 1.5)):
            found, expected = (
                np.mean([x.condition(field.where(seen)).log_prob(field) for field in da[1000:]])
                for x in (model, whole)
            )
            assert found > expected - loss


def test_levels_that_share_a_chunk_are_read_once(monkeypatch):
    monkeypatch.setattr("xtm.tables.sources._SMALL", 0)
    levels = [gaussian_fields(200, seed=k, lat=[0, 5], lon=[0, 5]) for k in range(3)]
    da, reads = xr.concat(levels, "level").assign_coords(level=[850, 500, 200]), Counter()

    def read(block, block_id=None):
        reads[block_id] += 1
        return block

    lazy = da.chunk(member=50)
    lazy.data = lazy.data.map_blocks(read, meta=lazy.data._meta)
    with in_short_pieces():
        assert_same(quick_fit(lazy, levels="level"), quick_fit(da, levels="level"))
    assert [*reads.values()] == [1] * 4
