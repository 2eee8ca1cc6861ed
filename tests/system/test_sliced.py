import numpy as np
import pytest
from scipy import sparse

from xtm.system.sliced import Sliced, add_product


@pytest.mark.parametrize("shape", [(1, 1), (5, 40), (16, 3), (75, 50)])
@pytest.mark.parametrize("density", [0, 0.05, 1])
def test_a_sliced_matrix_multiplies_as_the_dense_one(shape, density):
    rng = np.random.default_rng(0)
    dense = (rng.normal(size=shape) * (rng.random(shape) < density)).astype(np.float32)
    vector, before = rng.normal(size=shape[1]), rng.normal(size=shape[0])
    add_product(found := before.copy(), Sliced.of(sparse.csc_array(dense)), vector)
    np.testing.assert_allclose(found, before + dense @ vector, atol=1e-12)
