"""With all earlier points as neighbours, `MaternMap` is the dense Gaussian process."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.distributions import MultivariateNormal

import pyro_stargp as sg
from pyro_stargp.autoregression import matern

SITES, DAYS = np.random.default_rng(0).uniform(0, 50, (8, 2)), np.array([[0.0], [1.0], [3.0]])
# The scales order the points, and must not enter the covariance.
STRUCTURE = sg.build_structure(SITES, DAYS, scales=sg.Scales(7.0, 0.3), ordering="time", num_neighbors=23)
PARAMETERS = torch.tensor([1.7, 20.0, 2.5, 0.05], dtype=torch.float64)
VALUES = torch.tensor(np.random.default_rng(1).normal(size=(2, 3, 8)))


def squared_distances(space, time):
    sites, days = torch.tensor(np.tile(SITES, (3, 1))), torch.tensor(np.repeat(DAYS, 8))
    return ((sites[:, None] - sites) / space).square().sum(-1) + ((days[:, None] - days) / time).square()


def dense(parameters, nu=1.5):
    variance, space, time, nugget = parameters
    identity = torch.eye(24, dtype=torch.float64)
    x = (2 * nu * squared_distances(space, time) + identity).sqrt() * (1 - identity)
    correlation = {0.5: 1, 1.5: 1 + x, 2.5: 1 + x + x**2 / 3}[nu] * torch.exp(-x)
    return MultivariateNormal(torch.zeros(24, dtype=torch.float64), variance * correlation + nugget * identity)


def assert_same_with_gradient(function, reference):
    parameters, values = PARAMETERS.clone().requires_grad_(), VALUES.clone().requires_grad_()
    results = [f(parameters, values).sum() for f in (function, reference)]
    torch.testing.assert_close(*results, rtol=0, atol=1e-8)
    torch.testing.assert_close(*(torch.autograd.grad(r, (parameters, values)) for r in results), rtol=0, atol=1e-8)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_the_density_and_its_gradient(nu, backend):
    assert_same_with_gradient(
        lambda p, y: sg.MaternMap(STRUCTURE, *p, nu=nu, backend=backend).log_prob(y),
        lambda p, y: dense(p, nu).log_prob(y.flatten(1)),
    )


def test_draws_and_their_gradient(backend):
    order = torch.tensor(STRUCTURE.order)

    def by_cholesky(parameters, z):
        root = torch.linalg.cholesky(dense(parameters).covariance_matrix[order][:, order])
        return (z.flatten(1)[:, order] @ root.T).sin()

    assert_same_with_gradient(lambda p, z: sg.MaternMap(STRUCTURE, *p, backend=backend).transform(z).sin(), by_cholesky)


@pytest.mark.parametrize("most_kept", [0, 100])
def test_a_field_of_many_chunks(monkeypatch, most_kept):
    monkeypatch.setattr(matern, "_CHUNK_VALUES", 5 * 24**2)
    monkeypatch.setattr(matern, "_MOST_KEPT", most_kept)
    monkeypatch.setattr(matern, "_DISTANCES", {})
    assert_same_with_gradient(
        lambda p, y: sg.MaternMap(STRUCTURE, *p).log_prob(y), lambda p, y: dense(p).log_prob(y.flatten(1))
    )


@pytest.mark.parametrize("nu", [0.3, 1.0, 4.0])
def test_any_smoothness(nu):
    x = np.sqrt(2 * nu * squared_distances(20.0, 2.5).numpy()) + np.eye(24)
    covariance = 1.7 * 2 ** (1 - nu) / math.gamma(nu) * x**nu * special.kv(nu, x)
    np.fill_diagonal(covariance, 1.75)

    def log_prob(parameters):
        return sg.MaternMap(STRUCTURE, *parameters, nu=nu).log_prob(VALUES)

    expected = stats.multivariate_normal(cov=covariance).logpdf(VALUES.flatten(1))
    np.testing.assert_allclose(log_prob(PARAMETERS), expected, rtol=0, atol=1e-8)
    assert torch.autograd.gradcheck(log_prob, PARAMETERS.clone().requires_grad_())


def test_a_batch_of_parameters():
    variances, ranges = torch.tensor([[1.0], [2.0]]).double(), torch.tensor([5.0, 10.0, 40.0]).double()
    field = sg.MaternMap(STRUCTURE, variance=variances, space=ranges, time=2.0)
    expected = [[dense((v, s, 2.0, 0.0)).log_prob(VALUES[0].flatten()) for s in ranges] for v in variances[:, 0]]
    torch.testing.assert_close(field.log_prob(VALUES[0]), torch.tensor(expected))


def test_parameters_updated_in_place_are_followed():
    parameters = PARAMETERS.clone()
    field = sg.MaternMap(STRUCTURE, *parameters)
    field.log_prob(VALUES)
    parameters.data *= 1.5
    torch.testing.assert_close(field.log_prob(VALUES), dense(parameters).log_prob(VALUES.flatten(1)))


def test_points_at_one_spot_are_drawn_equal():
    draws = sg.MaternMap(sg.build_structure([0.0, 0.0, 0.0, 1.0, 0.5])).sample((20,))
    torch.testing.assert_close(draws[:, 1:3], draws[:, :1].expand(20, 2), rtol=0, atol=1e-5)
    assert draws.std(dim=0).min() > 0.3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": None}, "pass time="),
        ({"space": 0.0}, "space is 0"),
        ({"nugget": -1.0}, "nugget is -1"),
        ({"variance": math.nan}, "variance is nan"),
        ({"nu": torch.tensor(1.5)}, "pass a number"),
        ({"space": torch.ones(2), "time": torch.ones(3)}, "do not broadcast"),
        ({"structure": sg.Structure([0], [[-1]], [1.0])}, "no coordinates"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        sg.MaternMap(**({"structure": STRUCTURE, "time": 1.0} | changes))
