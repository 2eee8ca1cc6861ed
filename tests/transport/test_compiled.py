import numpy as np
import pytest
import torch
from scipy import stats

from helpers import EVERYTHING, fit, gaussian_fields
from xtm.transport.compiled.sums import Summing
from xtm.transport.methods import Parts
from xtm.transport.numerics import student
from xtm.transport.training.record import regression_sums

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
    da = gaussian_fields(size)
    da += gaussian_fields(size, seed=1, range_km=50.0) * (da["lat"] > 0)  # for spatial effects
    posterior = fit(da, **options)._model.map.posterior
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


def test_the_compiled_loop_sums_as_torch_does():
    fitted = fit(gaussian_fields(12), parameters=NO_KERNEL)._model.map
    parts = Parts.of(fitted.method, fitted.parts, fitted.parameters, fitted.device)
    prior, fields = fitted.posterior.prior, gaussian_fields(37, seed=1).values.reshape(37, -1)
    leverage = torch.linspace(0, 0.2, 42, dtype=torch.float64)[:, None]
    found = Summing.of(prior, leverage, parts.noise_gain(prior.tau))(fields)
    expected = regression_sums(prior, leverage, parts, prior.graph.to_rows(fields[:0]), fields)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-10, strict=True)
