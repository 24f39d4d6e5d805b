import numpy as np
import pytest
import torch

import pyro_stargp as sg
from pyro_stargp.inference import refinement

TIMES, PLACES = 2, 6
SITES, DAYS = np.linspace(0, 1, PLACES) ** 1.3, np.arange(TIMES)[:, None]
STRUCTURE = sg.build_structure(SITES, 0.5 * DAYS, ordering="time")
POINTS = torch.tensor(STRUCTURE.points(np.arange(TIMES * PLACES)))
COVARIANCE = 4 * torch.exp(-torch.cdist(POINTS, POINTS))


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def gaussian_fields(count):
    noise = torch.randn(count, TIMES * PLACES, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    return (noise @ torch.linalg.cholesky(COVARIANCE).T).unflatten(1, (TIMES, PLACES))


def observe(values):
    """A field of NaN but for the given {flat position: value}."""
    observations = torch.full((TIMES * PLACES,), torch.nan, dtype=torch.float64)
    observations[list(values)] = torch.tensor(list(values.values()), dtype=torch.float64)
    return observations.reshape(TIMES, PLACES)


def assert_matches_kriging(draws, mean, covariance, observations, noise, tolerance):
    data = observations.flatten()
    seen = ~data.isnan()
    gain = covariance[:, seen] @ torch.linalg.inv(covariance[seen][:, seen] + noise**2 * torch.eye(int(seen.sum())))
    mean, sd = mean + gain @ (data - mean)[seen], (covariance - gain @ covariance[seen]).diagonal().abs().sqrt()
    draws = draws.flatten(1).cpu()
    assert ((draws.mean(0) - mean).abs() < 1.5 * tolerance * sd + 1e-6).all()
    torch.testing.assert_close(draws.std(0), sd, rtol=tolerance, atol=1e-6)


def test_a_nearly_gaussian_map_gives_the_gaussian_answer(device):
    y = gaussian_fields(200)
    theta = sg.Hyperparameters(d1=0.0, d2=0.0, sigma1=-12.0, sigma2=0.0, q=-3.0, gamma=0.0)
    observations = observe({1: 2.0, 4: -1.0, 8: 3.0})
    draws = sg.condition(sg.TransportMap(STRUCTURE, theta, y.to(device)), observations, noise=0.3, num_draws=200)
    covariance = y.flatten(1).T @ y.flatten(1) / len(y)
    assert_matches_kriging(draws, torch.zeros(TIMES * PLACES), covariance, observations, 0.3, tolerance=0.25)


@pytest.mark.parametrize("noise", [0.0, 0.5])
@pytest.mark.parametrize("given_past", [False, True])
def test_the_gaussian_baseline_is_conditioned_exactly(noise, given_past):
    y = 288 + gaussian_fields(20)
    field, observations = sg.fit(STRUCTURE, y, method="gaussian"), observe({2: 290.0, 6: 287.0, 10: 289.0})
    if given_past:
        field, observations = field.prefix_condition(y[0, :1]), observations[1:]
    size = field.event_shape.numel()
    mean = field.transform(torch.zeros(field.event_shape, dtype=torch.float64)).flatten()
    root = field.transform(torch.eye(size, dtype=torch.float64).unflatten(1, field.event_shape)).flatten(1) - mean
    draws = sg.condition(field, observations, noise=noise, num_draws=1000)
    assert_matches_kriging(draws, mean, root.T @ root, observations, noise, tolerance=0.1)


def assert_matches_weighted_draws(draws, prior, log_weights):
    weights = log_weights.softmax(dim=0)[:, None]
    for share in (0.2, 0.5, 0.8):
        quantiles = draws.flatten(1).quantile(share, dim=0)
        below, up_to = (
            (weights * side).sum(0) for side in (prior.flatten(1) < quantiles, prior.flatten(1) <= quantiles)
        )
        assert (below < share + 0.15).all()
        assert (up_to > share - 0.15).all()


def test_a_nonlinear_skewed_posterior_matches_importance_sampling():
    x, errors = torch.randn(2, 60, dtype=torch.float64)
    y = torch.stack([x, (2 * x).tanh() + 0.3 * errors], dim=1)
    structure = sg.Structure([0, 1], [[-1], [0]], [1.0, 0.5])
    theta = sg.Hyperparameters(d1=-2.0, d2=0.0, sigma1=0.0, sigma2=0.0, q=-2.0, gamma=0.0)
    field = sg.TransportMap(structure, theta, y).with_marginal(torch.distributions.ExpTransform())
    draws = sg.condition(field, torch.tensor([torch.nan, 2.5]), noise=0.5, num_draws=200)
    prior = field.sample((20_000,))
    assert_matches_weighted_draws(draws, prior, -0.5 * ((prior[:, 1] - 2.5) / 0.5) ** 2)


def test_a_dry_gauge_is_read_as_an_inequality():
    rain = (gaussian_fields(40) + 0.5).clamp(min=0)
    field = sg.fit(STRUCTURE, rain, method="gaussian", bounds=(0, None))
    draws = sg.condition(field, observe({1: 0.0, 10: 2.0}), noise=0.4, num_draws=200)
    prior = field.sample((40_000,))
    log_weights = (-0.5 * ((prior[:, 1, 4] - 2) / 0.4) ** 2).where(prior[:, 0, 1] == 0, -torch.inf)
    assert (draws[:, 0, 1] == 0).all()
    assert_matches_weighted_draws(draws, prior, log_weights)


def test_constants_stay_and_a_copy_informs_its_source():
    y = gaussian_fields(20).float()
    y = torch.cat([y, y[..., :1], torch.full_like(y[..., :1], 7.0)], dim=-1)
    structure = sg.build_structure(np.append(SITES, [SITES[0], 2.0]), 0.5 * DAYS, ordering="time")
    observations, noise = torch.full((TIMES, PLACES + 2), torch.nan), torch.tensor([[0.0], [0.01]])
    observations[:, -2], observations[1, 0] = 1.5, 1.7
    with torch.no_grad():
        draws = sg.condition(sg.fit(structure, y, method="paper"), observations, noise=noise, num_draws=5)
    assert draws.dtype == torch.float32
    assert (draws[..., -1] == 7).all()
    assert torch.equal(draws[..., 0], draws[..., -2])
    torch.testing.assert_close(draws[..., 0], torch.tensor([1.5, 1.6]).expand(5, 2), rtol=0, atol=0.04)


@pytest.fixture(scope="module")
def field():
    return sg.fit(STRUCTURE, gaussian_fields(20), method="paper")


def test_all_or_nothing_may_be_observed(field):
    value = field.sample()
    torch.testing.assert_close(sg.condition(field, value.numpy(), num_draws=2), value.expand(2, -1, -1))
    assert field.log_prob(sg.condition(field, value * torch.nan, num_draws=1)).isfinite().all()


def test_a_chain_that_is_stuck_is_reported(field, monkeypatch):
    monkeypatch.setattr(refinement, "_energy", lambda _, u: (np.full(u.shape[1], np.nan), np.zeros_like(u)))
    with pytest.warns(UserWarning, match="mixed poorly"):
        sg.condition(field, observe({0: 1.0}), num_draws=4, refine=2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observations": torch.zeros(PLACES)}, "pass one field"),
        ({"observations": observe({3: torch.inf})}, r"observations\[0, 3\] is inf"),
        ({"noise": -1.0}, "negative"),
        ({"noise": torch.ones(PLACES + 1)}, "noise has shape"),
        ({"num_draws": 0}, "at least 1"),
        ({"refine": -1}, "at least 0"),
        ({"operator": np.ones((2, PLACES))}, r"pass \(k, 12\)"),
        ({"operator": np.ones((2, TIMES * PLACES))}, "one for each operator row"),
        ({"operator": np.zeros((1, TIMES * PLACES)), "observations": [1.0]}, "Row 0 of operator is all zeros"),
        ({"operator": np.full((1, TIMES * PLACES), np.nan), "observations": [1.0]}, "operator holds NaN"),
        ({"field": None}, "pass a TransportMap"),
    ],
)
def test_bad_input_is_refused(field, changes, message):
    with pytest.raises(ValueError, match=message):
        sg.condition(**({"field": field, "observations": observe({0: 1.0})} | changes))


def test_batches_are_refused(field):
    with pytest.raises(ValueError, match="one map at a time"):
        sg.condition(field.expand([2]), observe({0: 1.0}))
