import dask.array
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from xtm.system.lanes import WIDTH
from xtm.system.products import product
from xtm.tables import sources
from xtm.tables.disk import Blocks, OnDisk

VALUES = np.random.default_rng(0).standard_normal((3, 17, 4, 5))
FLAT = VALUES.reshape(51, 20)


@given(
    st.tuples(
        *(
            st.integers(0, n - 1) | st.slices(n).filter(lambda s: (s.step or 1) > 0)
            for n in VALUES.shape
        )
    )
)
def test_any_block_is_read_from_its_own_stretch_of_the_file(block):
    file = OnDisk(FLAT.shape, FLAT.dtype)
    file[0:51] = FLAT
    np.testing.assert_array_equal(Blocks(file, VALUES.shape)[block], VALUES[block], strict=True)


def test_a_block_maps_no_more_than_it_spans():
    blocks = Blocks(OnDisk(FLAT.shape, FLAT.dtype), VALUES.shape)
    assert blocks._view((1, slice(3, 5), slice(None), slice(None))).base.nbytes == FLAT[:2].nbytes


def test_the_folder_of_working_copies_is_made_or_else_named(tmp_path):
    (tmp_path / "file").touch()
    with dask.config.set({"temporary-directory": str(tmp_path / "new")}):
        OnDisk((2, 2), "f4")
    assert (tmp_path / "new").is_dir()
    with (
        dask.config.set({"temporary-directory": str(tmp_path / "file")}),
        pytest.raises(OSError, match="cannot be written in .*file.*temporary-directory"),
    ):
        OnDisk((2, 2), "f4")


@given(
    chunks=st.tuples(*(st.integers(2, size) for size in VALUES.shape)),
    length=st.integers(3, 30),
    before=st.integers(0, 9),
    rows=st.lists(st.integers(0, 50), min_size=1, max_size=70),
)
def test_a_table_on_disk_is_the_array_whatever_its_chunks_and_pieces(chunks, length, before, rows):
    table = sources.long_table(dask.array.from_array(VALUES, chunks), 2, length, FLAT.dtype, None)
    assert isinstance(table.store.values, OnDisk)
    np.testing.assert_array_equal(table[rows], FLAT[rows])
    np.testing.assert_array_equal(table.taken(np.array(rows)).whole, FLAT[rows])
    np.testing.assert_allclose(table.mean(), FLAT.mean(axis=0))
    np.testing.assert_array_equal(table.survey.high, FLAT.max(axis=0))
    shifted = table.mapped(lambda x: np.roll(x.beside[0], before, 0), before=before, beside=[table])
    np.testing.assert_array_equal(shifted.whole[before:], FLAT[: 51 - before])


def test_an_array_whose_copies_would_not_fit_goes_to_disk(monkeypatch):
    turned = VALUES.swapaxes(0, 1)
    assert sources.long_table(turned, 2, 8, FLAT.dtype, None).store.values.shape == (51, 20)
    monkeypatch.setattr(sources, "memory_limit", lambda: (10 * VALUES.nbytes, ""))
    table = sources.long_table(turned, 2, 8, FLAT.dtype, None)
    assert isinstance(table.store.values, OnDisk)
    np.testing.assert_array_equal(table.whole, turned.reshape(51, 20))


def test_a_disk_that_is_too_small_is_named(tmp_path):
    with (
        dask.config.set({"temporary-directory": str(tmp_path)}),
        pytest.raises(ValueError, match=f"GB of disk.*{tmp_path.name}.*temporary-directory"),
    ):
        OnDisk((10**8, 10**8), "f4")


@given(
    st.tuples(*[st.integers(1, 2 * WIDTH + 3)] * 3),
    st.sampled_from(["f4", "f8"]),
    st.sampled_from("CF"),
)
@example((5, 2100, 19), "f4", "F")
@example((5, 70, 500), "f8", "C")
def test_each_row_of_a_product_is_its_own_to_the_last_bit(sizes, dtype, order):
    normal = np.random.default_rng(0).standard_normal
    left, right, plus = (
        normal(sizes[:2]),
        normal(sizes[1:]).astype(dtype, order),
        normal(sizes[::2]),
    )
    found = product(left, right, plus)
    np.testing.assert_allclose(found, left @ right + plus, atol=1e-12)
    np.testing.assert_array_equal(found[-1:], product(left[-1:], right, plus[-1:]))
