"""`fit` on skewed, bounded, censored and incomplete data, made from a known latent Gaussian field."""

import json
import re

import numpy as np
import pytest
import torch

import pyro_stargp as sg
from pyro_stargp.distributions.state import from_state, to_state
from tests.fitting.simulated import covariance

TIMES, PLACES = 10, 16
SITES = np.random.default_rng(0).random((PLACES, 2))
DAYS = np.arange(TIMES, dtype=float)[:, None]
COVARIANCE = covariance(SITES, TIMES, reach=0.8, memory=0.6)
QUICK = {"share": True, "shrink": True}
PER_VALUE = {"share": False, "shrink": True}


def latent(count, seed=1):
    noise = np.random.default_rng(seed).normal(size=(count, TIMES * PLACES))
    return (noise @ np.linalg.cholesky(COVARIANCE).T).reshape(count, TIMES, PLACES)


def rain(z):
    return 3 * np.maximum(z, 0) ** 1.5


def with_gaps(y, share):
    return np.where(np.random.default_rng(2).random(y.shape) < share, np.nan, y)


def draw(field, count):
    noise = np.random.default_rng(3).normal(size=(count, *field.event_shape))
    return field.transform(torch.tensor(noise)).numpy()


def lag_one(z):
    return np.corrcoef(z[:, 1:].ravel(), z[:, :-1].ravel())[0, 1]


@pytest.fixture(scope="module")
def structure():
    return sg.build_structure(SITES, DAYS, scales=sg.Scales(0.8, 2.0), ordering="time", num_neighbors=12)


def fit_rain(structure, options):
    y = rain(latent(80))
    y[0, 0, y[0, 0] == 0] = -1e-6
    return sg.fit(structure, with_gaps(y, 0.05), **options)


@pytest.fixture(scope="module")
def hurdle(structure):
    return fit_rain(structure, QUICK)


@pytest.fixture(scope="module")
def censored(structure):
    return fit_rain(structure, PER_VALUE)


@pytest.fixture(params=["hurdle", "censored"])
def rain_field(request):
    return request.getfixturevalue(request.param)


def test_rain_is_drawn_with_its_dry_patches_and_spells(rain_field):
    drawn, truth = draw(rain_field, 400), rain(latent(2000, seed=5))
    assert isinstance(rain_field, sg.CensoredMap)
    assert drawn.min() == 0
    assert (drawn == 0).mean() == pytest.approx(0.5, abs=0.05)
    assert lag_one(drawn == 0) == pytest.approx(lag_one(truth == 0), abs=0.06)
    assert (drawn == 0).mean(-1).std() == pytest.approx((truth == 0).mean(-1).std(), rel=0.1)
    assert np.quantile(drawn, 0.99) == pytest.approx(np.quantile(truth, 0.99), rel=0.2)


def test_the_latent_values_behind_dry_days_are_recovered(censored):
    truth = latent(80)
    dry = truth < 0
    assert np.corrcoef(censored.y.numpy()[dry], truth[dry])[0, 1] > 0.3
    assert lag_one(censored.y.numpy()) == pytest.approx(0.6, abs=0.05)


def test_summary_reports_and_a_saved_model_draws_the_same(rain_field):
    lines = rain_field.summary.lines
    assert lines["marginal"].startswith("flexible")
    assert re.search(r"\d+ of (them were just past it|the values lie within rounding)", str(rain_field.summary))
    assert f"{np.isnan(with_gaps(latent(80), 0.05)).sum()} values" in lines["gaps"]
    settings, arrays = to_state(rain_field)
    copy = from_state(json.loads(json.dumps(settings)), arrays)
    np.testing.assert_array_equal(draw(copy, 2), draw(rain_field, 2))


def test_a_long_forecast_from_a_dry_past_starts_dry(hurdle):
    noise = torch.randn(2, 64, 15, PLACES, generator=torch.Generator().manual_seed(0))
    first, second = sg.forecast(hurdle, torch.zeros(TIMES + 2, PLACES), noise.unbind())
    assert (first[:, 0] == 0).float().mean() > 0.65
    assert (second == 0).float().mean() == pytest.approx(0.5, abs=0.1)


def test_rain_in_other_units_gives_the_same_model(structure):
    y = rain(latent(12))
    millimetres, flux = (draw(sg.fit(structure, y * unit, **QUICK), 20) / unit for unit in (1.0, 2.0**-17))
    np.testing.assert_allclose(flux, millimetres, atol=0.02)


