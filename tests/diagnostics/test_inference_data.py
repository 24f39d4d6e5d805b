"""These tests run under both ArviZ 0.23 and 1.x."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, AutoNormal
from pyro.infer.reparam import TransformReparam

import pyro_stargp as sg

pytestmark = pytest.mark.filterwarnings("ignore:num_chains=2 is more than")

TIMES, PLACES, MEMBERS = 2, 5, 6
STRUCTURE = sg.build_structure(np.linspace(0, 1, PLACES), np.arange(TIMES)[:, None], ordering="time")
THETA = sg.Hyperparameters(d1=-1.0, d2=-0.5, sigma1=-2.0, sigma2=0.0, q=-0.5, gamma=0.3)
Y = torch.tensor(np.random.default_rng(0).normal(size=(MEMBERS, TIMES, PLACES)).cumsum(-1) / 2)
JOINT = sg.IntegratedTransportMap(STRUCTURE, THETA, MEMBERS)
FIELD = sg.TransportMap(STRUCTURE, THETA, Y.flip(-2))
ZERO = torch.zeros((), dtype=torch.float64)


@pytest.fixture(autouse=True)
def _fresh_state():
    torch.manual_seed(0)
    pyro.clear_param_store()


def scaled(base):
    scale = pyro.sample("scale", dist.LogNormal(ZERO, 0.3))
    pyro.deterministic("variance", scale**2)
    return dist.TransformedDistribution(base, dist.transforms.AffineTransform(0.0, scale))


def integrated(y):
    pyro.sample("y", scaled(JOINT), obs=y)


def plated(y):
    field = scaled(FIELD)
    with pyro.plate("member", len(y)):
        pyro.sample("y", field, obs=y)


def untrained(model, guide_type=AutoNormal):
    return SVI(model, guide_type(model), pyro.optim.Adam({}), Trace_ELBO())


@pytest.fixture(scope="module")
def mcmc():
    torch.manual_seed(0)
    mcmc = MCMC(NUTS(integrated, max_tree_depth=2), 30, 10, num_chains=2, disable_progbar=True)
    mcmc.run(Y)
    return mcmc


@pytest.fixture(scope="module")
def data(mcmc):
    return sg.to_arviz(mcmc, Y, dims={"y": ["member", "time", "place"]}, coords={"place": list("abcde")})


def test_groups_have_named_axes(mcmc, data):
    np.testing.assert_array_equal(data.posterior["scale"], mcmc.get_samples(group_by_chain=True)["scale"])
    np.testing.assert_allclose(data.posterior["variance"], data.posterior["scale"] ** 2)
    np.testing.assert_array_equal(data.observed_data["y"].sel(place="b"), Y[..., 1])
    assert data.posterior_predictive["y"].dims == ("chain", "draw", "member", "time", "place")
    assert (data.posterior_predictive["y"].std("draw") > 0.01).all()
    assert data.sample_stats["diverging"].shape == (2, 30)


def test_each_member_is_scored_given_the_others(data):
    scale = data.posterior["scale"].values[1, 7]
    expected = [
        sg.TransportMap(STRUCTURE, THETA, Y[np.arange(MEMBERS) != member] / scale).log_prob(Y[member] / scale)
        for member in range(MEMBERS)
    ]
    assert data.log_likelihood["y"].dims == ("chain", "draw", "member")
    np.testing.assert_allclose(data.log_likelihood["y"][1, 7], np.array(expected) - TIMES * PLACES * np.log(scale))


@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_summary_loo_compare_and_plots(data):
    other = sg.to_arviz(untrained(plated), Y, num_draws=60)
    assert list(az.summary(data).index) == ["scale", "variance"]
    assert az.loo(data, pointwise=True).pareto_k.shape == (MEMBERS,)
    assert set(az.compare({"integrated": data, "plated": other}).index) == {"integrated", "plated"}
    plot_ppc = az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist
    for plot in (az.plot_trace, az.plot_forest, plot_ppc):
        plot(data)
        assert plt.gcf().axes
        plt.close("all")


def test_thinning_keeps_both_ends(mcmc, data):
    thinned = sg.to_arviz(mcmc, Y, num_draws=2)
    np.testing.assert_array_equal(thinned.posterior["scale"], data.posterior["scale"][:, [0, -1]])


@pytest.mark.parametrize("layout", ["plate", "event", "broadcast", "masked"])
def test_members_are_scored_one_by_one_however_they_are_declared(layout):
    keep = torch.arange(MEMBERS) >= (layout == "masked")

    def model():
        field = scaled(FIELD)
        if layout in ("plate", "masked"):
            with pyro.plate("member", MEMBERS), poutine.mask(mask=keep):
                pyro.sample("y", field, obs=Y.where(keep[:, None, None], torch.nan))
        else:
            pyro.sample("y", field.expand([MEMBERS]).to_event(1) if layout == "event" else field, obs=Y)

    data = sg.to_arviz(untrained(model), num_draws=2)
    scale = data.posterior["scale"].values[0, 1]
    expected = FIELD.log_prob(Y / scale) - TIMES * PLACES * np.log(scale)
    np.testing.assert_allclose(data.log_likelihood["y"][0, 1], expected * keep)
    assert (data.posterior_predictive["y"][0, 0].std(axis=0) > 0).all()


def test_a_latent_field_stays_with_its_draw():
    @poutine.reparam(config={"x": TransformReparam()})
    def model():
        x = pyro.sample("x", FIELD)
        with pyro.plate("member", MEMBERS):
            pyro.sample("y", dist.Normal(x, 1e-6).to_event(2), obs=Y)

    dims = {"x": ["time", "place"], "y": ["member", "time", "place"]}
    data = sg.to_arviz(untrained(model), num_draws=MEMBERS, dims=dims)
    assert abs(data.posterior_predictive["y"] - data.posterior["x"]).max() < 1e-4
    assert data.posterior["x"].std("draw").min() > 1e-3


def test_a_run_on_subsampled_points_is_scored_on_all():
    def model():
        joint = sg.IntegratedTransportMap(STRUCTURE, sg.sample_hyperparameters(), MEMBERS)
        with pyro.plate("points", STRUCTURE.size, subsample_size=3) as indices:
            pyro.sample("y", joint.subsample(indices), obs=Y)

    svi = untrained(model, AutoDelta)
    data = sg.to_arviz(svi, num_draws=1)
    joint = sg.IntegratedTransportMap(STRUCTURE, sg.Hyperparameters(**svi.guide.median()), MEMBERS)
    np.testing.assert_allclose(data.log_likelihood["y"][0, 0], joint.leave_one_out_log_prob(Y))


def test_observed_values_that_move_are_not_passed_off_as_data():
    def model():
        pyro.sample("y", JOINT, obs=Y - pyro.sample("level", dist.Normal(ZERO, 1)))

    with pytest.warns(UserWarning, match="depends on the parameters"):
        data = sg.to_arviz(untrained(model), num_draws=2)
    assert not hasattr(data, "observed_data")
    assert data.log_likelihood["y"].shape == (1, 2, MEMBERS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_draws": 0}, "at least 1"),
        ({"num_draws": 31}, "each chain has 30"),
        ({"num_draws": 1, "dims": {"z": ["a"]}}, "the model's sites are"),
        ({"num_draws": 1, "dims": {"y": ["member"]}}, "one for each"),
        ({"num_draws": 1, "coords": {"place": [1]}}, "no site has such an axis"),
    ],
)
def test_bad_options_are_refused(mcmc, options, message):
    with pytest.raises(ValueError, match=message):
        sg.to_arviz(mcmc, Y, **options)


def test_runs_that_cannot_be_converted_are_refused():
    def minibatches():
        field = scaled(FIELD)
        with pyro.plate("member", MEMBERS, subsample_size=2) as members:
            pyro.sample("y", field, obs=Y[members])

    with pytest.raises(ValueError, match="subsampled"):
        sg.to_arviz(untrained(minibatches))
    with pytest.raises(ValueError, match="no draws of the latent site 'scale'"):
        sg.to_arviz(untrained(integrated, lambda model: lambda y: None), Y)
    with pytest.raises(ValueError, match="no samples yet"):
        sg.to_arviz(MCMC(NUTS(integrated), 1), Y)
    with pytest.raises(ValueError, match="not a dict"):
        sg.to_arviz({})


def test_a_site_that_was_summed_out_is_drawn_from_its_posterior():
    data = torch.tensor([0.1, 2.9, 1.7])

    def mixture():
        shift = pyro.sample("shift", dist.Normal(3.0, 1e-3))
        with pyro.plate("member", 3):
            pyro.sample("y", dist.Normal(shift * pyro.sample("regime", dist.Bernoulli(0.5)), 1.0), obs=data)

    torch.manual_seed(0)
    mcmc = MCMC(NUTS(mixture, max_tree_depth=1, init_strategy=pyro.infer.autoguide.init_to_mean), 150, 0)
    mcmc.run()
    regime = sg.to_arviz(mcmc).posterior["regime"]
    assert regime.dims == ("chain", "draw", "member")
    np.testing.assert_allclose(regime.mean(("chain", "draw")), torch.sigmoid(3 * data - 4.5), atol=0.1)
