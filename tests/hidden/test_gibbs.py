import numpy as np
import pytest
from scipy import special, stats

from pyro_stargp.hidden.gaussian import SparseGaussian
from pyro_stargp.hidden.gibbs import Chains
from pyro_stargp.margins.limits import ABOVE, BELOW, MISSING, OBSERVED

KINDS = np.array([BELOW, OBSERVED, MISSING, BELOW, ABOVE, OBSERVED, BELOW])
VALUES = np.array([0.2, 0.5, np.nan, -0.6, 0.0, -0.3, 3.0])


RNG = np.random.default_rng(0)
ORDER = RNG.permutation(7)
INPUTS = np.array([[ORDER[k - j] if k >= j else -1 for j in (1, 2)] for k in range(7)])
WEIGHTS, SD, MEAN = RNG.uniform(0.1, 0.6, (7, 2)), RNG.uniform(0.4, 1, 7), RNG.normal(0, 0.3, 7)


@pytest.fixture(scope="module")
def model():
    return SparseGaussian.from_weights(ORDER, INPUTS, WEIGHTS, SD, MEAN)


def dense():
    """The mean and covariance, from running the recursion on each value's own noise."""
    root = np.zeros((7, 7))
    for k, target in enumerate(ORDER):
        root[target] = sum(weight * root[i] for i, weight in zip(INPUTS[k], WEIGHTS[k], strict=True) if i >= 0)
        root[target, k] = SD[k]
    return MEAN, root @ root.T


@pytest.fixture(scope="module")
def by_rejection():
    """Posterior draws of the hidden values, and the log evidence, from the dense Gaussian."""
    mean, cov = dense()
    seen, hidden = KINDS == OBSERVED, KINDS != OBSERVED
    gain = cov[np.ix_(hidden, seen)] @ np.linalg.inv(cov[np.ix_(seen, seen)])
    draws = np.random.default_rng(1).multivariate_normal(
        mean[hidden] + gain @ (VALUES - mean)[seen],
        cov[np.ix_(hidden, hidden)] - gain @ cov[np.ix_(seen, hidden)],
        10**6,
    )
    kept = ((KINDS[hidden] == MISSING) | (KINDS[hidden] * (draws - VALUES[hidden]) > 0)).all(1)
    density = stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)]).logpdf(VALUES[seen])
    return draws[kept], density + np.log(kept.mean())


def started_chains(model, count):
    chains = Chains(np.tile(VALUES[:, None], count), np.tile(KINDS[:, None], count), np.random.default_rng(2))
    chains.start(model)
    return chains


def test_log_prob_is_the_dense_gaussian(model):
    x = np.random.default_rng(3).normal(size=(7, 4))
    np.testing.assert_allclose(model.log_prob(x), stats.multivariate_normal(*dense()).logpdf(x.T))


def test_the_two_solves_give_the_covariance(model):
    np.testing.assert_allclose(model.solve(model.solve(np.eye(7), transpose=True)), dense()[1])


def test_chains_reach_the_posterior(model, by_rejection):
    chains = started_chains(model, 10000)
    chains.run(model, 60)
    draws, expected = chains.values[KINDS != OBSERVED].T, by_rejection[0]
    assert (VALUES[KINDS == OBSERVED] == chains.values[KINDS == OBSERVED].T).all()
    assert (VALUES[KINDS == BELOW] >= chains.values[KINDS == BELOW].T).all()
    np.testing.assert_allclose(draws.mean(0), expected.mean(0), atol=0.03)
    np.testing.assert_allclose(np.cov(draws.T), np.cov(expected.T), atol=0.03)


def test_annealing_is_unbiased_and_tight(model, by_rejection):
    estimates = started_chains(model, 2000).anneal(model, 100)
    assert special.logsumexp(estimates) - np.log(2000) == pytest.approx(by_rejection[1], abs=0.04)
    assert estimates.std() < 0.3


def test_start_draws_from_the_prior_when_nothing_is_known(model):
    chains = Chains(np.zeros((7, 20000)), np.full((7, 20000), MISSING), np.random.default_rng(4))
    chains.start(model)
    mean, cov = dense()
    np.testing.assert_allclose(chains.values.mean(1), mean, atol=0.04)
    np.testing.assert_allclose(np.cov(chains.values), cov, atol=0.06)
