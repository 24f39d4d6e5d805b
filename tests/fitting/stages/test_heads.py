from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special

from pyro_stargp.fitting.stages.laws.heads import CHANCE, MEAN, SCALE, Regression


def regression(family, weights, num_rows, seed=0):
    """Simulate one with these weights (sites, columns). A tenth of the rows do not count, and hold nonsense."""
    rng = np.random.default_rng(seed)
    design = rng.standard_normal((*weights.shape, num_rows))
    design[:, 0] = 1
    linear = np.einsum("sk,skr->sr", weights, design)
    target = {
        MEAN: linear + rng.standard_normal(linear.shape),
        CHANCE: 1.0 * (rng.random(linear.shape) < special.expit(linear)),
        SCALE: np.exp(linear) * rng.exponential(size=linear.shape),
    }[family]
    counts = rng.random(linear.shape) > 0.1
    return Regression(family, design, np.where(counts, target, 7.0), 1.0 * counts, np.zeros(weights.shape))


@pytest.mark.parametrize(
    ("family", "loss"),
    [
        (MEAN, lambda y, linear: (y - linear) ** 2 / 2),
        (CHANCE, lambda y, linear: -special.log_expit((2 * y - 1) * linear)),
        (SCALE, lambda y, linear: linear + y * np.exp(-linear)),
    ],
)
def test_newton_steps_reach_the_optimum_that_scipy_finds(family, loss):
    own, penalty = regression(family, np.array([[0.5, 1.0, -0.5]]), 300), np.diag([0.1, 2.0, 20.0])
    x, y = (part[0][..., own.weight[0] > 0] for part in (own.design, own.target))
    best = optimize.minimize(lambda w: loss(y, w @ x).sum() + w @ penalty @ w / 2, np.zeros(3)).x
    np.testing.assert_allclose(own.descend(penalty[None], 15, own.start).coefficients[0], best, atol=1e-4)


def test_left_out_errors_are_those_of_refits():
    own, penalty = regression(MEAN, np.array([[0.5, 1.0, -0.5]]), 25), np.eye(3)[None]
    errors = own.left_out_errors(own.descend(penalty, 1, own.start))
    for row in np.flatnonzero(own.weight[0]):
        refit = replace(own, weight=own.weight * (np.arange(25) != row)).descend(penalty, 1, own.start)
        assert errors[0, row] == pytest.approx((own.target - own.predict(refit.coefficients))[0, row])


def test_the_signal_is_the_variance_of_the_true_weights_and_shrinking_by_it_pays():
    spread = np.array([0.3, 0.5, 0.1, 0.0])
    weights = spread * np.random.default_rng(1).standard_normal((1000, 4))
    own = regression(MEAN, weights, 100)
    signal = own.equations().signal(np.zeros(1000, int), np.arange(4))
    np.testing.assert_allclose(signal[0], spread**2, rtol=0.15, atol=0.002)

    shrunk, free = (np.square(own.fit(s).coefficients - weights).mean(axis=0) for s in (signal, np.full((1, 4), 1e6)))
    assert shrunk[1] < 1.02 * free[1] and shrunk[2] < 0.6 * free[2] and shrunk[3] < 0.05 * free[3]


def test_a_repeated_column_changes_no_prediction():
    own = regression(MEAN, np.array([[0.5, 1.0]]), 200)
    twice = replace(own, design=own.design[:, [0, 1, 1]], start=np.zeros((1, 3)))
    predictions = [each.predict(each.fit(np.ones(each.start.shape)).coefficients) for each in (own, twice)]
    np.testing.assert_allclose(*predictions, atol=1e-6)
