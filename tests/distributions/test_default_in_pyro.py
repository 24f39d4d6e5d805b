"""The default model for time series under Pyro's guides and forecasters, and under torch's transforms."""

import copy

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.forecast import Forecaster, ForecastingModel
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, AutoNormalMessenger, AutoStructured
from pyro.infer.inspect import get_model_relations
from pyro.infer.reparam import TransformReparam

import pyro_stargp as sg

STRUCTURE = sg.build_structure([0.0, 0.2, 0.5], np.arange(300.0)[:, None], ordering="time", num_neighbors=4)


@pytest.fixture(scope="module")
def weather():
    torch.manual_seed(0)
    return sg.MaternMap(STRUCTURE, space=1.0, time=2.0, nugget=0.1).sample((1,))


@pytest.fixture(scope="module")
def field(weather):
    return sg.fit(STRUCTURE, 288 + 3 * weather).extend(2)


@pytest.fixture(scope="module")
def rain(weather):
    return sg.fit(STRUCTURE, 3 * (weather + 0.2).clamp(min=0) ** 1.5)


@pytest.fixture(autouse=True)
def _fresh_state():
    torch.manual_seed(0)
    with pyro.get_param_store().scope():
        yield


def station(field):
    bias = pyro.sample("bias", dist.Normal(torch.zeros(()).double(), 0.1))
    x = pyro.sample("x", field)
    pyro.sample("seen", dist.Normal(x[..., 0, 0] + bias, 0.5), obs=x.new_tensor(292.0))


def test_the_graph_of_a_model_is_found(field):
    assert set(get_model_relations(station, (field,))["sample_sample"]["seen"]) == {"bias", "x"}


@pytest.mark.parametrize("guide_type", [AutoStructured, AutoNormalMessenger, TransformReparam])
def test_guides_move_the_field_to_an_observation(field, guide_type, request):
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
    torch.set_default_dtype(torch.float64)  # AutoStructured makes its weights in the default dtype.
    model = station
    if guide_type is TransformReparam:
        model, guide_type = poutine.reparam(station, {"x": TransformReparam()}), AutoNormal
    guide = guide_type(model)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.1, "betas": (0.5, 0.99)}), Trace_ELBO())
    for _ in range(40):
        svi.step(field)
    draws = Predictive(model, guide=guide, num_samples=30, return_sites=["x"])(field)["x"]
    assert abs(draws[..., 0, 0].mean() - 292) < 1.5  # The prior's mean is 288.


@pytest.mark.parametrize("is_rain", [False, True])
def test_second_derivatives_and_torch_func(field, rain, is_rain):
    field = rain.extend(2) if is_rain else field
    values, unused = field.sample((3,)) + 0.1, copy.deepcopy(field)  # It makes its tensors under torch.func.
    expected = torch.autograd.functional.jacobian(field.log_prob, values[0])
    torch.testing.assert_close(torch.func.grad(unused.log_prob)(values[0]), expected)
    torch.testing.assert_close(torch.func.vmap(unused.log_prob)(values), field.log_prob(values))
    plain, value = unused.to(backend="torch"), values[0].clone().requires_grad_()
    assert torch.autograd.gradgradcheck(plain.log_prob, value, fast_mode=True, atol=1e-4)


def test_theta_scales_the_noise(field):
    theta, z = field.theta.as_tensor(), torch.randn(2000, *field.event_shape).double()
    wider = field.with_theta(sg.Hyperparameters.from_tensor(theta + torch.eye(6)[0] * np.log(4)))
    first = field.structure.order[0]  # It has no inputs, so all of its spread is noise.
    ratio = wider.transform(z)[:, 0, first].std() / field.transform(z)[:, 0, first].std()
    assert ratio.item() == pytest.approx(2, rel=0.1)
    value = field.sample()
    assert torch.autograd.gradcheck(
        lambda own: field.with_theta(sg.Hyperparameters.from_tensor(own)).log_prob(value),
        theta.clone().requires_grad_(),
        atol=1e-4,
    )


def test_a_forecaster_learns_a_factor_on_rain(rain):
    class Scaled(ForecastingModel):
        def model(self, zero_data, covariates):
            factor = pyro.sample("factor", dist.LogNormal(zero_data.new_zeros(1), 1.0).to_event(1))
            self.predict(rain.extend(zero_data.shape[-2]).scaled(factor), zero_data)

    past = 3 * rain.extend(200).sample()
    forecaster = Forecaster(Scaled(), past, torch.zeros(200, 0), num_steps=60, learning_rate=0.2, log_every=0)
    factor = forecaster.guide.median()["factor"].item()
    assert factor == pytest.approx(3, rel=0.3)
    draws = forecaster(past, torch.zeros(202, 0), num_samples=500)
    expected = factor * rain.extend(202).prefix_condition(past / factor).sample((500,))
    torch.testing.assert_close((draws == 0).double().mean(0), (expected == 0).double().mean(0), rtol=0, atol=0.1)
    assert draws.mean().item() == pytest.approx(expected.mean().item(), rel=0.3)