@pytest.mark.parametrize("options", [QUICK, PER_VALUE])
def test_positive_data_keep_an_exact_density_near_the_true_one(structure, options):
    field = sg.fit(structure, np.exp(latent(60)), **options)
    held_out = latent(20, seed=7).reshape(20, -1)
    truth = torch.distributions.MultivariateNormal(torch.zeros(160).double(), torch.tensor(COVARIANCE))
    expected = truth.log_prob(torch.tensor(held_out)).mean() - held_out.sum(1).mean()
    values = torch.tensor(np.exp(held_out)).reshape(20, TIMES, PLACES)
    result = sg.score(field, values)
    assert isinstance(field, sg.TransportMap)
    assert result.exact
    assert not field.support.check(-values).any()
    torch.testing.assert_close(result.log_prob, field.log_prob(values))
    assert abs(result.log_prob.mean() - expected) / 160 < 0.08

    values[0, 0, 0] = 0.0  # A calm that training never saw.
    on_bound = sg.score(field, values[:1])
    assert on_bound.log_prob.isfinite().all()
    assert not on_bound.exact


@pytest.mark.parametrize("fixed_places", [True, False])
def test_gaps_are_filled_from_the_neighbours(structure, fixed_places):
    truth = 280 + latent(20)
    if not fixed_places:
        structure, truth = sg.build_structure(SITES), truth[:, ::5].reshape(-1, PLACES)
    y = with_gaps(truth, 0.15)
    given, gaps = y.copy(), np.isnan(y)
    filled = sg.fit(structure, y, share=False).y.numpy()
    np.testing.assert_array_equal(y, given)
    np.testing.assert_array_equal(filled[~gaps], truth[~gaps])
    # Independent draws would be off by 1.4.
    assert np.std((filled - truth)[gaps]) < 0.75


def test_gaps_cost_shared_regressions_next_to_nothing(structure):
    truth, held_out = 280 + latent(20), torch.tensor(280 + latent(20, seed=7))
    y = with_gaps(truth, 0.15)
    given = y.copy()
    whole, gappy = (sg.fit(structure, values, **QUICK).log_prob(held_out).mean() for values in (truth, y))
    np.testing.assert_array_equal(y, given)
    assert (whole - gappy) / structure.size < 0.02


@pytest.mark.parametrize("options", [QUICK, PER_VALUE])
def test_deserts_constants_and_copies_survive_censoring_and_gaps(options):
    y = np.clip(0.5 + latent(12), 0, 1)
    y[..., 0], y[..., 1], y[..., 2], y[..., 4] = 0.0, 1.0, 0.25, y[..., 3]
    sites = SITES.copy()
    sites[4] = sites[3]
    field = sg.fit(sg.build_structure(sites, DAYS, ordering="time"), with_gaps(y, 0.1), **options)
    drawn = draw(field, 20)
    np.testing.assert_allclose(drawn[..., :3], np.broadcast_to([0, 1, 0.25], (20, TIMES, 3)), rtol=1e-12)
    np.testing.assert_array_equal(drawn[..., 3], drawn[..., 4])
    assert (drawn[..., 5:].min(), drawn[..., 5:].max()) == (0, 1)
    assert sg.score(field, y[:1]).num_values.item() == TIMES * (PLACES - 4)


def test_one_long_record_of_seasonal_rain():
    days = np.arange(400.0)[:, None]
    z = latent(40).reshape(1, 400, PLACES) + np.sin(2 * np.pi * days / 100)
    structure = sg.build_structure(SITES, days, scales=sg.Scales(0.8, 2.0), ordering="time", num_neighbors=8)
    dry = draw(sg.fit(structure, rain(z).astype(np.float32), period=100), 20).reshape(-1, 2, 50, PLACES) == 0
    np.testing.assert_allclose(dry.mean((0, 2, 3)), (z < 0).reshape(-1, 2, 50, PLACES).mean((0, 2, 3)), atol=0.08)


@pytest.mark.parametrize("options", [QUICK, PER_VALUE])
def test_a_place_without_any_value_is_named(structure, options):
    y = latent(10)
    y[..., 5] = np.nan
    with pytest.raises(ValueError, match="Place 5"):
        sg.fit(structure, y, **options)
