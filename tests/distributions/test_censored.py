"""Scores and forecasts over gaps and atoms, against a dense Gaussian."""

import json
import pickle

import numpy as np
import pyro
import pytest
import torch
from scipy import stats

import pyro_stargp as sg
from pyro_stargp.autoregression.autoregression import Autoregression
from pyro_stargp.autoregression.recipe import Recipe
from pyro_stargp.distributions.state import from_state, to_state
from pyro_stargp.margins.limits import Limits
from pyro_stargp.margins.marginals import LogMarginal
from pyro_stargp.margins.standardization import Standardization

SHAPE = (3, 2)
DRY = Limits(0.0, None, 5.0, lower_atom=True)
NAN = np.nan


@pytest.fixture(scope="module")
def gaussian():
    """A Gaussian map, with its mean and covariance."""
    rng = np.random.default_rng(0)
    structure = sg.build_structure([[0.0], [1.0]], np.arange(3.0)[:, None], ordering="time", num_neighbors=2)
    weights, variance = rng.uniform(0.2, 0.5, (6, 2)) * (structure.neighbors >= 0), rng.uniform(0.3, 0.8, 6)
    loc, scale = rng.normal(0.2, 0.2, SHAPE), rng.uniform(0.7, 1.5, SHAPE)
    recipe = Recipe(structure, weights=weights, variance=variance)
    parts = Autoregression(recipe, Standardization(loc, scale), None, torch.zeros(1, *SHAPE, dtype=torch.float64))

    whiten = np.eye(6)
    np.subtract.at(whiten, (structure.order[:, None], structure.order[structure.neighbors]), weights)
    root = scale.reshape(6, 1) * np.linalg.inv(whiten)[:, structure.order] * np.sqrt(variance)
    return sg.TransportMap.from_autoregression(parts, None), loc.ravel(), root @ root.T


def given(mean, cov, values, seen):
    gain = cov[np.ix_(~seen, seen)] @ np.linalg.inv(cov[np.ix_(seen, seen)])
    return mean[~seen] + gain @ (values - mean)[seen], cov[np.ix_(~seen, ~seen)] - gain @ cov[np.ix_(seen, ~seen)]


def density(mean, cov, values, seen):
    return stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)]).logpdf(values[seen])


def test_complete_fields_score_exactly(gaussian):
    field, mean, cov = gaussian
    values = np.random.default_rng(1).normal(size=(4, 6))
    result = sg.score(field, values.reshape(4, *SHAPE))
    assert result.exact
    assert result.num_values.tolist() == [6] * 4
    np.testing.assert_allclose(result.log_prob, stats.multivariate_normal(mean, cov).logpdf(values))


def test_gaps_are_integrated_out_under_a_marginal(gaussian):
    field, mean, cov = gaussian
    latent = np.array([[0.3, NAN, NAN, 1.0, -0.5, NAN], [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]])
    result = sg.score(field.with_marginal(LogMarginal(Limits(0.0, None, 5.0))), np.exp(latent).reshape(2, *SHAPE))
    expected = [density(mean, cov, row, ~np.isnan(row)) - np.nansum(row) for row in latent]
    assert not result.exact
    assert result.num_values.tolist() == [3, 6]
    assert (result.normal_scores.flatten(1).isnan().numpy() == np.isnan(latent)).all()
    np.testing.assert_allclose(result.log_prob, expected, atol=0.05)


def test_an_atom_counts_as_a_probability(gaussian):
    field, mean, cov = gaussian
    values = np.array([0.0, 0.7, 0.0, 0.0, 1.2, 0.0])
    orthant = stats.multivariate_normal(*given(mean, cov, values, values > 0), seed=0).logcdf(np.zeros(4))
    log_prob = sg.CensoredMap(field, DRY).log_prob(torch.tensor(values).reshape(SHAPE))
    assert log_prob.shape == ()
    assert float(log_prob) == pytest.approx(density(mean, cov, values, values > 0) + orthant, abs=0.06)


