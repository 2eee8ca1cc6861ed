import numpy as np
import pytest
import torch

from helpers import EVERYTHING, fit, gaussian_fields
from xtm.transport import compiled_draws


@pytest.mark.parametrize(("neighbors", "fields"), [(30, 70), (5, 1)])
def test_the_compiled_loop_draws_as_torch_does(neighbors, fields):
    parameters = EVERYTHING | {"theta_sigma1": -100.0, "sigma0_sq": 0.0}
    model = fit(gaussian_fields(12), parameters=parameters, neighbors=neighbors)
    posterior = model._model.map.posterior
    assert posterior.kernel is None
    assert torch.any(posterior.prior.local.covariates.effects)
    t = np.random.default_rng(0).standard_t(3, (42, fields))
    found = compiled_draws.simulate(posterior.prior, posterior.predictive, t)
    np.testing.assert_allclose(found, posterior.simulate(t).values[:-1], rtol=1e-10, atol=1e-12)
