"""Whatever is altered in a model file, it loads right or gives a clear error."""

import json
import traceback
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xtm
from helpers import FIXTURES
from xtm.storage.file import checksum

REMOVED = object()
REPLACEMENTS = [REMOVED, None, True, 0, -1, 3, 0.5, 1e30, np.nan, "", "lat", [], [1], {}, {"a": 1}]
EDITS = {
    "dropped": lambda v: None,
    "shortened": lambda v: xr.Variable([f"{d}_" for d in v.dims], v.values[:-1]),
    "transposed": lambda v: v.T,
    "reversed": lambda v: v[::-1],
    "rounded": lambda v: v.copy(data=np.nan_to_num(v.values).astype(np.int32)),
    "single": lambda v: v.astype(np.float32),
    "text": lambda v: v.astype(str),
    "zero": lambda v: 0 * v,
    "negated": lambda v: -v,
    "shifted": lambda v: v + 1,
    "huge": lambda v: v * 1e30,
    "not a number": lambda v: v * np.nan,
}


def places(node, path=()):
    """The path of every value in some JSON."""
    children = node.items() if isinstance(node, dict) else enumerate(node)
    for key, child in children:
        yield (*path, key)
        if isinstance(child, dict | list):
            yield from places(child, (*path, key))


def alterations(file):
    """Every (place, change): in the description, then in the arrays."""
    in_description = places(json.loads(file.description))
    return (
        [(path, new) for path in in_description for new in REPLACEMENTS],
        [(name, edit) for name in file.variables for edit in EDITS],
    )


def altered(file, place, change):
    if isinstance(place, str):
        edited, file = EDITS[change](file.variables[place]), file.drop_vars(place)
        return file if edited is None else file.assign({place: edited})
    node = description = json.loads(file.description)
    for key in place[:-1]:
        node = node[key]
    node[place[-1]] = change
    if change is REMOVED:
        del node[place[-1]]
    return file.assign_attrs(description=json.dumps(description))


def uses(model):
    """All that a model does; a sound one gives finite numbers."""
    samples = model.sample(1, rng=0)
    scores = model.log_prob(samples + 0.1 * samples.std())
    assert np.isfinite(scores).all()
    assert np.isfinite(samples).any()
    return samples.values, scores.values, repr(model), model._repr_html_()


def check(file, alteration, path, sealed):
    """Where a checksum has `sealed` the file, the model may not have changed at all."""
    changed = altered(file, *alteration)
    if "checksum" in file.attrs and not sealed:
        changed.attrs = {**changed.attrs, "checksum": checksum(changed)}
    changed.drop_encoding().to_netcdf(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            found = uses(xtm.load(path))
        except (ValueError, TypeError, FloatingPointError) as error:
            found = error
        if isinstance(found, Exception):
            # One of our own errors, and from a sealed file always at once.
            origin = traceback.extract_tb(found.__traceback__)[-1]
            assert origin.filename.startswith(xtm.__path__[0]), found
            assert origin.line.startswith("raise"), found
            assert not sealed or str(found).startswith(f"{path} ")
        elif sealed:
            np.testing.assert_equal(found, uses(xtm.load(file.encoding["source"])))


@pytest.mark.parametrize(
    ("name", "sealed"),
    [
        ("format2_runs", True),
        ("format2_runs", False),
        ("format1_runs", False),
        ("format1_fields", False),
    ],
)
def test_an_altered_file(name, sealed, tmp_path):
    file = xr.load_dataset(FIXTURES / f"{name}.nc")

    @settings(max_examples=60)
    @given(st.one_of(*map(st.sampled_from, alterations(file))))
    def holds(alteration):
        check(file, alteration, tmp_path / "altered.nc", sealed)

    holds()
