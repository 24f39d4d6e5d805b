import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import pyro_stargp as sg
from pyro_stargp.fitting import FitWarning
from pyro_stargp.fitting.sample import evenly_spaced, stratified_positions
from tests.fitting.simulated import simulate


def standardized(y):
    return (y - y.mean(dim=0)) / y.std(dim=0)


def test_theta_maximises_the_integrated_likelihood():
    _, structure, y = simulate(30, num_frames=30, num_places=80, ordering="maximin")
    field = sg.fit(structure, y, "paper")

    def loss(point):
        point = torch.tensor(point, requires_grad=True)
        joint = sg.IntegratedTransportMap(field.structure, sg.Hyperparameters.from_tensor(point), len(y))
        value = -joint.log_prob(standardized(y))
        return value.item(), torch.autograd.grad(value, point)[0].numpy()

    estimate = field.theta.as_tensor().numpy()
    assert field.summary.converged
    assert loss(estimate)[0] < minimize(loss, estimate, jac=True, options={"maxiter": 10}).fun + 3
    dampings = np.exp(-np.arange(1, 17) * np.exp(field.theta.q) / 2)
    assert field.structure.num_neighbors == pytest.approx((dampings >= 0.01).sum(), abs=1)


@pytest.mark.filterwarnings("error")
def test_the_result_is_the_published_predictive_in_the_units_of_y(backend):
    _, structure, y = simulate(32, num_frames=4)
    y, new = 5 * y[:30] + 280, 5 * y[30:] + 280
    field = sg.fit(structure, y, "paper", backend=backend)
    plain = sg.TransportMap(field.structure, field.theta, standardized(y))
    expected = plain.log_prob((new - y.mean(dim=0)) / y.std(dim=0)) - y.std(dim=0).log().sum()
    torch.testing.assert_close(field.log_prob(new), expected)


def test_a_collapse_of_the_noise_is_reported():
    _, structure, y = simulate(5)
    with pytest.warns(FitWarning, match="noise variance collapsed"):
        field = sg.fit(structure, y, "paper")
    assert "collapsed" in str(field.summary)


def test_samples_keep_the_coarse_points_and_are_unbiased():
    spacing = 1 / np.sqrt(np.arange(1, 50_001))
    positions, weight = stratified_positions(spacing, 1000)
    assert len(positions) <= 1000 and set(range(10)) <= set(positions)
    assert weight.sum() == pytest.approx(len(spacing), rel=0.01)
    assert weight @ spacing[positions] ** 2 == pytest.approx((spacing**2).sum(), rel=0.02)


def test_even_samples_do_not_alias():
    chosen = evenly_spaced(1600, 160)
    assert len(set(chosen)) == 160
    assert np.bincount(chosen % 10).min() >= 14
