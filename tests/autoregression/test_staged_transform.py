"""The map of a fitted model of rain and temperature: invertible, differentiable, and the same on both engines."""

import numpy as np
import pytest
import torch
import xarray as xr
from scipy import stats
from torch.autograd import forward_ad
from torch.testing import assert_close

import pyro_stargp as sg
from pyro_stargp.fields import draws

PLACES, STEPS = 5, 4


@pytest.fixture(scope="module")
def weather():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(2, 6, 150, PLACES)).cumsum(axis=-1) / np.sqrt(np.arange(1, PLACES + 1))
    warmth, wetness = (noise + 0.7 * np.roll(noise, 1, axis=2)).astype(np.float64)
    dims = "member", "time", "station"
    coords = {"time": xr.date_range("2000", periods=150), "lon": ("station", np.arange(PLACES) / 2.0)}
    variables = {"tas": (dims, 10 + warmth - wetness / 2), "pr": (dims, wetness.clip(min=0) ** 2, {"units": "mm"})}
    data = xr.Dataset(variables, coords | {"lat": ("station", 50 + rng.random(PLACES))})
    return sg.Emulator.fit(data, var=["tas", "pr"])


@pytest.fixture
def transform(weather, backend):
    return weather.distribution.latent.triangular.resized(STEPS).to(dtype=torch.float64, backend=backend)


def normals(count):
    return torch.from_numpy(np.random.default_rng(1).normal(size=(count, STEPS, PLACES, 2)))


def test_the_inverse_gives_the_normals_back(transform):
    z = normals(9)
    y = transform(z)
    assert torch.equal(z, normals(9)) and (y[..., 1] < 0).any() and (y[..., 1] > 0).any()
    assert_close(transform.inv(y), z, rtol=0, atol=1e-8)
    assert_close(y, transform.to(backend="torch")(z), rtol=1e-9, atol=1e-9)


def test_the_density_follows_from_the_jacobian(transform):
    (z,) = normals(1)
    jacobian = torch.autograd.functional.jacobian(transform.to(backend="torch"), z, vectorize=True).view(z.numel(), -1)
    expected = stats.norm.logpdf(z).sum() - float(jacobian.slogdet().logabsdet)
    assert float(transform.log_prob(transform(z))) == pytest.approx(expected, abs=1e-8)


def test_gradients_equal_finite_differences(transform):
    z = normals(1)
    y = transform(z)
    for function, at in ((transform, z), (transform.inv, y), (transform.log_prob, y)):
        assert torch.autograd.gradcheck(function, at.requires_grad_(), fast_mode=True)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_forward_derivatives_and_torch_func_are_not_lost_in_the_kernels(transform):
    y = transform(normals(1)[0])
    (gradient,) = torch.autograd.grad(transform.log_prob(y.requires_grad_()), y)
    assert_close(torch.func.grad(transform.log_prob)(y.detach()), gradient)
    with forward_ad.dual_level():
        result = transform.log_prob(forward_ad.make_dual(y.detach(), torch.ones_like(y)))
        assert_close(forward_ad.unpack_dual(result).tangent, gradient.sum())


def test_the_density_of_the_rest_given_the_first_steps(transform):
    y = transform(normals(3))
    first, rest = y[:, :2], y[:, 2:]
    assert_close(transform.resized(2).log_prob(first) + transform.given(first).log_prob(rest), transform.log_prob(y))


def test_a_gap_gives_nan_and_an_infinite_value_no_density(transform):
    y = transform(normals(3))
    y[0, 1, 2, 0], y[1, 1, 2, 0] = torch.nan, torch.inf
    log_prob = transform.log_prob(y)
    assert log_prob[0].isnan() and log_prob[1] == -torch.inf and log_prob[2].isfinite()


def test_a_member_depends_only_on_the_model_the_seed_and_its_number(weather, monkeypatch):
    many = weather.sample(11, seed=3)
    monkeypatch.setattr(draws, "_STREAM_VALUES", 70)
    for count in (1, 6):
        xr.testing.assert_equal(weather.sample(count, seed=3), many.isel(member=slice(count)))
    assert not weather.sample(1, seed=4).tas.equals(many.tas[:1])
