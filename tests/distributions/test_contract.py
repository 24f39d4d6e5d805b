"""One test suite for every distribution, on both engines."""

import copy
import functools
import io
import pickle

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from torch.distributions import biject_to, transform_to

import pyro_stargp as sg
from tests.distributions.stand_in import DEVICE, StandIn

TIMES, PLACES, MEMBERS = 4, 7, 8
THETA = torch.tensor([-1.0, 0.1, -1.0, -0.2, -0.7, 0.3], dtype=torch.float64)


def seeded():
    return torch.Generator().manual_seed(0)


SITES = torch.rand(PLACES, 2, dtype=torch.float64, generator=seeded())
STRUCTURE = sg.build_structure(SITES, 0.4 * np.arange(TIMES)[:, None], ordering="time", num_neighbors=5)
Y = torch.randn(2, MEMBERS, TIMES, PLACES, dtype=torch.float64, generator=seeded()).cumsum(-1).cumsum(-2) / 4


def theta(device, batched=False):
    values = THETA + torch.tensor([0.0, 0.3, -0.2])[:, None, None] if batched else THETA
    return sg.Hyperparameters.from_tensor(values.to(device))


def with_constant(y):
    return torch.cat([y[..., :-1], torch.full_like(y[..., -1:], 2.0)], dim=-1)


def fitted(data=lambda y: 288 + 3 * y, **options):
    return lambda device, backend: sg.fit(STRUCTURE, data(Y[0]).to(device), backend=backend, **options)


SEASONS = torch.cos(2 * torch.pi * torch.arange(240)[:, None] / 12)


WARMING = torch.linspace(0, 2, len(SEASONS), dtype=torch.float64)[:, None]
RECORDS = {
    "seasonal": lambda y: 288 + y[0] + 3 * SEASONS,
    "variables": lambda y: {"a": y[0], "b": (y[0] + y[1]) / 2},
    "warming": lambda y: (y[0] / 3).exp() + WARMING,
    "rain": lambda y: y[0].clamp(min=0),
    "cloud": lambda y: (0.5 + y[0] / 3).clamp(0, 1),
    "weather": lambda y: {"rain": y[0].clamp(min=0), "warmth": y[1] - y[0]},
}


@functools.cache
def fitted_record(name):
    """The default model of one long record."""
    structure = sg.build_structure(SITES[:3], np.arange(len(SEASONS))[:, None], ordering="time", num_neighbors=5)
    y = torch.randn(2, 1, len(SEASONS), 3, dtype=torch.float64, generator=seeded()).cumsum(-1)
    return sg.fit(structure, RECORDS[name](y), period=12, given=WARMING if name == "warming" else None)


def record(name):
    return lambda device, backend: fitted_record(name).extend(3).to(device, backend=backend)


def latent(name):
    return lambda device, backend: build(name, device, backend).latent


def given_past(name, past):
    return lambda device, backend: build(name, device, backend).prefix_condition(past.to(device))


