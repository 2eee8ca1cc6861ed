"""The hand-written backward passes, against finite differences."""

import numpy as np
import pytest
import torch

from xtm.geometry.ordering import maximin
from xtm.geometry.space import on_sphere
from xtm.transport.likelihood import Anomalies
from xtm.transport.methods import Parts, parameter_names
from xtm.transport.numerics.graph import Graph
from xtm.transport.training.search_space import search_space

CPU = torch.device("cpu")


def block(fields, centered):
    generator = np.random.default_rng(0)
    points = on_sphere(*generator.uniform(0, 20, (2, 25)))
    graph = Graph.of(points, maximin(points, 8), 2000.0, CPU)
    values = graph.to_rows(generator.standard_normal((fields, 25)))
    return Anomalies.of(graph, values, slice(0, 25), centered)


def assert_gradient(log_likelihood, method, present, searched):
    space, names = search_space(method, 1.0, 5, 200.0, 3000.0), parameter_names(method, *searched)
    starts = {name: parameter.start for name, parameter in space.items()}

    def total(x):
        values = {name: space[name].decode(v) for name, v in zip(names, x, strict=True)}
        return log_likelihood(Parts.of(method, present, starts | values, CPU)).sum()

    x = torch.tensor([space[n].encode(starts[n]) + 0.1 for n in names], dtype=torch.float64)
    assert torch.autograd.gradcheck(total, x.requires_grad_(), atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("fields", [6, 120])
@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("method", ["shrink", "adaptive"])
def test_gradient_of_the_likelihood(method, centered, fields):
    parts = "base", "kernel", "noise_prior"
    assert_gradient(block(fields, centered).log_likelihood, method, parts, parts)


@pytest.mark.parametrize("centered", [False, True])
def test_gradient_of_the_ridge(centered):
    def log_likelihood(parts):
        return block(12, centered).ridge(parts.base)[2].log_likelihood(parts.ridge)

    assert_gradient(log_likelihood, "adaptive", ["base", "ridge"], ["ridge"])
