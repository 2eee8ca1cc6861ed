"""The verdict on how variables vary together, and its pictures."""

import numpy as np
import pytest
import xarray as xr

from helpers import fit, gaussian_fields, on_levels, quick_fit, weather, weather_runs


@pytest.fixture(scope="module")
def model():
    return fit(weather(60))


def test_a_right_model_passes_and_each_variable_has_its_scores(model):
    new = weather(40, seed=1)
    scores = model.evaluate(new)
    assert not scores["joint_standing"].any()
    assert scores["coverage"].sel(variable=["t", "p"]).values == pytest.approx(0.9, abs=0.05)
    assert float(scores["log_score"]) == pytest.approx(float(model.log_prob(new).mean()))
    assert all(x in scores.verdict for x in ("Joint behaviour:", "t alone:", "p alone:"))


def test_a_wrong_link_is_found_though_each_variable_is_right(model):
    new = weather(41, seed=1)
    scores = model.evaluate(new.assign(p=new["p"].roll(member=1)))
    assert scores["joint_standing"].min() == 2
    assert scores["standing"].max() < 2
    assert float(scores["joint_correlation_difference"][0]) == pytest.approx(0.8, abs=0.15)
    assert "Do not trust the compound extremes" in scores.verdict


def test_a_result_of_several_levels_can_be_written(tmp_path):
    scores = quick_fit(on_levels(), levels="level").evaluate()
    assert scores["pair"].size == 3
    scores.to_netcdf(tmp_path / "scores.nc")


def test_the_sum_over_levels_is_judged():
    parts = xr.concat([gaussian_fields(60, seed=k) for k in range(4)], "category")
    model, bound = quick_fit(parts, levels="category"), parts - 0.9 * parts.mean("category")
    gaps = model.evaluate(bound)["joint_correlation_difference"]
    assert float(gaps.sel(pair="tas, category=3 with the other levels' sum")) > 0.8


def test_too_few_fields_say_so(model):
    assert "Joint behaviour:\n  Too few" in model.evaluate(weather(2, seed=1)).verdict


def test_the_page_shows_the_correlation_of_each_pair(model):
    figure = model.plot.evaluation(weather(40, seed=1))
    maps = [ax for ax in figure.axes if ax.get_title().startswith(("real,", "emulated"))]
    means = [ax.images[0].get_array().mean() for ax in maps]
    assert means == pytest.approx([0.8, 0.8], abs=0.08)


def test_every_other_view_shows_one_quantity_and_names_it():
    ds = on_levels()
    model = quick_fit(ds, levels="level")
    scores, one, low = model.evaluate(), ds.isel(member=0), model.plot.of("t", level=1000)
    shown = {
        "t, level=1000": [model.plot.fields(ds), low.variogram(scores), low.conditional(one["p"])],
        "t, level=850": [
            model.plot.correlation(ds.sel(level=850)),
            model.plot.conditional(one["t"][1]),
        ],
        "p": [
            *(model.plot.of("p").evaluation(), model.plot.of("p").return_levels(scores)),
            *(model.plot.calibration(ds["p"]), model.plot.of("p").ordering()),
        ],
    }
    for name, figures in shown.items():
        assert {figure.get_suptitle() for figure in figures} == {name}
    for choice, level, message in (
        ("q", {}, "no variable 'q'"),
        ("t", {}, "give level="),
        ("t", {"level": 10}, "constant"),
    ):
        with pytest.raises(ValueError, match=message):
            model.plot.of(choice, **level)


def test_a_variable_of_one_cell_can_be_shown():
    ds = weather(8)
    model = quick_fit(ds.assign(t=ds["t"].where((ds["lat"] == 3) & (ds["lon"] == 180))))
    assert sum(len(ax.images) for ax in model.plot.evaluation().axes) == 2


def test_runs_are_judged_and_shown():
    ds = weather_runs(np.arange(40))
    model = fit(ds, time="time")
    assert not model.evaluate(size=40)["joint_standing"].any()
    for view in ("plume", "hovmoller", "spectrum"):
        assert getattr(model.plot.of("t"), view)(ds).get_suptitle() == "t"
