"""The maps inside Pyro models: as a likelihood, as a prior, and as the noise of a forecasting model."""

import functools
import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.forecast import Forecaster, ForecastingModel
from pyro.infer import HMC, MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, AutoLowRankMultivariateNormal, AutoNormal
from pyro.infer.mcmc.util import initialize_model
from pyro.infer.reparam import TransformReparam
from pyro.ops.integrator import potential_grad

import pyro_stargp as sg

TIMES, PLACES, MEMBERS = 3, 8, 10
STRUCTURE = sg.build_structure(np.linspace(0, 1, PLACES) ** 2, np.arange(TIMES)[:, None], ordering="time").trim(4)
THETA = sg.Hyperparameters.from_tensor(torch.tensor([-1.0, -0.5, -2.0, 0.0, -0.5, 0.3], dtype=torch.float64))
ZERO = torch.zeros((), dtype=torch.float64)


@pytest.fixture(autouse=True)
def _fresh_state():
    torch.manual_seed(0)
    pyro.clear_param_store()


@pytest.fixture(scope="module")
def y():
    torch.manual_seed(0)
    return torch.randn(MEMBERS, TIMES, PLACES, dtype=torch.float64).cumsum(-1).cumsum(-2) / 4


@pytest.fixture(scope="module")
def kelvin(y):
    """A fitted field far from zero, whose last place never varies."""
    return sg.fit(STRUCTURE, torch.cat([288 + y[..., :-1], torch.full_like(y[..., -1:], 271.0)], -1), method="paper")


def likelihood(y, backend="auto"):
    pyro.sample("y", sg.IntegratedTransportMap(STRUCTURE, sg.sample_hyperparameters(), len(y), backend=backend), obs=y)


def train(model, guide, steps, rate=0.1, **options):
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": rate, "lrd": 0.1 ** (1 / steps)}), Trace_ELBO(**options))
    return [svi.step() for _ in range(steps)]


def run(kernel, *args, **options):
    mcmc = MCMC(kernel, 4, 2, disable_progbar=True, **options)
    mcmc.run(*args)
    return mcmc


def test_leaving_one_out_is_a_ratio_of_likelihoods(y, backend):
    joint, rest = (sg.IntegratedTransportMap(STRUCTURE, THETA, n, backend=backend) for n in (MEMBERS, MEMBERS - 1))
    others = torch.stack([y[torch.arange(MEMBERS) != member] for member in range(MEMBERS)])
    torch.testing.assert_close(joint.leave_one_out_log_prob(y), joint.log_prob(y) - rest.log_prob(others))


def test_svi_finds_a_trend_and_a_scale():
    ramp = torch.arange(TIMES, dtype=torch.float64)[:, None]
    joint = sg.IntegratedTransportMap(STRUCTURE, THETA, MEMBERS)
    data = 0.7 * ramp + 0.5 * joint.sample()

    def model():
        trend, scale = pyro.sample("trend", dist.Normal(ZERO, 2)), pyro.sample("scale", dist.LogNormal(ZERO, 1))
        pyro.sample(
            "y", dist.TransformedDistribution(joint, dist.transforms.AffineTransform(trend * ramp, scale)), obs=data
        )

    guide = AutoDelta(model)
    train(model, guide, 60)
    assert guide()["trend"].item() == pytest.approx(0.7, abs=0.1)
    assert guide()["scale"].item() == pytest.approx(0.5, abs=0.1)


def test_extreme_theta_is_a_rejected_step(y, backend):
    start, potential, *_ = initialize_model(likelihood, (y, backend))
    usual = dict.fromkeys(start, ZERO)
    lowest = potential(usual)
    single = [usual | {name: ZERO + value} for name in usual for value in (-50, 50)]
    corners = [dict(zip(usual, ZERO + torch.tensor(c), strict=True)) for c in itertools.product([-50, 50], repeat=6)]
    for point in single + corners:
        _, energy = potential_grad(potential, {name: value.clone() for name, value in point.items()})
        assert energy > lowest

    # Steps this long fly off to NaN in mid-trajectory.
    kernel = HMC(likelihood, step_size=50.0, num_steps=3, adapt_step_size=False, adapt_mass_matrix=False)
    assert run(kernel, y, backend).diagnostics()["acceptance rate"]["chain 0"] == 0


