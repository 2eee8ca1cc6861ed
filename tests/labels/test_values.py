"""Units, packing, durations and labels."""

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import xtm
from helpers import gaussian_fields, months, quick_fit, rain, runs
from xtm.labels.units import require_units

SAME = [
    *[("Pa", "Pascals"), ("m", "Meters"), ("m s-1", "ms-1"), ("kgC m-2", "kg C m-2")],
    *[("kg m-2 s-1", other) for other in ("kg/(m^2 s)", "kg m**-2 s**-1", "kg.m-2.s-1", "kg/m2/s")],
    *[("K", other) for other in ("kelvin", "Kelvin", "degK", "degrees K", "k")],
    *[("degC", other) for other in ("°C", "Celsius", "degrees_C", "DEGC", "C", "deg C")],
    *[("degC", "℃"), ("degC", "ºC"), ("W m-2", "Wm-2"), ("kg m-2 s-1", "kg/m2s")],
    *[("hPa", other) for other in ("mb", "millibars", "100 Pa")],
    *[("1", other) for other in ("kg kg-1", "(0 - 1)", "fraction")],
    *[("W m-2", "J/s/m^2"), ("%", "percent"), ("m s-1", "M/S"), ("gpm", "m"), ("1e-6", "ppm")],
    *[("mm/day", "mm d-1"), ("K/day", "degC day-1"), ("gC/m^2", "gC m-2"), ("psu", "PSU")],
]
DIFFERENT = [
    *[("Mg", "mg"), ("mPa", "MPa"), ("MW", "mW"), ("S m-1", "s m-1"), ("Mm", "mm"), ("K", "degC")],
    *[("%", "1"), ("Pa", "hPa"), ("mm/day", "kg m-2 s-1"), ("kg/kg", "mol/mol"), ("MgC", "mgC")],
    *[("0.1 mm", "mm"), ("m of water equivalent", "m s-1")],
]


@pytest.mark.parametrize(("first", "second"), SAME + DIFFERENT)
def test_units_are_compared_by_meaning(first, second):
    def agree(a, b):
        try:
            require_units({"units": a}, {"units": b}, "It")
        except ValueError:
            return False
        return True

    assert agree(first, second) == agree(second, first) == ((first, second) in SAME)


def quantified(da, units):
    return da.copy(data=pint.get_application_registry().Quantity(da.data, units)).drop_attrs()


def test_quantities_are_converted(fields):
    kelvin, before = fields + 280, pint.get_application_registry().get()
    model, plain = quick_fit(quantified(kelvin, "K")), quick_fit(kelvin)
    celsius = quantified(kelvin - 273.15, "degC")
    np.testing.assert_allclose(model.log_prob(celsius), plain.log_prob(kelvin))
    given = model.condition(celsius[0, :2]).sample(1)
    np.testing.assert_allclose(given[0, :2], kelvin[0, :2])
    assert given.units == "K"
    with pytest.raises(ValueError, match="'m', which cannot be converted"):
        model.log_prob(quantified(kelvin, "m"))
    assert pint.get_application_registry().get() is before


def test_a_difference_of_temperatures_has_no_offset(fields):
    model = quick_fit(fields.assign_attrs(units="degC"))
    expected = model.log_prob(fields.drop_attrs())
    np.testing.assert_allclose(model.log_prob(quantified(fields, "delta_degC")), expected)


def test_a_quantity_for_the_sd_is_a_difference(fields):
    kelvin = (fields + 280).assign_attrs(units="K")
    moments = quantified(0 * fields[0] + 6.85, "degC"), quantified(0 * fields[0] + 2, "degC")
    expected = quick_fit(kelvin, standardize=(280, 2)).log_prob(kelvin)
    np.testing.assert_allclose(quick_fit(kelvin, standardize=moments).log_prob(kelvin), expected)
    numbers = pint.Quantity(6.85, "degC"), pint.Quantity(2000.0, "mK")
    np.testing.assert_allclose(quick_fit(kelvin, standardize=numbers).log_prob(kelvin), expected)


def test_a_forcing_that_is_a_quantity():
    da = runs(np.arange(30), lat=[0, 5], lon=[0, 5])
    forcing = xr.DataArray(np.linspace(1, 2, 30), {"time": da["time"]}, name="co2")
    model = quick_fit(da, time="time", forcing=quantified(forcing, "kg"))
    grams = quantified(1000 * forcing, "g")
    xr.testing.assert_allclose(model.sample(1, rng=0, forcing=grams), model.sample(1, rng=0))


def packed(da, bits, shift):
    """With both ends off the steps of the packing, by `shift` of a step."""
    step = (da.max() - da.min()).item() / (2**bits - 3)
    return (step * (np.round(da / step - shift) + shift)).astype("float32")


@pytest.mark.parametrize("bits", [8, 12, 16])
@pytest.mark.parametrize("shift", [-0.4, 0.3])
def test_values_that_packing_moved_off_either_bound(bits, shift):
    ice = (50 + 60 * gaussian_fields(30)).clip(0, 100)
    model = quick_fit(packed(ice, bits, shift), bounds=(0, 100))
    samples = model.sample(300, rng=0)
    for bound in (0, 100):
        assert (samples == bound).values.mean() == pytest.approx(
            (ice == bound).values.mean(), abs=0.04
        )
    one = packed(ice, bits, shift)[0]  # too few values to show their step
    one.encoding["scale_factor"] = 100 / (2**bits - 3)
    given = model.condition(one).sample(1)[0]
    np.testing.assert_array_equal(given.isin([0, 100]) | ~ice[0].isin([0, 100]), True)


