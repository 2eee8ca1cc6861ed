import numpy as np
import pytest
import torch
from scipy import stats

from helpers import EVERYTHING, fit, gaussian_fields
from xtm.transport.numerics import student

NO_KERNEL = EVERYTHING | {"theta_sigma1": -100.0, "sigma0_sq": 0.0}


@pytest.mark.filterwarnings("ignore:Samples of this model")
@pytest.mark.parametrize(
    ("size", "options", "fields"),
    [
        (12, {"parameters": NO_KERNEL}, 70),
        (12, {"parameters": NO_KERNEL, "neighbors": 5}, 1),
        (12, {"parameters": EVERYTHING}, 17),
        (11, {"method": "shrink"}, 16),
        (120, {"method": "simple"}, 3),
        (5, {"method": "gaussian"}, 33),
    ],
)
def test_the_compiled_loop_draws_as_torch_does(size, options, fields):
    posterior = fit(gaussian_fields(size), **options)._model.map.posterior
    assert posterior.prior.local is None or torch.any(posterior.prior.covariates.effects)
    t = np.random.default_rng(0).standard_t(3, (42, fields))
    expected = posterior.prior.graph.to_fields(posterior.simulate(t).values)
    np.testing.assert_allclose(posterior.prepare()(t), expected, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("dof", [4.5, 30, 5000, np.inf])
def test_polar_variates_are_students_into_the_tails_and_independent(dof):
    t = student.draw_polar(np.random.default_rng(0), dof, (1000, 2000))
    law = stats.norm() if np.isinf(dof) else stats.t(dof)
    assert stats.kstest(t[:100].ravel(), law.cdf).pvalue > 0.01
    assert np.count_nonzero(abs(t) > law.isf(1e-4)) == pytest.approx(400, abs=70)
    for one, other in ((t[1:], t[:-1]), (t[:, 1:], t[:, :-1]), (t[500:], t[:500])):
        assert abs(np.corrcoef(one.ravel() ** 2, other.ravel() ** 2)[0, 1]) < 0.005
