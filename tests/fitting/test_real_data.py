"""Real files go through everything, and the headline figures hold."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xtm
from helpers import drawn_given, fit, real_file

pytestmark = pytest.mark.filterwarnings(
    "ignore:Successive|One field|.*bounds=|.*given twice|.*were constant"
)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


PLANE = {"xy": ("x", "y")}
FILES = {
    "LR900.nc": ("field", {"replicate": slice(5)}, PLANE),
    "NR900.nc": ("field", {"replicate": slice(5)}, PLANE),
    "canesm2_le_*": ("tasmax", {}, {}),
    "TREFHT.B06.69*": ("TREFHT", {"time": slice(4)}, {}),
    "A1B_*": ("air_temperature", {"time": slice(10)}, {}),
    "zfp1e-7*": ("PRECT", {"time": slice(3), "lat": slice(-30, None)}, {}),
    "tas_Amon_*": ("tas", {"time": slice(4)}, {}),
    "era5_*": ("t2m", {}, {}),
    "small_FC_*": ("tas", {"time": 0}, {}),
    "FOSI.*": ("SST", {}, {}),
    "sic_SImon_*": ("siconc", {"time": slice(3)}, {}),
    "small_rotPole_*": ("pr", {"rlat": slice(50)}, {}),
    "ihesp14.*": ("TS", {"time": slice(2)}, {"lat": "lat", "lon": "lon"}),
    "triangular_grid_*": ("S", {"depth": 0}, {}),
    "sstdata_*": ("sst", {"time": slice(3)}, {"lat": "lat", "lon": "lon"}),
    "eobs_*": ("pr", {"time": slice(0, None, 150)}, {"missing": "drop"}),
    "prsn_day_*": ("prsn", {"time": slice(120)}, {}),
    "ahccd_*": ("pr", {"time": slice(30)}, {"missing": "drop"}),
}
SMALL = {"canesm2_le_*", "eobs_*", "ahccd_*"}


@pytest.mark.parametrize("pattern", [x if x in SMALL else slow(x) for x in FILES])
def test_file_goes_through_everything(pattern, tmp_path):
    name, selection, options = FILES[pattern]
    ds = real_file(pattern, decode_times=name != "S").isel(selection)
    options = {key: ds[value] if key in ("lat", "lon") else value for key, value in options.items()}
    da, model = ds[name], fit(ds[name], **options)
    samples = model.sample(2, rng=0)
    assert np.isfinite(model.log_prob(da)).all()
    assert da.min() < samples.mean() < da.max()
    observed = samples[0].where(np.random.default_rng(0).random(samples[0].shape) < 0.5)
    misses = abs(drawn_given(model, observed, 4) - observed) / (da.max() - da.min())
    assert misses.quantile(0.99) < 0.01
    assert misses.max() < 0.05
    model.save(tmp_path / "model.nc")
    assert repr(xtm.load(tmp_path / "model.nc")) == repr(model)
    samples.to_netcdf(tmp_path / "samples.nc")
    np.testing.assert_array_equal(
        xr.load_dataarray(tmp_path / "samples.nc", decode_times=False), samples
    )
    assert len(samples[0].tm.plot(xy=options.get("xy")).axes) == 2


@pytest.fixture
def standardized(americas):
    return (americas - americas.mean("replicate")) / americas.std("replicate", ddof=1)


def documented(name, heading, *key):
    """The figure that follows `key` in a row of the table under `heading` in that page."""
    page = (Path(__file__).parents[2] / "docs" / name).read_text("utf-8")
    start = "| " + " | ".join(map(str, key)) + " |"
    row = next(x for x in page.split(f"# {heading}\n")[1].splitlines() if x.startswith(start))
    return float(row.removeprefix(start).split("|")[0].replace("−", "-"))


@pytest.mark.parametrize("size", [slow(1), 10, slow(50)])
def test_the_papers_protocol(standardized, size):
    train, test = standardized[:size], standardized[80:]
    for method in ("shrink", "adaptive"):
        model = fit(train, "replicate", standardize=False, method=method)
        expected = documented("paper.md", "The paper's protocol", size, method)
        score, slack = float(model.log_prob(test).mean()), 0.01 * test[0].size
        # The published method is fixed. Ours may improve.
        assert expected - slack < score < (expected + slack if method == "shrink" else np.inf)
    samples = model.sample(400, rng=0)
    rms = np.sqrt((samples**2).mean(["lat", "lon"]))
    assert 0.93 < samples.std() < 1.07
    assert 3.6 < abs(samples).quantile(0.999) < 5.0
    assert 0.06 < rms.std() / rms.mean() < 0.16
    for dim in ("lat", "lon"):
        assert 0.9 < samples.diff(dim).std() / standardized.diff(dim).std() < 1.1


@pytest.mark.parametrize(
    ("data", "size"),
    [*(slow("CESM-LE", size) for size in (2, 3, 10)), ("CanESM2", 3), ("CanESM2", 10)],
)
@pytest.mark.slow
def test_the_users_protocol(americas, data, size):
    da, first = (americas, 80) if data == "CESM-LE" else (real_file("canesm2_le_*")["tasmax"], 30)
    fits = (fit(da[start : start + size]) for start in (0, 10, 20))
    scores = xr.concat(
        [x.evaluate(da[first:], size=100)[["log_score", "coverage"]] for x in fits], "pick"
    )
    expected = documented("skill.md", "Single cells", data, size)
    assert float(scores["log_score"].mean()) / da[0].size > expected - 0.005
    assert 0.85 < scores["coverage"].mean() < 0.95


@pytest.mark.parametrize("size", [3, slow(10)])
def test_the_example_rain_is_right_in_millimetres(americas, size):
    real = xtm.datasets.cesm_le_americas(log=False)
    drawn = 86_400_000 * (np.exp(fit(americas[:size]).sample(400, rng=0)) - 1e-10)
    assert float(drawn.mean() / real.mean()) == pytest.approx(1, abs=0.1)
    assert float(drawn.quantile(0.999) / real.quantile(0.999)) == pytest.approx(1, abs=0.25)
    assert drawn.max() < 3 * real.max()


def test_the_example_data(americas):
    rain = xtm.datasets.cesm_le_americas(log=False)
    np.testing.assert_allclose(np.log(rain / 86_400_000 + 1e-10), americas, atol=1e-9)
    assert 0.01 < (rain == 0).mean() < 0.015
    assert americas.sizes == {"replicate": 98, "lat": 74, "lon": 37}
    assert xtm.datasets.cesm_le_global().shape == (10, 192, 288)


@pytest.mark.parametrize(("pattern", "name"), [slow("FOSI.*", "SST"), ("era5_*", "t2m")])
@pytest.mark.parametrize("size", [5, 10, 30])
def test_coherent_fields_are_not_widened(pattern, name, size):
    da = real_file(pattern)[name]
    train = da[np.random.default_rng(0).permutation(len(da))[:size]]
    variance = fit(train).sample(500, rng=0).var("realization").mean()
    assert 0.8 < np.sqrt(variance / train.var("time", ddof=1).mean() / (1 + 1 / size)) < 1.2
