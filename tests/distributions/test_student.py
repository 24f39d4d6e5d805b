import math

import numpy as np
import pytest
import torch
from scipy import stats

from pyro_stargp.autoregression.student import normal_to_student, student_log_prob, student_to_normal

DEGREES = [2.5, 4.125, 14.125, 164.125, 5000.0]


@pytest.mark.parametrize("df", DEGREES)
def test_tail_probabilities_match_scipy(df, device):
    z = torch.linspace(0, 37, 3001, dtype=torch.float64, device=device)
    t = normal_to_student(z, df)
    np.testing.assert_allclose(stats.norm.isf(stats.t.sf(t.cpu(), df)), z.cpu(), rtol=1e-12, atol=1e-12)
    torch.testing.assert_close(student_to_normal(t, df), z, rtol=1e-12, atol=1e-13)
    assert torch.equal(normal_to_student(-z, df), -t)


@pytest.mark.parametrize("df", [*DEGREES, math.inf])
def test_log_prob_matches_scipy(df):
    t = torch.linspace(-60, 60, 241, dtype=torch.float64)
    np.testing.assert_allclose(student_log_prob(t, df), stats.t.logpdf(t, df), rtol=1e-11)


@pytest.mark.parametrize("df", [4.125, 164.125])
def test_round_trip_where_the_tail_probability_underflows(df):
    t = torch.logspace(0, 300, 200, dtype=torch.float64)
    z = student_to_normal(t, df)
    assert (z.diff() > 0).all()
    assert student_log_prob(t, df).isfinite().all()
    torch.testing.assert_close(normal_to_student(z, df), t, rtol=1e-8, atol=0)


@pytest.mark.parametrize("function", [normal_to_student, student_to_normal, student_log_prob])
def test_gradients_match_finite_differences(function):
    x = torch.tensor([-6.0, -2.0, 0.0, 1e-9, 0.3, 4.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(function, (x, 4.0))
    assert torch.autograd.gradgradcheck(function, (x, 4.0))


@pytest.mark.parametrize("function", [normal_to_student, student_to_normal])
def test_special_values_and_dtype_pass_through(function):
    x = torch.tensor([-math.inf, 0.0, math.inf, math.nan])
    torch.testing.assert_close(function(x, 9.0), x, equal_nan=True)
    assert torch.equal(function(torch.tensor(1.5), math.inf), torch.tensor(1.5))


def test_long_strided_input():
    z = torch.linspace(-8, 8, 200_000, dtype=torch.float64).reshape(400, 500).T
    torch.testing.assert_close(normal_to_student(z, 5.0)[-1], normal_to_student(z[-1], 5.0))


@pytest.mark.parametrize("function", [normal_to_student, student_to_normal, student_log_prob])
def test_no_value_is_read_back(function):
    x = torch.empty(3, 4, device="meta", requires_grad=True)
    (gradient,) = torch.autograd.grad(function(x, 9.0).sum(), x)
    assert gradient.is_meta