def test_extreme_theta_gives_the_predictive_no_nan(y, backend):
    corners = torch.tensor(list(itertools.product([-50.0, 50.0], repeat=6)))[::3]
    field = sg.TransportMap(STRUCTURE, sg.Hyperparameters.from_tensor(corners), y[1:], backend=backend)
    assert (field.log_prob(y[0]) < torch.inf).all()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_jit_compile_is_refused(y):
    with pytest.raises(RuntimeError, match="jit_compile=False"):
        run(NUTS(likelihood, jit_compile=True, ignore_jit_warnings=True), y)


@pytest.mark.skipif("fork" not in torch.multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_chains_run_in_forked_processes_after_a_fit(y, kelvin, monkeypatch):
    # Pyro keeps one core for itself, and would run the chains in turn on a machine with two.
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 3)
    mcmc = run(NUTS(likelihood, max_tree_depth=2), y, num_chains=2, mp_context="fork")
    first, second = mcmc.get_samples(group_by_chain=True)["d1"]
    assert len(mcmc.sampler.workers) == 2
    assert (first - second).abs().min() > 0


def subsampled(y, indices=None, size=None):
    joint = sg.IntegratedTransportMap(STRUCTURE, sg.sample_hyperparameters(), len(y))
    with pyro.plate("points", STRUCTURE.size, subsample=indices, subsample_size=size) as indices:
        pyro.sample("y", joint.subsample(indices), obs=y)


def test_subsampled_terms_average_to_the_likelihood(y):
    values = THETA.as_tensor().requires_grad_()

    def log_joint(model, *args):
        theta = sg.Hyperparameters.from_tensor(values).as_dict()
        return poutine.trace(poutine.condition(model, theta)).get_trace(*args).log_prob_sum()

    estimate = sum(log_joint(subsampled, y, part) for part in torch.randperm(STRUCTURE.size).chunk(4)) / 4
    exact = log_joint(likelihood, y)
    torch.testing.assert_close(estimate, exact)
    torch.testing.assert_close(torch.autograd.grad(estimate, values), torch.autograd.grad(exact, values))


def test_subsampled_terms_read_only_their_own_values(y):
    joint = sg.IntegratedTransportMap(STRUCTURE, THETA, MEMBERS)
    terms = joint.subsample(torch.arange(STRUCTURE.size)).log_prob(y)
    first_frame = torch.cat([y[:, :1], torch.full_like(y[:, 1:], torch.nan)], dim=1)
    torch.testing.assert_close(joint.subsample([5, 0, 5]).log_prob(first_frame), terms[[5, 0, 5]])


@pytest.mark.parametrize("indices", [[-1], [STRUCTURE.size], [0.5], [[1]], []])
def test_bad_indices_are_refused(indices):
    with pytest.raises(ValueError, match="indices"):
        sg.IntegratedTransportMap(STRUCTURE, THETA, MEMBERS).subsample(indices)


def test_subsampled_svi_with_vectorized_particles_raises_the_likelihood(y):
    model = functools.partial(subsampled, y, size=8)
    guide = AutoNormal(model)

    def log_likelihood():
        return sg.IntegratedTransportMap(STRUCTURE, sg.Hyperparameters(**guide.median()), MEMBERS).log_prob(y)

    guide()
    before = log_likelihood()
    train(model, guide, 20, num_particles=2, vectorize_particles=True, max_plate_nesting=1)
    assert log_likelihood() > before + 20


def stations(field, reparam, members=1):
    """A model whose members all see one latent field, at its first place."""

    def model(seen=None):
        x = pyro.sample("x", field)
        with pyro.plate("member", members):
            pyro.sample("seen", dist.Normal(x[..., 0], 0.05).to_event(1), obs=seen)

    return poutine.reparam(model, {"x": TransformReparam()}) if reparam else model


@pytest.mark.parametrize("reparam", [False, True])
@pytest.mark.parametrize("guide_type", [AutoDelta, AutoNormal, AutoLowRankMultivariateNormal])
def test_a_latent_field_follows_its_observations_under_svi(kelvin, guide_type, reparam):
    seen = 288 + torch.tensor([[0.3, 0.4, 0.2]], dtype=torch.float64)
    model = functools.partial(stations(kelvin, reparam), seen)
    guide = guide_type(model)
    train(model, guide, 50)
    x = poutine.trace(poutine.condition(model, guide.median())).get_trace().nodes["x"]["value"]
    torch.testing.assert_close(x[:, 0], seen[0], rtol=0, atol=0.15)
    assert (x[:, -1] == 271).all()


