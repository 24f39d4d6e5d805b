"""Scores over gaps, forecasts and conditioning under the default model for time series, against brute force."""

import numpy as np
import pytest
import torch
from scipy import stats

import pyro_stargp as sg
from pyro_stargp.distributions.censored import latent_field
from pyro_stargp.hidden import records
from pyro_stargp.hidden.past import complete_past
from pyro_stargp.inference.scoring import score_into

TIMES, PLACES = 400, 4
STRUCTURE = sg.build_structure(np.arange(PLACES) / 4, np.arange(TIMES)[:, None], ordering="time", num_neighbors=6)


@pytest.fixture(scope="module")
def fields():
    torch.manual_seed(0)
    weather, other, third = sg.MaternMap(STRUCTURE, space=1.0, time=2.0, nugget=0.05).sample((3, 1))
    rain = (weather + 0.2).clamp(min=0) ** 2
    several = {"least": 3 * other, "most": 3 * other + (third / 2).exp() * 3, "rain": rain}
    return {
        "plain": sg.fit(STRUCTURE, 10 + 3 * weather),
        "rain": sg.fit(STRUCTURE, rain),
        "several": sg.fit(STRUCTURE, several, units={"least": "K", "most": "K", "rain": "mm"}),
    }


@pytest.fixture(params=["plain", "rain", "several"])
def field(request, fields):
    torch.manual_seed(0)
    return fields[request.param]


def test_complete_fields_score_exactly_in_any_stretches(field, monkeypatch):
    draws = field.extend(60).sample((8,))
    monkeypatch.setattr(records, "_COMPLETE_VALUES", 100)
    result = sg.score(field.extend(60), draws)
    assert result.exact
    assert result.num_values.tolist() == [draws[0].numel()] * 8
    torch.testing.assert_close(result.log_prob, field.extend(60).log_prob(draws))
    assert stats.kstest(result.normal_scores.flatten(), "norm").pvalue > 0.01


def by_quadrature(field, value, index):
    """The log likelihood with one value integrated out, its atom at 0 included."""
    is_rain = isinstance(field, sg.CensoredMap) and index[2:] in ((), (2,))
    edges = torch.linspace(0, 4, 601).double() ** 3 if is_rain else value[index] + torch.linspace(-15, 15, 601)
    nodes, widths = (edges[1:] + edges[:-1]) / 2, edges.diff()
    nodes, widths = torch.cat([nodes.new_zeros(1), nodes]), torch.cat([widths.new_full((1,), is_rain), widths])
    values = value.repeat(len(nodes), *[1] * value.dim())
    values[:, *index] = nodes
    possible = ~getattr(field, "latent", field).triangular.strays(values).flatten(1).any(dim=1)
    return (field.log_prob(values[possible]) + widths[possible].log()).logsumexp(0)


def test_a_gap_matches_quadrature(field):
    field, errors = field.extend(4), []
    for case, value in enumerate(field.sample((12,))):
        index = (1 + case % 2, case % PLACES, case % 3)[: value.dim()]
        expected = by_quadrature(field, value, index)
        value[index] = torch.nan
        result = sg.score(field, value[None], seed=case)
        assert not result.exact
        assert torch.equal(result.normal_scores[0].isnan(), value.isnan())
        errors.append(float(result.log_prob - expected))
    assert abs(np.mean(errors)) < 0.08
    assert np.abs(errors).max() < 0.4


def test_steps_that_are_missing_at_the_end_cost_nothing(field):
    value = field.extend(40).sample((1,))
    expected = field.extend(10).log_prob(value[:, :10])
    value[:, 10:] = torch.nan
    assert abs(sg.score(field.extend(40), value).log_prob - expected) < 0.03 * value.isnan().sum()


