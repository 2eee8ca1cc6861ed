"""The hand-written backward passes, against finite differences."""

import numpy as np
import pytest
import torch

from xtm.geometry.ordering import maximin
from xtm.geometry.space import on_sphere
from xtm.transport import parameters
from xtm.transport.chain import Chain
from xtm.transport.likelihoods import Anomalies


@pytest.mark.parametrize("fields", [6, 120])
@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("base", [parameters.BASE, parameters.RICH_BASE], ids=["plain", "rich"])
def test_gradient_of_the_likelihood(base, centered, fields):
    generator = np.random.default_rng(0)
    points = on_sphere(*generator.uniform(0, 20, (2, 25)))
    chain = Chain.of(points, maximin(points, 8), 2000.0, torch.device("cpu"))
    values = chain.to_rows(generator.standard_normal((fields, 25)))
    block = Anomalies.of(chain, values, slice(0, 25), centered)
    space = parameters.search_space("adaptive", 1.0, 200.0, 3000.0)
    names = (*base, *parameters.REGRESSION)

    def total(x):
        return block.log_likelihood(
            {n: space[n].decode(v) for n, v in zip(names, x, strict=True)}
        ).sum()

    start = torch.tensor(
        [space[n].encode(space[n].start) + 0.1 for n in names], dtype=torch.float64
    )
    assert torch.autograd.gradcheck(total, start.requires_grad_(), atol=1e-4, rtol=1e-3)
