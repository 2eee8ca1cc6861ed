"""The summary says what was learned, in the data's units."""

import re

import numpy as np
import pytest

from helpers import fit, gaussian_fields, months, quick_fit, rain, runs


def said(model, pattern):
    return float(
        re.search(pattern.replace("#", r"(-?[\d.,]+(?:e-?\d+)?)"), repr(model))[1].replace(",", "")
    )


def test_of_independent_fields():
    grid = {"lat": np.arange(-20, 20, 3), "lon": np.arange(0, 40, 3)}
    model = fit((280 + 3 * gaussian_fields(40, **grid)).assign_attrs(units="K"))
    assert said(model, "mean: +# K in a typical cell") == pytest.approx(280, abs=0.6)
    assert said(model, "an sd of # K") == pytest.approx(3, rel=0.15)
    assert said(model, "0.5 across about # km") == pytest.approx(1500 * np.log(2), rel=0.25)
    for text in (repr(model), model._repr_html_()):
        assert not [name for name in model.parameters if "_" in name and name in text]


def test_of_bounded_fields():
    da = rain(60)
    model = quick_fit(da, bounds=(0, None))
    assert said(model, "about #% of the values") == pytest.approx(100 * (da == 0).mean(), abs=5)
    assert said(model, "mean: +# m s-1") == pytest.approx(float(da.mean()), rel=0.2)
    assert "none below 0" in repr(model)


def test_of_runs():
    da = runs(months(30), lag_one=0.6)
    da = da + 5 * np.cos(2 * np.pi * da["time"].dt.month / 12) + 0.2 * (da["time"].dt.year - 2000)
    model = quick_fit(da.assign_attrs(units="K"), time="time", forcing=da["time"].dt.year + 0.0)
    assert "360 steps of 1 month, 2000-01-01 to 2029-12-01" in repr(model)
    assert said(model, "swings by # K") == pytest.approx(10, rel=0.1)
    assert said(model, "changes by # K") == pytest.approx(5.8, rel=0.1)
    assert said(model, "typical cell correlates at # with") == pytest.approx(0.6, abs=0.06)