def test_the_length_of_a_stretch_hardly_matters(field, monkeypatch):
    value = field.extend(150).sample((1,))
    value[torch.rand(value.shape) < 0.2] = torch.nan
    whole = sg.score(field.extend(150), value)
    monkeypatch.setattr(records, "_MOST_GAPS", int(value.isnan().sum()) // 6)
    pieces = sg.score(field.extend(150), value)
    assert torch.equal(pieces.num_values, whole.num_values)
    assert abs(pieces.log_prob - whole.log_prob) < 0.03 * value.isnan().sum()

    in_place = score_into(field.extend(150), value, value, seed=0)
    assert torch.equal(in_place.log_prob, pieces.log_prob)
    torch.testing.assert_close(value, pieces.normal_scores, equal_nan=True)


@pytest.mark.parametrize("name", ["plain", "rain"])
def test_a_forecast_from_a_gap_matches_weighted_pasts(fields, name, monkeypatch):
    torch.manual_seed(1)
    field = fields[name]
    past = field.extend(30).sample()
    # The last value in the order has nothing after it to be weighted by, so its draws under the map are exact.
    last = field.structure.order[PLACES - 1]
    rest = getattr(field, "latent", field).extend(30).prefix_condition(past[:29])
    z = rest.transform.inv(past[29:] - 1.0 * (past[29:] == 0)).repeat(4000, 1, 1)
    z[..., last] = torch.randn(4000, 1).double()
    pasts = torch.cat([past[:29].expand(4000, -1, -1), rest.transform(z)], dim=1)
    expected = field.extend(31).prefix_condition(getattr(field, "clamp", torch.clone)(pasts))
    noise = torch.randn(4000, 1, PLACES).double()
    expected = expected.transform(noise)

    past[29, last] = past[3, 0] = torch.nan
    monkeypatch.setattr(records, "_GAPPY_VALUES", 10 * PLACES)
    (draws,) = sg.forecast(field, past, [noise])
    assert ((draws.mean(0) - expected.mean(0)).abs() < 0.1 * expected.std(0)).all()
    torch.testing.assert_close(draws.std(0), expected.std(0), rtol=0.15, atol=0)
    torch.testing.assert_close(next(sg.forecast(field, past, [noise[:3]])), draws[:3])


def test_a_recent_gap_follows_the_maps_own_posterior(fields):
    """The chance of rain and the mean amount at a gap in the last step but one, against quadrature."""
    torch.manual_seed(0)
    field = fields["rain"].extend(5)
    edges = torch.linspace(0, 4, 401).double() ** 3
    nodes, widths = torch.cat([edges[:1], (edges[1:] + edges[:-1]) / 2]), torch.cat([edges[:1] + 1, edges.diff()])
    for case, past in enumerate(field.sample((4,))):
        values = past.repeat(len(nodes), 1, 1)
        values[:, 3, case] = nodes
        weights = (field.log_prob(values) + widths.log()).softmax(dim=0)
        mean = weights @ nodes
        past[3, case] = torch.nan
        drawn = field.clamp(complete_past(latent_field(field), past.expand(1500, -1, -1), 1500, case))[:, 3, case]
        assert abs((drawn == 0).double().mean() - weights[0]) < 0.05
        assert abs(drawn.mean() - mean) < 0.1 * (weights @ (nodes - mean) ** 2).sqrt()


def test_pasts_with_gaps_of_their_own(fields):
    pasts = fields["rain"].extend(6).sample((3,))
    noise, complete = torch.randn(3, 2, PLACES).double(), pasts.clone()
    pasts[1, -1, 0] = torch.nan
    (draws,), (expected,) = (sg.forecast(fields["rain"], values, [noise]) for values in (pasts, complete))
    torch.testing.assert_close(draws[[0, 2]], expected[[0, 2]])
    assert draws[1].isfinite().all()


def test_conditioning_is_calibrated_on_the_maps_own_draws(field):
    field = field.extend(120)
    truth = field.sample()
    seen = truth.clone()
    seen[:, 1:3] = torch.nan
    draws = sg.condition(field, seen, num_draws=39, seed=0)
    assert (draws[:, :, [0, 3]] == truth[:, [0, 3]]).all()
    draws, truth = draws[:, :, 1:3], truth[:, 1:3]
    ranks = (draws < truth).sum(0) + torch.rand(truth.shape) * ((draws == truth).sum(0) + 1)
    assert ((ranks > 4) & (ranks < 36)).double().mean() == pytest.approx(0.8, abs=0.07)
    assert (draws.mean(0) - truth).std() < 0.7 * (field.sample((39,))[:, :, 1:3].mean(0) - truth).std()


def test_an_observed_maximum_stays_above_the_minimum(fields):
    seen = torch.full((50, PLACES, 3), torch.nan)
    seen[:, 0, 1], seen[:, 0, 2] = -4.0, 0.0
    draws = sg.condition(fields["several"].extend(50), seen, num_draws=20, seed=0)
    assert (draws[:, :, 0, 1:] == seen[:, 0, 1:]).all()
    assert (draws[..., 0] <= draws[..., 1]).all()


def test_values_outside_the_bounds_are_named(fields):
    with pytest.raises(ValueError, match="beyond a bound"):
        sg.score(fields["rain"].extend(2), torch.full((1, 2, PLACES), -1.0))
    swapped = fields["several"].extend(2).sample()[..., [1, 0, 2]]
    assert not fields["several"].extend(2).latent.support.check(swapped)
    with pytest.raises(ValueError, match="must stay above"):
        sg.condition(fields["several"].extend(2), swapped)


def test_a_factor_on_rain_is_recovered(fields):
    torch.manual_seed(0)
    rain, factors = fields["rain"].extend(300), torch.linspace(1, 4, 31).double().requires_grad_()
    doubled = 2 * rain.sample()
    log_prob = rain.scaled(factors[:, None, None]).log_prob(doubled)
    (slopes,) = torch.autograd.grad(log_prob.sum(), factors)
    assert factors[log_prob.argmax()].item() == pytest.approx(2, abs=0.35)
    high, low = (rain.scaled(factors.detach()[:, None, None] + step).log_prob(doubled) for step in (1e-7, -1e-7))
    torch.testing.assert_close(slopes, (high - low) / 2e-7, rtol=1e-3, atol=1e-2)
