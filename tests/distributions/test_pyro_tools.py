"""The rest of Pyro and torch: dependencies, structured guides, moments, compilers, and rain as a likelihood."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.forecast import Forecaster, ForecastingModel
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormalMessenger, AutoRegressiveMessenger, AutoStructured
from pyro.infer.inspect import get_model_relations
from pyro.infer.reparam import TransformReparam
from scipy import stats

import pyro_stargp as sg
from pyro_stargp.margins.limits import Limits

STRUCTURE = sg.build_structure(np.linspace(0, 1, 5), np.arange(3.0)[:, None], ordering="time", num_neighbors=14)
Y = torch.tensor(np.random.default_rng(0).normal(size=(12, 3, 5)).cumsum(axis=-1) / 2)
DRY = Limits(0.0, None, 5.0, lower_atom=True)


@pytest.fixture(autouse=True)
def _fresh_state():
    torch.manual_seed(0)
    pyro.clear_param_store()


@pytest.fixture(scope="module")
def field():
    return sg.fit(STRUCTURE, 288 + Y, share=False)


def test_a_fitted_map_takes_another_theta(field):
    value, theta = 288 + Y[0], field.theta.as_tensor()
    torch.testing.assert_close(field.with_theta(field.theta).log_prob(value), field.log_prob(value))

    def log_prob(values):
        return field.with_theta(sg.Hyperparameters.from_tensor(values)).log_prob(value)

    both = torch.stack([theta, theta + 0.5])
    torch.testing.assert_close(log_prob(both), torch.stack([log_prob(values) for values in both]))
    assert log_prob(both).diff().abs() > 0.01
    assert torch.autograd.gradcheck(log_prob, theta.clone().requires_grad_(), atol=1e-4)


def test_the_engine_can_be_chosen_after_fitting(field):
    value = (288 + Y[0] / 2).requires_grad_()
    torch.testing.assert_close(field.to(backend="torch").log_prob(value), field.log_prob(value))
    assert torch.autograd.gradgradcheck(field.to(backend="torch").log_prob, value, fast_mode=True)
    with pytest.raises(ValueError, match="backend='gpu' is unknown"):
        field.to(backend="gpu")


def hierarchy():
    theta = sg.sample_hyperparameters()
    pyro.sample("y", sg.IntegratedTransportMap(STRUCTURE, theta, len(Y)), obs=Y)
    x = pyro.sample("x", sg.TransportMap(STRUCTURE, theta, Y))
    pyro.sample("seen", dist.Normal(x[..., 0, 0], 0.1), obs=Y.new_tensor(1.0))


def test_the_graph_of_a_model_is_found():
    parents, theta = get_model_relations(hierarchy)["sample_sample"], {"d1", "d2", "sigma1", "sigma2", "q", "gamma"}
    assert (set(parents["y"]), set(parents["x"]), parents["seen"]) == (theta, theta, ["x"])


@pytest.mark.parametrize("guide_type", [AutoStructured, AutoNormalMessenger, AutoRegressiveMessenger])
def test_structured_and_messenger_guides_learn(guide_type, request):
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
    torch.set_default_dtype(torch.float64)  # AutoStructured makes its weights in the default dtype.
    svi = SVI(hierarchy, guide_type(hierarchy), pyro.optim.Adam({"lr": 0.03}), Trace_ELBO())
    losses = [svi.step() for _ in range(30)]
    assert np.mean(losses[-5:]) < np.mean(losses[:5])


def test_moments_are_exact_or_refused(field):
    process = sg.MaternMap(STRUCTURE, torch.tensor([1.0, 3.0]).double(), 0.4, 2.0, nugget=0.1)
    torch.testing.assert_close(process.variance, Y.new_tensor([1.1, 3.1])[:, None, None].expand(2, 3, 5))
    future = process.prefix_condition(Y[0, :1])
    torch.testing.assert_close(future.mean, future.sample((20_000,)).mean(dim=0), rtol=0, atol=0.05)
    for other in (field, sg.CensoredMap(process, DRY), sg.IntegratedTransportMap(STRUCTURE, field.theta, 2)):
        for moment in ("mean", "variance"):
            with pytest.raises(NotImplementedError, match="estimate it with"):
                getattr(other, moment)


def test_one_replicate_is_no_prior(field):
    with pytest.warns(UserWarning, match="use MaternMap"):
        sg.IntegratedTransportMap(STRUCTURE, field.theta, 1).sample()


def test_transform_reparam_says_what_it_needs(field):
    joint = sg.IntegratedTransportMap(STRUCTURE, field.theta, 2)

    def sample(distribution):
        with poutine.reparam(config={"x": TransformReparam()}):
            return pyro.sample("x", distribution)

    for other, remedy in ((joint, "MaternMap"), (sg.CensoredMap(field, DRY), r"field\.latent")):
        with pytest.raises(ValueError, match=remedy):
            sample(other)
    assert sample(dist.TransformedDistribution(joint, dist.transforms.ExpTransform())).min() > 0


def test_torch_func_works_or_says_what_to_do(field):
    value = 288 + Y[0]
    with pytest.raises(RuntimeError, match='backend="torch"'):
        torch.func.vmap(field.log_prob)(288 + Y)
    plain = field.to(backend="torch")
    expected = torch.autograd.functional.jacobian(field.log_prob, value)
    torch.testing.assert_close(torch.func.grad(plain.log_prob)(value), expected)
    with pytest.raises(RuntimeError, match=r"use torch\.autograd"):
        torch.func.jacrev(plain.transform)(Y[0])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_torch_compile_leaves_a_map_as_it_is(field):
    def function(z):
        return field.log_prob(field.transform(z) + 0.1)

    with pyro.validation_enabled():  # Compiling turns torch's validation off for good.
        torch.testing.assert_close(torch.compile(function, backend="eager")(Y[0]), function(Y[0]))


def test_scaled_rain_takes_no_jacobian_for_dry_values():
    apart = sg.MaternMap(STRUCTURE, space=1e-3, time=1e-3)
    rain, value, factor = sg.CensoredMap(apart, DRY), Y[0].clamp(min=0), torch.tensor([[1.0], [2.0], [5.0]]).double()
    expected = np.where(value > 0, stats.norm.logpdf(value, scale=factor), np.log(0.5)).sum()
    assert float(rain.scaled(factor).log_prob(value)) == pytest.approx(expected, abs=1e-6)
    with pytest.raises(ValueError, match=r"use field\.scaled"):
        dist.TransformedDistribution(rain, dist.transforms.AffineTransform(0.0, factor)).log_prob(value)
    shifted = dist.TransformedDistribution(rain, dist.transforms.AffineTransform(2.0, 1.0))
    torch.testing.assert_close(shifted.log_prob(value + 2), rain.log_prob(value))
    for bad, message in ((0.0, "positive"), (torch.ones(2), "must broadcast")):
        with pytest.raises(ValueError, match=message):
            rain.scaled(bad)


def test_rain_is_the_noise_of_a_forecasting_model():
    rain = sg.CensoredMap(sg.MaternMap(STRUCTURE, space=1.0, time=3.0), DRY)

    class Doubled(ForecastingModel):
        def model(self, zero_data, covariates):
            pyro.sample("unused", dist.Normal(0.0, 1.0))
            self.predict(rain.extend(zero_data.shape[-2]).scaled(2.0), zero_data)

    past = torch.tensor([[0.0, 0.0, 0.5, 2.0, 3.0]]).double()
    forecaster = Forecaster(Doubled(), past, torch.zeros(1, 0), num_steps=1, log_every=0)
    draws = forecaster(past, torch.zeros(3, 0), num_samples=1000)
    (expected,) = sg.forecast(rain, past / 2, [torch.randn(1000, 2, 5).double()])
    torch.testing.assert_close(draws.mean(dim=0), 2 * expected.mean(dim=0), rtol=0, atol=0.2)
