"""Conditioning on stations, means and totals, against a dense Gaussian and against weighted prior draws."""

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.spatial.distance import cdist

import pyro_stargp as sg
from pyro_stargp.hidden import covariance
from pyro_stargp.hidden.gaussian import SparseGaussian
from pyro_stargp.hidden.kriging import Kriging
from pyro_stargp.margins.limits import Limits
from pyro_stargp.margins.marginals import LogMarginal

DRY = Limits(0.0, None, 5.0, lower_atom=True)


def process(size, length=0.3):
    """A process on a line with every earlier point as a neighbour, and its covariance."""
    sites = np.linspace(0, 1, size)[:, None]
    field = sg.MaternMap(sg.build_structure(sites, num_neighbors=size - 1), 1.5, length, nugget=0.02, nu=0.5)
    return field, 1.5 * np.exp(-cdist(sites, sites) / length) + 0.02 * np.eye(size)


def mixed_rows():
    """A station between cells, an area mean, a difference, a cell, and a total that holds that cell."""
    operator = np.zeros((5, 20))
    operator[0, 2:4], operator[1, 5:15], operator[2, [0, 19]] = (0.3, 0.7), 0.1, (1, -1)
    operator[3, 16], operator[4, 15:19] = 2.0, 1.0
    return operator, np.array([1.0, -0.5, 2.0, 1.2, 3.0])


@pytest.mark.parametrize("noise", [0.0, 0.4, np.array([0.5, 0.0, 0.1, 0.0, 0.3])])
def test_draws_have_the_dense_posterior(noise):
    (field, prior), (operator, values) = process(20), mixed_rows()
    gain = prior @ operator.T @ np.linalg.inv(operator @ prior @ operator.T + np.eye(5) * noise**2)
    draws = sg.condition(field, values, operator=operator, noise=noise, num_draws=20_000, seed=0).numpy()
    np.testing.assert_allclose(draws.mean(axis=0), gain @ values, atol=0.02)
    np.testing.assert_allclose(np.cov(draws.T), prior - gain @ operator @ prior, atol=0.02)
    assert np.abs((draws @ operator.T - values) * (noise == 0)).max() < 1e-9


@pytest.mark.parametrize(("most_dense", "most_regressed"), [(4096, 0), (0, 2**18), (0, 0)])
def test_each_solver_finds_the_dense_posterior_mean(monkeypatch, most_dense, most_regressed):
    monkeypatch.setattr(covariance, "MOST_DENSE", most_dense)
    monkeypatch.setattr(covariance, "_MOST_REGRESSED", most_regressed)
    rng, size = np.random.default_rng(0), 600
    # A first-order autoregression, whose covariance is known.
    sd, prior = np.r_[1.0, np.full(size - 1, np.sqrt(1 - 0.95**2))], 0.95 ** cdist(*[np.arange(size)[:, None]] * 2)
    inputs = np.arange(size)[:, None] - 1
    model = SparseGaussian.from_weights(np.arange(size), inputs, np.full((size, 1), 0.95), sd, np.zeros(size))
    held, operator = np.arange(0, 300, 2), np.kron(np.eye(150), [0.5, 0.5])
    operator, noise = np.hstack([np.zeros((150, 300)), operator]), rng.choice([0.0, 0.2], 150)
    rows, values = np.vstack([np.eye(size)[held], operator]), rng.normal(size=(300, 2))
    expected = prior @ rows.T @ np.linalg.solve(rows @ prior @ rows.T + np.diag(np.r_[0 * noise, noise**2]), values)
    kriging = Kriging(model, held, sparse.csr_array(operator), noise)
    mean = kriging.solve(np.zeros((size, 2)), values[:150], values[150:])
    np.testing.assert_allclose(mean, expected, atol=1e-8 if most_dense else 3e-3)


def test_every_form_of_an_operator_gives_the_same_draws():
    field, (operator, values) = process(20)[0], mixed_rows()
    expected = sg.condition(field, values, operator=operator, num_draws=2, seed=1)
    tensor = torch.tensor(operator)
    for form in (tensor, tensor.to_sparse(), sparse.csc_matrix(operator), sparse.coo_array(operator)):
        torch.testing.assert_close(sg.condition(field, values, operator=form, num_draws=2, seed=1), expected)
    padded = np.vstack([operator, np.ones(20)])
    unseen = sg.condition(field, np.append(values, np.nan), operator=padded, num_draws=2, seed=1)
    torch.testing.assert_close(unseen, expected)


def test_exact_rows_may_repeat_but_not_contradict_one_another():
    field, halves = process(20)[0], np.kron([[1, 0], [0, 1], [1, 1]], np.ones(10))
    draws = sg.condition(field, [1.0, 2.0, 3.0], operator=halves, num_draws=3)
    np.testing.assert_allclose(draws.numpy() @ halves.T, [[1, 2, 3]] * 3)
    with pytest.warns(UserWarning, match="contradict"):
        sg.condition(field, [1.0, 2.0, 4.0], operator=halves, num_draws=3)


def weighted_moments(field, operator, values, noise):
    torch.manual_seed(0)
    prior = field.sample((200_000,)).numpy()
    weights = np.exp(-0.5 * np.square((prior @ operator.T - values) / noise).sum(axis=1))
    mean = np.average(prior, axis=0, weights=weights)
    return mean, np.sqrt(np.average(np.square(prior - mean), axis=0, weights=weights))


def skewed(kind, size):
    field = process(size)[0]
    return sg.CensoredMap(field, DRY) if kind == "rain" else field.with_marginal(LogMarginal(Limits(0.0, None, 5.0)))


@pytest.mark.parametrize(("refine", "tolerance"), [(0, 0.4), (None, 0.12)])
@pytest.mark.parametrize("kind", ["rain", "lognormal"])
def test_noisy_means_of_a_skewed_field(kind, refine, tolerance):
    field, operator, values = skewed(kind, 8), np.kron(np.eye(2), np.full(4, 0.25)), np.array([0.3, 1.6])
    mean, sd = weighted_moments(field, operator, values, 0.2)
    draws = sg.condition(field, values, operator=operator, noise=0.2, num_draws=1000, refine=refine, seed=0).numpy()
    assert (np.abs(draws.mean(axis=0) - mean) < tolerance * sd).all()
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=tolerance)


@pytest.mark.parametrize("kind", ["rain", "lognormal"])
def test_totals_of_a_skewed_field_hold_exactly(kind):
    operator, totals = np.kron(np.eye(5), np.ones(6)), np.array([0.01, 9.0, 0.0 if kind == "rain" else 1.0, 0.4, 25.0])
    draws = sg.condition(skewed(kind, 30), totals, operator=operator, num_draws=50, seed=0).numpy()
    np.testing.assert_allclose(draws @ operator.T, np.tile(totals, (50, 1)), atol=1e-8)
    assert draws.min() >= 0
    assert kind != "rain" or 0.3 < np.mean(draws[:, 18:24] == 0) < 0.9


@pytest.mark.parametrize("gauges", [[1, 4, 5], [0, 1, 2, 4, 5]])
def test_dry_gauges_tell_how_dry_the_cells_between_them_are(gauges):
    field = skewed("rain", 8)
    torch.manual_seed(0)
    prior = field.sample((100_000,))
    expected = prior[(prior[:, gauges] == 0).all(dim=1)]
    draws = sg.condition(field, np.zeros(len(gauges)), operator=np.eye(8)[gauges], num_draws=4000, seed=0)
    torch.testing.assert_close((draws == 0).double().mean(0), (expected == 0).double().mean(0), rtol=0, atol=0.025)