HURDLES = {name: record(name) for name in ("rain", "cloud", "weather")}
MAPS = {
    "map": lambda device, backend: sg.TransportMap(STRUCTURE, theta(device), Y[0].to(device), backend=backend),
    "batched": lambda device, backend: sg.TransportMap(STRUCTURE, theta(device, True), Y.to(device), backend=backend),
    "paper": fitted(method="paper"),
    "constant": fitted(with_constant, method="paper"),
    "shared": fitted(share=True),
    "unshared": fitted(share=False),
    "gaussian": fitted(method="gaussian"),
    "marginal": fitted(torch.exp, method="paper", marginal="log"),
    **{name: record(name) for name in ("seasonal", "variables", "warming")},
    **{f"latent {name}": latent(name) for name in HURDLES},
    "spline": fitted(torch.exp, method="paper", marginal="flexible"),
    "matern": lambda device, backend: sg.MaternMap(STRUCTURE, Y.new_ones(()).to(device), 0.5, 1.0, backend=backend),
    "materns": lambda device, backend: sg.MaternMap(
        STRUCTURE, 2.0, Y.new_tensor([0.3, 1.0]).to(device), 1.0, nugget=0.1, nu=0.5, backend=backend
    ),
    "prefix": given_past("paper", 288 + Y[1, 0, :2]),
    "prefixes": given_past("shared", 288 + Y[1, :2, :1]),
    "shortened": lambda device, backend: (
        build("unshared", device, backend).extend(3).prefix_condition(288 + Y[1, 0, :1].to(device))
    ),
    "extended": lambda device, backend: build("shared", device, backend).extend(TIMES + 3),
}
JOINTS = {
    "joint": lambda device, backend: sg.IntegratedTransportMap(STRUCTURE, theta(device), 3, backend=backend),
    "joints": lambda device, backend: sg.IntegratedTransportMap(STRUCTURE, theta(device, True), 2, backend=backend),
}
# What a log_prob and its gradient still move: a θ that is a tensor there is read, and a batch is sorted by parameters.
TRAFFIC = {"map": {"read-backs": 1}, "batched": {"read-backs": 6, "uploads": 2}}
TRAFFIC |= {name: {"uploads": 2} for name in ("materns", "joints")}
# Its log_prob is an estimate on the CPU, with no gradient.
ESTIMATED = {"censored": fitted(lambda y: y.clamp(min=0), method="paper", bounds=(0, None))}


@functools.cache
def build(name, device, backend):
    return (MAPS | JOINTS | HURDLES | ESTIMATED)[name](device, backend)


@pytest.fixture(params=[*MAPS, *JOINTS, *HURDLES, *ESTIMATED])
def d(request, device, backend):
    torch.manual_seed(0)
    return build(request.param, device, backend)


@pytest.fixture(params=[*MAPS, *JOINTS])
def exact(request, device, backend):
    torch.manual_seed(0)
    return build(request.param, device, backend)


@pytest.fixture(params=MAPS)
def field(request, device, backend):
    torch.manual_seed(0)
    return build(request.param, device, backend)