@pytest.mark.parametrize("reparam", [False, True])
def test_nuts_starts_a_latent_field_near_its_mean_and_keeps_constants(kelvin, reparam):
    mcmc = run(NUTS(stations(kelvin, reparam), max_tree_depth=3), torch.full((1, TIMES), 288.0))
    draws = mcmc.get_samples()
    x = kelvin.transform(draws["x_base"]) if reparam else draws["x"]
    assert (x[..., :-1] - 288).abs().max() < 10
    assert (x[..., -1] == 271).all()


@pytest.mark.parametrize("members", [2, 4])
@pytest.mark.parametrize("reparam", [False, True])
def test_predictive_is_right_or_refuses(kelvin, reparam, members):
    model, z = stations(kelvin, reparam, members), kelvin.base_dist.sample((4,))
    x = kelvin.transform(z)
    posterior = {"x_base": z} if reparam else {"x": x}
    expected = x[:, None, :, 0].expand(4, members, TIMES)
    torch.testing.assert_close(Predictive(model, posterior)()["seen"], expected, rtol=0, atol=0.25)
    with pytest.raises(ValueError, match="parallel=False"):
        Predictive(model, posterior, parallel=True)()

    # With the plate's axis in place, and from the prior, the parallel path is sound.
    padded = {name: value[:, None] for name, value in posterior.items()}
    torch.testing.assert_close(Predictive(model, padded, parallel=True)()["seen"], expected, rtol=0, atol=0.25)
    prior = Predictive(model, num_samples=4, parallel=True)()
    torch.testing.assert_close(prior["seen"], prior["x"][..., 0].expand_as(expected), rtol=0, atol=0.25)


def test_parallel_predictive_keeps_each_theta_with_its_draw(y):
    def model():
        theta = sg.sample_hyperparameters()
        with pyro.plate("member", 2):
            pyro.sample("x", sg.TransportMap(STRUCTURE, theta, y))

    posterior = {name: value.expand(2) for name, value in THETA.as_dict().items()} | {"d1": torch.tensor([-1.0, 20.0])}
    calm, wild = Predictive(model, posterior, parallel=True)()["x"].std(dim=(-2, -1))
    assert wild.min() > 100 * calm.max()


def test_obs_mask_hides_whole_members_only(y):
    field = sg.TransportMap(STRUCTURE, THETA, y)
    with pytest.raises(ValueError, match=r"sg\.condition"):
        pyro.sample("x", field, obs=y[0], obs_mask=y[0] > 0)
    with pyro.plate("member", PLACES):
        x = pyro.sample("x", field, obs=y[:PLACES], obs_mask=torch.arange(PLACES) > 0)
    assert torch.equal(x[1:], y[1:PLACES])
    assert not torch.equal(x[0], y[0])


class MeanPlusMap(ForecastingModel):
    def __init__(self, field):
        super().__init__()
        self.field = field

    def model(self, zero_data, covariates):
        level = pyro.sample("level", dist.Normal(ZERO + 5, 1e-3).expand([1]).to_event(1))
        self.predict(self.field.extend(zero_data.shape[-2]), zero_data + level)


@pytest.mark.parametrize("share", [False, True])
def test_a_map_is_the_noise_of_a_forecasting_model(y, share):
    field = sg.fit(STRUCTURE, y, share=share)
    steps = TIMES + 2 * share
    past = 5 + y[0, :2]
    forecaster = Forecaster(MeanPlusMap(field), past, torch.zeros(2, 0), num_steps=2, init_scale=1e-3, log_every=0)
    draws = forecaster(past, torch.zeros(steps, 0), num_samples=1000)
    expected = 5 + field.extend(steps).prefix_condition(past - 5).sample((1000,))
    assert draws.shape == expected.shape
    assert ((draws.mean(0) - expected.mean(0)) / expected.std(0)).abs().max() < 0.25
    torch.testing.assert_close(draws.std(0), expected.std(0), rtol=0.25, atol=0)