def test_gap_under_a_nonlinear_map_matches_quadrature(gaussian):
    torch.manual_seed(0)
    theta = sg.Hyperparameters(d1=-1.0, d2=0.0, sigma1=-1.0, sigma2=0.0, q=-1.0, gamma=0.0)
    field = sg.TransportMap(gaussian[0].structure, theta, gaussian[0].sample((25,)))
    values = gaussian[0].sample().repeat(801, 1, 1)
    values[:, 1, 0] = torch.linspace(-10, 10, 801)
    expected = field.log_prob(values).logsumexp(0) + np.log(20 / 800)
    values[:, 1, 0] = NAN
    assert float(sg.score(field, values[:1]).log_prob) == pytest.approx(float(expected), abs=0.15)


def test_normal_scores_of_own_draws_are_standard_normal(gaussian):
    torch.manual_seed(0)
    field = sg.CensoredMap(gaussian[0], DRY)
    draws = field.sample((96,))
    assert field.support.check(draws).all()
    assert 0.3 < (draws == 0).double().mean() < 0.6
    assert stats.kstest(sg.score(field, draws).normal_scores.flatten(), "norm").pvalue > 0.01


def test_forecast_from_a_dry_day_and_a_gap(gaussian):
    field, mean, cov = gaussian
    past = np.array([0.8, NAN, 0.0, 0.4])
    seen = np.array([True, False, False, True, False, False])
    hidden = np.random.default_rng(0).multivariate_normal(*given(mean, cov, np.r_[past, 0, 0], seen), 200_000)
    expected = np.maximum(hidden[hidden[:, 1] < 0, 2:], 0)

    noise = torch.randn(2000, 1, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    field, past = sg.CensoredMap(field, DRY), torch.tensor(past).reshape(2, 2)
    (draws,) = sg.forecast(field, past, [noise])
    np.testing.assert_allclose(draws[:, 0].mean(0), expected.mean(0), atol=0.04)
    np.testing.assert_allclose((draws[:, 0] == 0).double().mean(0), (expected == 0).mean(0), atol=0.035)
    torch.testing.assert_close(next(sg.forecast(field, past, [noise[:5]])), draws[:5])

    torch.manual_seed(0)
    conditioned = field.prefix_condition(past.expand(2000, 2, 2)).sample()
    np.testing.assert_allclose(conditioned[:, 0].mean(0), expected.mean(0), atol=0.04)


def test_forecast_from_a_complete_past_is_exact_conditioning(gaussian):
    field, mean, cov = gaussian
    field, past = field.with_marginal(LogMarginal(Limits(0.0, None, 5.0))), np.array([0.5, 2.0])
    expected = given(mean, cov, np.r_[np.log(past), np.zeros(4)], np.arange(6) < 2)
    # The logarithm of a forecast is affine in the noise: no noise gives its mean, and unit noises a root.
    (draws,) = sg.forecast(field, past[None], [torch.eye(5, dtype=torch.float64)[:, 1:].reshape(5, 2, 2)])
    centre, *moved = draws.log().flatten(1).numpy()
    np.testing.assert_allclose(centre, expected[0])
    np.testing.assert_allclose((moved - centre).T @ (moved - centre), expected[1])


def test_works_in_a_plate_and_survives_saving(gaussian):
    field = sg.CensoredMap(gaussian[0], DRY)
    with pyro.plate("members", 4):
        draws = pyro.sample("rain", field)
    assert draws.shape == (4, *SHAPE)
    settings, arrays = to_state(field)
    for copy in (from_state(json.loads(json.dumps(settings)), arrays), pickle.loads(pickle.dumps(field))):
        torch.testing.assert_close(copy.log_prob(draws), field.log_prob(draws))


@pytest.mark.parametrize(("value", "message"), [(-1.0, "beyond the bound 0"), (np.inf, "mark a gap with NaN")])
def test_impossible_values_are_named(gaussian, value, message):
    with pytest.raises(ValueError, match=message):
        sg.score(sg.CensoredMap(gaussian[0], DRY), torch.full((1, *SHAPE), value))


def test_the_estimate_refuses_to_pass_for_differentiable(gaussian):
    with pytest.raises(ValueError, match="without a gradient"):
        sg.CensoredMap(gaussian[0], DRY).log_prob(torch.ones(SHAPE, requires_grad=True))
