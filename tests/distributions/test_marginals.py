import pytest
import torch
from torch.distributions import biject_to

from pyro_stargp.margins.limits import Limits, interval
from pyro_stargp.margins.marginals import LogMarginal, SplineMarginal

BOUNDS = [(None, None), (0.0, None), (None, 30.0), (0.0, 30.0)]


def spline(lower, upper):
    generator = torch.Generator().manual_seed(0)
    latent, values = torch.rand(2, 3, 6, generator=generator, dtype=torch.float64)
    return SplineMarginal((latent + 0.2).cumsum(-1) - 2, (4 * values**3 + 0.05).cumsum(-1), Limits(lower, upper, 10.0))


@pytest.mark.parametrize("marginal", [*(spline(*b) for b in BOUNDS), LogMarginal(Limits(-1.0, None, 1.0))])
def test_inverse_and_jacobian_agree_with_autograd(marginal, device):
    marginal = marginal.to(device)
    z = torch.linspace(-4, 4, 303, dtype=torch.float64, device=device).reshape(101, 3).requires_grad_()
    y = marginal(z)
    assert marginal.codomain.check(y).all()
    assert (y.diff(dim=0) > 0).all()
    (slope,) = torch.autograd.grad(y.sum(), z)
    torch.testing.assert_close(marginal.log_abs_det_jacobian(z, y), slope.log())

    y = y.detach().requires_grad_()
    back = marginal.inv(y)
    torch.testing.assert_close(back, z)
    torch.testing.assert_close(torch.autograd.grad(back.sum(), y)[0], 1 / slope, rtol=1e-6, atol=0)


@pytest.mark.parametrize("bounds", BOUNDS)
def test_spline_passes_through_its_knots_without_a_kink(bounds):
    marginal = spline(*bounds)
    knots = marginal.latent.T
    torch.testing.assert_close(marginal(knots), marginal.values.T)
    left, right = (marginal.log_abs_det_jacobian(knots + step, None) for step in (-1e-9, 1e-9))
    torch.testing.assert_close(left, right, atol=1e-4, rtol=0)


def test_far_tails_are_straight_or_stay_within_bounds():
    z = torch.tensor([[-1e4], [10.0], [20.0], [30.0]]).expand(4, 3)
    y = spline(0.0, None)(z)
    assert y.dtype == torch.float32
    assert (y[0] >= 0).all()
    torch.testing.assert_close(y[3] - y[2], y[2] - y[1])


def test_an_upper_bound_alone_is_closed_and_usable_by_guides():
    at_most = interval(None, 2.0)
    assert at_most.check(torch.tensor([2.0, 2.1])).tolist() == [True, False]
    assert biject_to(at_most)(torch.tensor(5.0)) < 2