def test_each_field_with_its_own_packing():
    da = rain(30)
    shifts = np.random.default_rng(0).uniform(-0.5, 0.5, 30)
    joined = xr.concat([packed(x, 16, s) for x, s in zip(da, shifts, strict=True)], "member")
    samples = quick_fit(joined, bounds=(0, None)).sample(300, rng=0)
    assert (samples == 0).values.mean() == pytest.approx((da == 0).values.mean(), abs=0.04)
    with pytest.warns(UserWarning, match=r"bounds=\(0, None\)"):
        quick_fit(packed(da, 16, 0.3))


def test_the_smallest_amount_of_rounded_data_is_no_zero():
    gauges = (0.1 + 2e9 * rain(30)).round(1)
    assert quick_fit(gauges, bounds=(0, None)).condition(gauges[0]).sample(1).min() == 0.1


@pytest.mark.parametrize("chunks", [None, 2])
def test_durations(fields, chunks, tmp_path):
    days = (20 + 3 * fields).where(fields["lat"] > -10).drop_attrs()
    spells = (days * 86400).round().astype("timedelta64[s]")
    quick_fit(spells, bounds=(np.timedelta64(0, "D"), None)).save(tmp_path / "model.nc")
    model, plain = xtm.load(tmp_path / "model.nc"), quick_fit(days, bounds=(0, None))
    samples = model.sample(4, rng=0, chunks=chunks)
    assert samples.dtype == spells.dtype
    np.testing.assert_allclose(samples / np.timedelta64(1, "D"), plain.sample(4, rng=0), atol=0.01)
    np.testing.assert_array_equal(model.condition(spells[0]).sample(1)[0], spells[0])
    assert model.from_normal(model.to_normal(spells)).dtype == spells.dtype
    assert model.evaluate(spells)["crps"].units == "days"
    samples.to_netcdf(tmp_path / "samples.nc")
    with pytest.raises(TypeError, match="holds dates.*dayofyear"):
        quick_fit(spells + np.datetime64("2000-01-01"))


@pytest.mark.parametrize("missing", [np.nan, None, pd.NA])
def test_missing_and_mixed_labels_survive_saving(fields, missing, tmp_path):
    da = fields.stack(station=["lat", "lon"]).reset_index("station")
    names = np.array([missing, 7, *(f"s{k}" for k in range(40))], object)
    quick_fit(da.assign_coords(name=("station", names))).save(tmp_path / "model.nc")
    back = xtm.load(tmp_path / "model.nc").sample(1).coords["name"].values
    assert pd.isna(back[0])
    assert list(back[1:]) == list(names[1:])


def test_results_carry_the_labels_of_their_own_input(fields):
    def labelled(experiment, year):
        return fields.assign_coords(experiment=experiment, height=2.0).expand_dims(year=[year])

    model, later = quick_fit(labelled("historical", 2000)), labelled("ssp585", 2090)
    for result in (
        model.to_normal(later),
        model.from_normal(later),
        model.condition(later[:, 0]).sample(1),
    ):
        assert (result["experiment"], result["year"], result["height"]) == ("ssp585", 2090, 2)
    assert model.log_prob(later)["experiment"] == "ssp585"
    assert set(model.to_normal(fields).coords) == {"lat", "lon", "height"}


@pytest.mark.parametrize("dim", ["member", "year"])
def test_results_of_a_model_of_one_field_combine_with_any_other(fields, dim):
    da = fields.rename(member=dim).assign_coords({dim: np.arange(8)})
    model = quick_fit(da[:1], standardize=False)
    for result in (model.sample(2), model.condition(da[3]).sample(2), model.to_normal(da[3])):
        assert (result - da[3]).where(da[3] > 0).sizes[dim] == 1
    assert model.to_normal(da[3])[dim] == 3


def test_samples_do_not_pass_for_the_climate_models_output():
    attrs = {"source": "CESM2", "tracking_id": "hdl:1", "variant_label": "r1i1p1f1", "comment": "x"}
    attrs |= {"title": "CESM2 output", "intake_esm_attrs:member_id": "r1i1p1f1"}
    run = runs(months(2), members=1)[0].assign_attrs(attrs).assign_coords(member_id="r1i1p1f1")
    samples = quick_fit(run, time="time").sample(1)
    assert samples.source.startswith("xtm")
    assert "not climate model output; trained on CESM2" in samples.source
    assert not {"tracking_id", "variant_label", "member_id"} & {*samples.attrs, *samples.coords}
    assert not [key for key in samples.attrs if key.startswith(("title", "intake"))]
    assert (samples.xtm_training_variant_label, samples.comment) == ("r1i1p1f1", "x")


OUR_NAMES = ["distance", "rank", "source", "cell", "field", "log_prob", "area_mean", "t", "drop"]


@pytest.mark.parametrize("turn", range(len(OUR_NAMES)))
def test_a_dimension_may_share_a_name_with_ours(turn, tmp_path):
    """Over the turns, each dimension takes each name."""
    station, member, time = names = (OUR_NAMES * 2)[turn : turn + 3]
    da = (
        runs(months(2), lat=[0, 5], lon=[0, 5]).stack(station=["lat", "lon"]).reset_index("station")
    )
    da = da.assign_coords(station=np.arange(4) * 10, member=[1, 2, 3])
    da = da.rename(station=station, member=member, time=time)
    quick_fit(da, member, time=time).save(tmp_path / "model.nc")
    model = xtm.load(tmp_path / "model.nc")
    results = [model.sample(2, chunks=1), model.to_normal(da), model.log_prob(da), da.tm.ordering()]
    for result in (*results, model.condition(da[0, :2]).sample(1), model.evaluate(da, size=20)):
        result.to_netcdf(tmp_path / "result.nc")
    for name in names:
        np.testing.assert_array_equal(results[1][name], da[name])