def assert_gradient_is_right(function, x):
    """Compare with a central difference along one random direction."""
    x, step = x.detach().requires_grad_(), 1e-6 * torch.randn_like(x)
    (gradient,) = torch.autograd.grad(function(x), x)
    difference = (function(x + step) - function(x - step)) / 2
    torch.testing.assert_close((gradient * step).sum(), difference, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("sample_shape", [(), (1,), (2, 1)])
def test_shapes(d, sample_shape, device):
    value = d.sample(sample_shape)
    assert value.shape == sample_shape + d.batch_shape + d.event_shape
    assert (value.dtype, value.device.type) == (torch.float64, device.type)
    assert d.log_prob(value).shape == d.support.check(value).shape == sample_shape + d.batch_shape
    assert d.log_prob(value).isfinite().all()
    assert d.support.check(value).all()
    assert type(d).__name__ in repr(d)


def test_a_batch_of_values_equals_a_loop(exact):
    values = exact.sample((2,))
    torch.testing.assert_close(exact.log_prob(values), torch.stack([exact.log_prob(value) for value in values]))


def test_expand(d):
    shape = (2, 1, *d.batch_shape)
    expanded = d.expand((1, *d.batch_shape)).expand(shape)
    assert (type(expanded), expanded.batch_shape, expanded.event_shape) == (type(d), shape, d.event_shape)
    value = expanded.sample()
    assert not torch.equal(value[0], value[1])
    torch.testing.assert_close(expanded.log_prob(value), d.log_prob(value))
    torch.testing.assert_close(expanded.log_prob(value[0, 0]), d.log_prob(value[0, 0]).expand(shape))
    with pytest.raises(ValueError, match="does not broadcast"):
        expanded.expand((3, 1, *d.batch_shape))


def test_nested_plates_mask_and_to_event(d):
    keep = torch.tensor([True, False], device=d.sample().device).reshape(2, 1, *[1] * len(d.batch_shape))

    def model():
        with pyro.plate_stack("plates", (2, 1, *d.batch_shape)), poutine.mask(mask=keep):
            return pyro.sample("x", d)

    trace = poutine.trace(model).get_trace()
    value = trace.nodes["x"]["value"]
    log_prob = d.log_prob(value)
    assert log_prob.shape == (2, 1, *d.batch_shape)
    torch.testing.assert_close(trace.log_prob_sum(), log_prob[0].sum())
    torch.testing.assert_close(d.mask(keep).log_prob(value), log_prob * keep)
    torch.testing.assert_close(d.expand(log_prob.shape).to_event().log_prob(value), log_prob.sum())


def test_masked_members_of_nan_leave_the_gradient_alone(exact):
    values = exact.sample((2,))
    values[1] = torch.nan
    keep = torch.tensor([True, False], device=values.device).reshape(2, *[1] * len(exact.batch_shape))
    with pytest.raises(ValueError, match="is nan"):
        exact.mask(keep).log_prob(values)
    with pyro.validation_enabled(False):
        (masked,) = torch.autograd.grad(exact.mask(keep).log_prob(values.requires_grad_()).sum(), values)
    (alone,) = torch.autograd.grad(exact.log_prob(values[0]).sum(), values)
    torch.testing.assert_close(masked, alone)


def test_a_value_of_the_wrong_shape_is_refused(d):
    with pytest.raises(ValueError, match="has shape"):
        d.log_prob(d.sample()[..., 1:])


def test_mps_is_refused_by_name(d):
    with pytest.raises(ValueError, match="MPS has no float64"):
        d.to("mps")


def test_gradient_of_log_prob(exact):
    assert_gradient_is_right(lambda value: exact.log_prob(value).sum(), exact.sample())


def test_copies_have_the_same_density_and_draws(d):
    value = d.sample()
    file = io.BytesIO()
    torch.save(d, file)
    file.seek(0)
    for other in (pickle.loads(pickle.dumps(d)), copy.deepcopy(d), torch.load(file, weights_only=False)):
        torch.manual_seed(0)
        torch.testing.assert_close(other.sample(), value)
        torch.testing.assert_close(other.log_prob(value), d.log_prob(value))


def test_single_precision(exact):
    single = exact.to(dtype=torch.float32)
    value = single.sample()
    assert value.dtype == single.log_prob(value).dtype == torch.float32
    torch.testing.assert_close(single.log_prob(value).double(), exact.log_prob(value.double()), rtol=1e-3, atol=1e-2)


def test_the_support_is_parameterized(exact):
    value = exact.sample()
    for transform in (biject_to(exact.support), transform_to(exact.support)):
        torch.testing.assert_close(transform(transform.inv(value)), value)
        assert exact.log_prob(transform(torch.zeros_like(transform.inv(value)))).isfinite().all()


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
def test_tracing_is_refused(exact):
    with pytest.raises(RuntimeError, match="jit_compile=False"):
        torch.jit.trace(exact.log_prob, exact.sample())


def test_round_trip_and_gradient_of_the_transform(field):
    z = field.base_dist.sample()
    modelled = torch.tensor(field.modelled, device=z.device)
    torch.testing.assert_close(field.transform.inv(field.transform(z)), z * modelled)
    assert_gradient_is_right(lambda z: field.transform(z).sin().sum(), z)


def test_densities_follow_from_the_jacobians(field):
    first = (0,) * len(field.batch_shape)
    z = field.base_dist.sample()
    value, counted = field.transform(z), torch.tensor(field.modelled, device=z.device).flatten()
    steps = 1e-6 * torch.eye(len(counted)).to(z)[counted].unflatten(1, (*[1] * len(first), *field.event_shape))

    def log_det(function, x, steps):
        change = (function(x + steps) - function(x - steps))[:, *first]
        return torch.linalg.slogdet(change.flatten(1)[:, counted] / 2e-6).logabsdet

    log_normal = torch.distributions.Normal(0, 1).log_prob(z[first].flatten()[counted]).sum()
    expected = log_normal - log_det(field.transform, z, steps)
    torch.testing.assert_close(field.log_prob(value)[first], expected, rtol=0, atol=1e-4)

    bijection = biject_to(field.support)
    u, steps = bijection.inv(value), steps.flatten(-field.event_dim)[..., counted]
    expected = log_det(bijection, u, steps)
    torch.testing.assert_close(bijection.log_abs_det_jacobian(u, value)[first], expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", [*MAPS, *JOINTS, *HURDLES])
def test_another_device_gives_the_same_numbers_and_keeps_its_constants(name):
    local = build(name, torch.device("cpu"), "torch")
    value = local.sample((2,)).requires_grad_()
    expected = local.log_prob(value), *torch.autograd.grad(local.log_prob(value).sum(), value)
    with StandIn() as stand_in, pyro.validation_enabled(False):
        remote, value = local.to(DEVICE), value.detach().to(DEVICE).requires_grad_()
        for _ in range(2):
            stand_in.traffic.clear()
            log_prob = remote.log_prob(value)
            (gradient,) = torch.autograd.grad(log_prob.sum(), value)
        traffic = dict(stand_in.traffic)
        found, draws = (log_prob.detach().cpu(), gradient.cpu()), remote.sample((2,)).cpu()
    torch.testing.assert_close(found, expected)
    assert local.log_prob(draws).isfinite().all()
    if name.removeprefix("latent ") in ("shared", "prefixes", "extended", *RECORDS):
        # The default model sends its calendar's harmonics and steps, which do not grow with the number of places.
        assert traffic.pop("uploads") < 20
    assert traffic == TRAFFIC.get(name, {})


def test_an_update_of_theta_through_its_data_is_seen_on_another_device():
    expected = sg.TransportMap(STRUCTURE, sg.Hyperparameters.from_tensor(THETA + 0.5), Y[0]).log_prob(Y[1, 0])
    with StandIn():
        values = THETA.to(DEVICE)
        field = sg.TransportMap(STRUCTURE, sg.Hyperparameters.from_tensor(values), Y[0].to(DEVICE))
        for _ in range(3):
            field.log_prob(Y[1, 0].to(DEVICE))
        values.data.add_(0.5)
        found = field.log_prob(Y[1, 0].to(DEVICE)).cpu()
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("name", [*MAPS, *JOINTS])
def test_the_engines_agree(name):
    torch.manual_seed(0)
    plain, fast = (build(name, torch.device("cpu"), backend) for backend in ("torch", "simd"))
    value = plain.sample()
    # Each engine runs its own fit, and the two stop at slightly different places.
    torch.testing.assert_close(fast.log_prob(value), plain.log_prob(value), rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("name", RECORDS)
def test_both_engines_draw_the_same_from_one_fit(name):
    plain, fast = (fitted_record(name).extend(30).to(backend=backend) for backend in ("torch", "simd"))
    noise = torch.randn(5, *plain.event_shape, dtype=torch.float64, generator=seeded())
    torch.testing.assert_close(fast.transform(noise), plain.transform(noise))


@pytest.mark.parametrize("name", RECORDS)
def test_both_engines_give_a_draw_the_same_gradients(name):
    """The one solves with the inverse map's Jacobian, and the other tapes the draw."""
    torch.manual_seed(0)
    field = fitted_record(name).extend(8)
    field = getattr(field, "latent", field)
    past, noise = field.sample((2,))[:, :2].requires_grad_(), field.base_dist.sample((3, 1))[:, :, 2:].requires_grad_()
    theta = field.theta.as_tensor().clone().requires_grad_()

    def gradients(backend):
        own = field.to(backend=backend).with_theta(sg.Hyperparameters.from_tensor(theta)).prefix_condition(past)
        return torch.autograd.grad(own.transform(noise).sin().sum(), (noise, past, theta))

    torch.testing.assert_close(gradients("simd"), gradients("torch"), rtol=1e-6, atol=1e-6)
    with pytest.raises(RuntimeError, match='backend="torch"'):
        torch.autograd.grad(field.extend(6).transform(noise).sum(), noise, create_graph=True)


@pytest.mark.parametrize("name", HURDLES)
def test_gradient_in_the_values_between_the_atoms(name, device, backend):
    torch.manual_seed(0)
    field = build(name, device, backend)
    value = field.sample((4,))
    inside = field.has_density(value)
    assert 0 < inside.double().mean() < 1
    assert_gradient_is_right(lambda moved: field.log_prob(moved.where(inside, value)).sum(), value)


def test_gradient_in_what_is_given(device, backend):
    torch.manual_seed(0)
    field, given = build("warming", device, backend), WARMING[100:103].to(device)
    noise = field.base_dist.sample()
    value = field.with_given(given).transform(noise)
    assert_gradient_is_right(lambda given: field.with_given(given).log_prob(value), given)
    assert_gradient_is_right(lambda given: field.with_given(given).transform(noise).sum(), given)


@pytest.mark.parametrize(
    "name", ["batched", "constant", "shared", "gaussian", "marginal", "matern", "seasonal", "rain"]
)
def test_the_density_is_that_of_the_past_times_that_of_the_rest(name, device, backend):
    field = build(name, device, backend)
    value = field.sample()
    past, rest = value[..., :2, :], value[..., 2:, :]
    expected = field.extend(2).log_prob(past) + field.prefix_condition(past).log_prob(rest)
    torch.testing.assert_close(field.log_prob(value), expected)


def test_batched_parameters_equal_a_loop(device, backend):
    field, joint = build("batched", device, backend), build("joints", device, backend)
    value, replicates = field.sample(), joint.sample()
    for i, values in enumerate(theta(device, True).as_tensor()[:, 0]):
        own = sg.Hyperparameters.from_tensor(values)
        expected = sg.IntegratedTransportMap(STRUCTURE, own, 2, backend=backend).log_prob(replicates[i, 0])
        torch.testing.assert_close(joint.log_prob(replicates)[i, 0], expected)
        for j, y in enumerate(Y.to(device)):
            expected = sg.TransportMap(STRUCTURE, own, y, backend=backend).log_prob(value[i, j])
            torch.testing.assert_close(field.log_prob(value)[i, j], expected)


@pytest.mark.parametrize("integrated", [False, True])
def test_gradients_in_the_parameters(integrated, device, backend):
    def make(values, y):
        own = sg.Hyperparameters.from_tensor(values)
        if integrated:
            return sg.IntegratedTransportMap(STRUCTURE, own, 3, backend=backend)
        return sg.TransportMap(STRUCTURE, own, y, backend=backend)

    def draw(values, y):
        torch.manual_seed(1)
        return make(values, y).rsample().sin().sum()

    torch.manual_seed(0)
    values, y = THETA.to(device), Y[0].to(device)
    value = make(values, y).sample()
    for function in (draw, lambda values, y: make(values, y).log_prob(value)):
        assert_gradient_is_right(functools.partial(function, y=y), values)
        if not integrated:
            assert_gradient_is_right(functools.partial(function, values), y)


def test_kept_factors_follow_updates_in_place(device, backend):
    values, y = THETA.to(device).clone().requires_grad_(), Y[0].to(device).clone()
    field = sg.TransportMap(STRUCTURE, sg.Hyperparameters.from_tensor(values), y, backend=backend)
    value = Y[1, 0].to(device)
    for changed in (values, y, values):
        for _ in range(3):  # Factors are kept from their second use on.
            (gradient,) = torch.autograd.grad(field.log_prob(value), values)
        fresh = sg.TransportMap(STRUCTURE, sg.Hyperparameters.from_tensor(values), y, backend=backend).log_prob(value)
        torch.testing.assert_close(field.log_prob(value), fresh)
        torch.testing.assert_close(gradient, torch.autograd.grad(fresh, values)[0])
        with torch.no_grad():
            changed.mul_(1.1)
