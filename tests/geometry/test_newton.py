import numpy as np
from scipy.optimize import lsq_linear

from pyro_stargp.geometry.newton import descend


def test_a_bounded_least_squares_problem_agrees_with_scipy():
    rng = np.random.default_rng(0)
    for _ in range(30):
        a, b = rng.normal(size=(8, 4)), 6 * rng.normal(size=8)

        def evaluate(x, a=a, b=b):
            return np.sum((a @ x - b) ** 2) / 2, a.T @ (a @ x - b), a.T @ a

        found = descend(evaluate, np.zeros(4), np.tile([-2.0, 2.0], (4, 1)), 1e-10)
        assert found.converged
        np.testing.assert_allclose(found.point, lsq_linear(a, b, (-2, 2), method="bvls").x, atol=1e-4)


def test_a_loss_that_is_not_finite_is_backed_away_from_or_reported():
    def evaluate(x):
        return (np.nan if x[0] > 0.6 else (x[0] - 0.5) ** 2), 2 * (x - 0.5), np.full((1, 1), 0.1)

    bounds = np.array([[-5.0, 5.0]])
    assert abs(descend(evaluate, np.zeros(1), bounds, 1e-8).point[0] - 0.5) < 1e-3
    assert not descend(evaluate, np.ones(1), bounds, 1e-8).converged
