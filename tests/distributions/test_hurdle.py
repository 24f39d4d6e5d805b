"""The likelihood of rain under the default model, against quadrature and against its own draws."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta

import pyro_stargp as sg

STRUCTURE = sg.build_structure([0.0, 0.3], np.arange(500.0)[:, None], ordering="time", num_neighbors=4)


@pytest.fixture(scope="module")
def rain():
    torch.manual_seed(0)
    weather = sg.MaternMap(STRUCTURE, space=1.0, time=2.0, nugget=0.1).sample((1,))
    return sg.fit(STRUCTURE, 3 * (weather + 0.2).clamp(min=0) ** 1.5)


def test_the_likelihood_is_the_law_of_the_draws(rain):
    """For two places on the day after a given past: each pattern of wet and dry, and the mean amounts."""
    torch.manual_seed(0)
    field = rain.extend(3).prefix_condition(torch.tensor([[0.0, 0.4], [1.5, 0.0]]).double())
    edges = torch.linspace(0, 5, 251).double() ** 3
    nodes, widths = torch.cat([edges[:1], (edges[1:] + edges[:-1]) / 2]), torch.cat([edges[:1] + 1, edges.diff()])
    values = torch.cartesian_prod(nodes, nodes)
    mass = field.log_prob(values[:, None]).exp() * torch.cartesian_prod(widths, widths).prod(dim=1)
    assert mass.sum().item() == pytest.approx(1, abs=0.01)

    def summaries(amounts):
        wet = amounts > 0
        return torch.column_stack([wet, wet.all(dim=1), amounts, amounts.prod(dim=1).sqrt()])

    drawn = summaries(field.sample((20_000,))[:, 0])
    torch.testing.assert_close(mass @ summaries(values), drawn.mean(dim=0), rtol=0.04, atol=0.005)


def test_the_released_methods_work(rain):
    assert isinstance(rain, sg.CensoredMap)
    torch.manual_seed(0)
    latent = rain.latent.sample()
    torch.manual_seed(0)
    torch.testing.assert_close(rain.clamp(latent), rain.sample())
    assert (latent < 0).any()
    assert rain.latent.log_prob(latent).isfinite()
    assert (rain.limits.lower, rain.y.shape, rain.structure.shape) == (0, (1, 500, 2), (500, 2))


@pytest.mark.slow
def test_nuts_and_svi_find_the_posterior_of_a_factor(rain):
    pyro.set_rng_seed(0)
    field = rain.extend(150)
    seen, prior = 2 * field.sample(), dist.LogNormal(torch.zeros((), dtype=torch.float64), 1.0)
    grid = torch.linspace(0.5, 5, 200).double()
    weights = (field.scaled(grid[:, None, None]).log_prob(seen) + prior.log_prob(grid)).softmax(dim=0)
    mean = weights @ grid
    sd = (weights @ (grid - mean) ** 2).sqrt()

    def model():
        pyro.sample("rain", field.scaled(pyro.sample("factor", prior)), obs=seen)

    # So short a warm-up tunes the step by luck, and this one is about half the posterior's width.
    sampler = NUTS(model, step_size=0.05, adapt_step_size=False, adapt_mass_matrix=False, max_tree_depth=2)
    mcmc = MCMC(sampler, 60, 15, initial_params={"factor": torch.tensor(0.3).double()}, disable_progbar=True)
    mcmc.run()
    assert abs(mcmc.get_samples()["factor"].mean() - mean) < 0.7 * sd
    with pyro.get_param_store().scope():
        guide = AutoDelta(model)
        svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05, "betas": (0.5, 0.99)}), Trace_ELBO())
        for _ in range(60):
            svi.step()
        assert abs(guide.median()["factor"] - mean) < 0.7 * sd
