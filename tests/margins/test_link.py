import numpy as np
import pytest
import torch
from scipy import special

from pyro_stargp.margins.limits import Limits
from pyro_stargp.margins.link import Floor, Link

X = torch.linspace(-12, 12, 97, dtype=torch.float64)
# Each link with its formula in SciPy's terms.
LINKS = {
    "free": (Link(Limits(None, None, 1.0)), lambda x: x),
    "rain": (Link(Limits(0.0, None, 9.0), 0.5, 3.0), lambda x: 0.5 * np.logaddexp(0, x) ** 3),
    "ceiling": (Link(Limits(None, 4.0, 9.0), 2.0), lambda x: 4 - 2 * np.logaddexp(0, -x)),
    "interval": (Link(Limits(-1.0, 7.0, 8.0)), lambda x: -1 + 8 * special.expit(x)),
}


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize(("link", "formula"), LINKS.values(), ids=LINKS)
def test_values_inverse_and_slope(link, formula):
    np.testing.assert_allclose(y := link.forward(X), formula(X.numpy()), rtol=1e-12)
    x, log_slope = link.inverse(y)
    np.testing.assert_allclose(x, X, atol=1e-8)
    differences = (formula(X.numpy() + 1e-4) - formula(X.numpy() - 1e-4)) / 2e-4
    np.testing.assert_allclose(torch.as_tensor(log_slope).expand_as(X).exp(), differences, rtol=1e-5)


def test_a_value_past_a_bound_has_no_density_and_one_on_it_is_read_as_just_inside():
    link = Link(Limits(0.0, 100.0, 80.0), least=0.5)
    x, _ = link.inverse(tensor(-1, 0, 100, 101))
    assert x[[0, 3]].isnan().all()
    np.testing.assert_allclose(link.forward(x[1:3]), [0.5, 99.5], atol=0.01)
    assert link.beyond(tensor(-1, 0, 100, 101, np.nan)).tolist() == [True, False, False, True, False]


def test_only_rounding_is_snapped_to_an_atom():
    link = Link(Limits(0.0, None, 10.0, lower_atom=True))
    assert link.snap(tensor(-1, -1e-3, 1e-7, 0.1)).tolist() == [-1, 0, 0, 0.1]


def test_a_floor_keeps_the_order_and_leaves_a_value_far_above_alone():
    floor, other, free = Floor(0, 0.5, 0.05), torch.full_like(X, 2.0), X.clone().requires_grad_()
    y = floor.forward(free, other)
    assert (y > 2).all()
    np.testing.assert_allclose(y.detach()[X > 10], X[X > 10], atol=1e-6)
    back, log_slope = floor.inverse(y.detach(), other)
    np.testing.assert_allclose(back, X, atol=1e-3)
    np.testing.assert_allclose(log_slope, torch.autograd.grad(y.sum(), free)[0].log(), atol=1e-3)


def test_a_floor_with_a_tie_a_breach_and_an_absent_partner():
    floor, other = Floor(0, 0.5, 0.05), tensor(2, 2, np.nan)
    free, log_slope = floor.inverse(tensor(2, 1, 1), other)
    assert free[1].isnan() and free[2] == 1 and log_slope[2] == 0
    np.testing.assert_allclose(floor.forward(free, other)[[0, 2]], [2.05, 1])
