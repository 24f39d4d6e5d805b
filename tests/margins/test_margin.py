from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from pyro_stargp.margins import spline
from pyro_stargp.margins.basis import Basis, Domain, Nodes
from pyro_stargp.margins.context import Calendar, Context
from pyro_stargp.margins.limits import ABOVE, BELOW, OBSERVED, UNLIMITED, Limits
from pyro_stargp.margins.link import Link
from pyro_stargp.margins.margin import Field, Margin, Schedule, Shape

TIMES, SITES = 12, 3
DOMAIN = Domain(TIMES - 1.0, None, np.array([0.0]), np.array([2.0]))
CALENDAR = Calendar.counting(np.arange(float(TIMES)), TIMES)
WARMING = torch.linspace(0, 2, TIMES, dtype=torch.float64)
LINKS = {
    "free": Link(UNLIMITED),
    "positive": Link(Limits(0.0, None, 5.0), 0.7, 3.0),
    "fraction": Link(Limits(0.0, 1.0, 1.0)),
}


def conditions(warming=WARMING):
    return DOMAIN.conditions(Context(warming[..., None], calendar=CALENDAR))


def margin(link, *, shaped=True):
    rng, basis = np.random.default_rng(0), Basis(year=1, response=1)
    mean, log_scale = (Field(basis, size * rng.normal(size=(4, SITES))) for size in (0.5, 0.1))
    curves = spline.through(spline.GRID + rng.uniform(-0.05, 0.05, (6, SITES, 1)) * spline.GRID**2)
    return Margin(link, mean, log_scale, Shape(Nodes(3, 1, True), curves, (0.2, 0.5)) if shaped else None, 0.3)


def normal(*shape):
    return torch.from_numpy(np.random.default_rng(1).normal(size=shape))


def log_density(own, y, warming=WARMING):
    u, _, log_stretch = own.standardize(y, conditions(warming))
    return -(u.square() + np.log(2 * np.pi)) / 2 - log_stretch


def test_without_a_shape_it_is_a_normal_that_follows_season_and_covariate():
    own, y = margin(LINKS["free"], shaped=False), normal(2, TIMES, SITES)
    angle = 2 * np.pi * np.arange(TIMES) / TIMES
    design = np.column_stack([np.ones(TIMES), np.cos(angle), np.sin(angle), WARMING - 1])
    reference = stats.norm(design @ own.mean.coefficients, np.exp(design @ own.log_scale.coefficients))
    np.testing.assert_allclose(log_density(own, y), reference.logpdf(y), atol=1e-12)


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_round_trip_and_stretch(link):
    own, u = margin(link), 2 * normal(4, TIMES, SITES)
    back, kinds, log_stretch = own.standardize(own.to_data(u, None, conditions()), conditions())
    differences = (own.to_data(u + 1e-5, None, conditions()) - own.to_data(u - 1e-5, None, conditions())) / 2e-5
    assert kinds is None
    np.testing.assert_allclose(back, u, atol=1e-9)
    np.testing.assert_allclose(log_stretch, differences.log(), atol=1e-5)


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_the_density_integrates_to_one(link):
    y = link.forward(torch.linspace(-12, 12, 1201, dtype=torch.float64))
    density = log_density(margin(link), y[:, None, None].expand(-1, TIMES, SITES)).exp()
    np.testing.assert_allclose(integrate.simpson(density.numpy(), x=y.numpy(), axis=0), 1, atol=1e-3)


def test_the_density_is_differentiable_in_the_covariate():
    own, y = margin(LINKS["positive"]), normal(1, TIMES, SITES).exp()
    warming = (2 * WARMING - 0.9).requires_grad_()  # inside the training range, and past both ends
    assert torch.autograd.gradcheck(lambda given: log_density(own, y, given).sum(), warming)


def test_past_the_training_range_the_mean_goes_on_and_the_spread_only_widens():
    own, u = margin(LINKS["free"], shaped=False), torch.tensor([0.0, 1.0]).double()[:, None, None]
    start, end, beyond = (own.to_data(u, None, conditions(torch.full((TIMES,), level))) for level in (0.0, 2.0, 4.0))
    torch.testing.assert_close(beyond[0] - end[0], end[0] - start[0])
    torch.testing.assert_close(beyond.diff(dim=0), end.diff(dim=0) * (1 + 0.3 * (3**2 - 1)) ** 0.5)


def test_values_at_an_atom_are_told_apart_and_come_back():
    own = margin(Link(Limits(0.0, 8.0, 8.0, lower_atom=True, upper_atom=True)))
    y = torch.tensor([-2.0, 3.0, 8.0]).double().expand(1, TIMES, SITES)
    u, kinds, _ = own.standardize(y, conditions())
    assert kinds[0, 0].tolist() == [BELOW, OBSERVED, ABOVE] and u[0, 0, [0, 2]].tolist() == [0.25, 0]
    torch.testing.assert_close(own.to_data(u, kinds, conditions()), y)


def test_the_margin_of_some_sites():
    own, u, sites = margin(LINKS["positive"]), normal(1, TIMES, SITES), np.array([2, 0])
    part = own.take(sites).to_data(u[..., sites], None, conditions())
    torch.testing.assert_close(part, own.to_data(u, None, conditions())[..., sites])


def test_schedules_by_step_and_by_hour():
    start = Schedule(np.array([[5.0], [np.nan]]))(conditions())[:, 0]
    assert start[0] == 5 and np.isnan(start[1:]).all()
    night = Schedule(np.array([[0.0], [np.nan], [np.nan], [0.0]]), hours=4)
    hourly = replace(conditions(), day=np.arange(TIMES) / 4 % 1)
    assert (night(hourly)[:, 0] == 0).tolist() == [True, False, False, True] * 3
    with pytest.raises(ValueError, match="depends on the hour"):
        night(conditions())
