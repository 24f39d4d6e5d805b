import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.infer.mcmc.util import initialize_model
from scipy import stats
from scipy.spatial.distance import cdist

import pyro_stargp as sg

SITES = np.linspace(0, 1, 9)[:, None]
STRUCTURE = sg.build_structure(SITES, num_neighbors=8)
PROCESS, COVARIANCE = sg.MaternMap(STRUCTURE, 2.0, 0.5, nu=0.5), 2 * np.exp(-cdist(SITES, SITES) / 0.5)
OPERATOR = torch.tensor(np.random.default_rng(0).dirichlet(np.full(9, 0.2), 3))
SEEN = torch.tensor([1.0, 2.0, 0.5]).double()


def stations(field, guess):
    @poutine.reparam(config={"x": sg.ConditionReparam(guess, SEEN, operator=OPERATOR, noise=0.05)})
    def model():
        pyro.sample("seen", dist.Normal(pyro.sample("x", field) @ OPERATOR.T, 0.05).to_event(1), obs=SEEN)

    torch.manual_seed(0)
    pyro.clear_param_store()
    return model


def test_a_gaussian_posterior_becomes_the_standard_normal():
    _, potential, *_ = initialize_model(stations(PROCESS, PROCESS))
    white = torch.randn(9).double().requires_grad_()
    evidence = stats.multivariate_normal(cov=OPERATOR.numpy() @ COVARIANCE @ OPERATOR.numpy().T + 0.05**2 * np.eye(3))
    energy = potential({"x_white": white})
    assert -energy.item() == pytest.approx(stats.norm.logpdf(white.detach()).sum() + evidence.logpdf(SEEN))
    torch.testing.assert_close(torch.autograd.grad(energy, white)[0], white)


def test_a_poor_guess_changes_only_the_coordinates():
    y = np.exp(np.random.default_rng(1).multivariate_normal(np.zeros(9), COVARIANCE / 4, 15))
    y[:, 4] = 1.5
    field = sg.fit(STRUCTURE, y, method="paper", marginal="log")
    model = stations(field, field.with_theta(sg.Hyperparameters.from_tensor(field.theta.as_tensor() + 0.5)))

    def trace(name, value):
        return poutine.trace(poutine.condition(model, {name: value})).get_trace()

    white = torch.randn(8).double()
    x, site = (trace("x_white", white).nodes[name] for name in ("x", "x_white"))
    jacobian = torch.autograd.functional.jacobian(lambda w: trace("x_white", w).nodes["x"]["value"], white)
    expected = field.log_prob(x["value"]) + jacobian[field.modelled].slogdet().logabsdet
    torch.testing.assert_close(site["fn"].log_prob(white), expected)
    torch.testing.assert_close(site["fn"].transforms[0](x["value"].clone()), white)


def test_a_diagonal_guide_finds_the_posterior():
    model = stations(PROCESS, PROCESS)
    guide, elbo = AutoNormal(model, init_scale=0.5), Trace_ELBO(256, max_plate_nesting=0, vectorize_particles=True)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.97}), elbo)
    for _ in range(80):
        svi.step()
    draws = pyro.infer.Predictive(model, guide=guide, num_samples=2000, parallel=True, return_sites=["x"])()["x"]
    operator = OPERATOR.numpy()
    gain = COVARIANCE @ operator.T @ np.linalg.inv(operator @ COVARIANCE @ operator.T + 0.05**2 * np.eye(3))
    np.testing.assert_allclose(draws.reshape(-1, 9).mean(0), gain @ SEEN.numpy(), atol=0.12)
    sd = np.sqrt(np.diag(COVARIANCE - gain @ operator @ COVARIANCE))
    np.testing.assert_allclose(draws.reshape(-1, 9).std(0), sd, rtol=0.12)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="noise is 0"):
        sg.ConditionReparam(PROCESS, SEEN, operator=OPERATOR, noise=0.0)
    with pytest.raises(ValueError, match=r"needs a map of shape \(9,\)"):
        stations(dist.Normal(0, 1), PROCESS)()
