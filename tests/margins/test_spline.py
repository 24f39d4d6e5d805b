import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline

from pyro_stargp.margins import spline
from pyro_stargp.margins.spline import GRID, REACH, SPACING

X = torch.linspace(-9, 9, 361, dtype=torch.float64)


def increasing(seed, *shape):
    return torch.from_numpy(np.random.default_rng(seed).uniform(0.05, 2.0, (*shape, len(GRID))).cumsum(axis=-1))


@pytest.mark.parametrize("seed", range(3))
def test_it_is_scipys_quadratic_b_spline_with_straight_tails(seed):
    own, extra = increasing(seed).numpy(), 9
    steps = np.arange(1, extra + 1)
    padded = np.r_[own[0] - (own[1] - own[0]) * steps[::-1], own, own[-1] + (own[-1] - own[-2]) * steps]
    reference = BSpline(-REACH + SPACING * (np.arange(len(padded) + 3) - extra - 1.5), padded, 2)
    values, slopes = spline.evaluate(torch.from_numpy(own), X)
    np.testing.assert_allclose(values, reference(X), atol=1e-12)
    np.testing.assert_allclose(slopes, reference(X, 1), atol=1e-12)


def test_the_inverse_for_a_curve_at_each_site():
    coefficients, x = increasing(0, 5), X[:, None].expand(-1, 5)
    values, slopes = spline.evaluate(coefficients, x)
    torch.testing.assert_close(spline.invert(coefficients, values), (x, slopes), atol=1e-10, rtol=0)


@pytest.mark.parametrize("function", [spline.evaluate, spline.invert])
def test_gradients_match_finite_differences(function):
    x = torch.tensor([-7.1, -0.2, 0.9, 3.3, 30.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(function, (increasing(1).requires_grad_(), x))


@pytest.mark.parametrize("function", [spline.evaluate, spline.invert])
def test_a_gap_stays_a_gap(function):
    values = function(increasing(0), torch.tensor([0.0, np.nan], dtype=torch.float64))[0]
    assert values.isnan().tolist() == [False, True]


def test_a_curve_through_given_values():
    wanted = np.sinh(GRID / 3)
    found = spline.evaluate(torch.from_numpy(spline.through(wanted)), torch.from_numpy(GRID))[0]
    np.testing.assert_allclose(found[2:-2], wanted[2:-2], atol=1e-4)


def test_a_curve_through_a_step_still_increases():
    assert (np.diff(spline.through(GRID / 1000 + 50 * (GRID > 0))) > 0).all()


def test_reins_shorten_only_the_far_tails_and_can_be_undone():
    reins, x = (0.0, 0.7), X.clone().requires_grad_()
    reined = spline.rein_in(x, reins)
    assert (reined == x)[X <= spline.REINED_FROM].all() and (reined < x)[X > spline.REINED_FROM + 0.01].all()
    back, slope = spline.let_out(reined.detach(), reins)
    torch.testing.assert_close(back, X)
    torch.testing.assert_close(1 / slope, torch.autograd.grad(reined.sum(), x)[0])
