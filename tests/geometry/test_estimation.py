from dataclasses import astuple, replace

import gpytorch
import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from pyro_stargp.geometry import Scales, estimate_scales, sphere_coordinates

SITES = np.random.default_rng(0).random((80, 2))
DAYS = np.arange(10.0)[:, None]


def matern(points, noise):
    r = np.sqrt(3) * cdist(points, points)
    return (1 + r) * np.exp(-r) + noise * np.eye(len(r))


def simulate(space_scale, time_scale, n=30, sites=SITES, days=DAYS):
    points = np.column_stack([np.tile(sites, (len(days), 1)) / space_scale, days.repeat(len(sites)) / time_scale])
    noise = np.random.default_rng(1).normal(size=(n, len(points)))
    return (noise @ np.linalg.cholesky(matern(points, 0.02)).T).reshape(n, len(days), len(sites))


def both(scales):
    return scales.space, scales.time


@pytest.fixture(scope="module")
def y():
    return simulate(0.3, 2.5)


@pytest.mark.parametrize("truth", [(0.3, 2.5), (0.1, 6.0), (0.7, 0.8)])
@pytest.mark.parametrize("n", [1, 3, 30])
def test_known_scales_are_recovered(truth, n):
    scales = estimate_scales(SITES, DAYS, simulate(*truth, n))
    assert both(scales) == pytest.approx(truth, rel=0.15 if n == 30 else 0.3)
    assert 0 < scales.space_se < 0.1 * scales.space
    assert 0 < scales.time_se < 0.1 * scales.time


@pytest.mark.parametrize("kind", ["plain", "gaps", "jumps", "time last"])
def test_a_record_gives_the_scales_of_its_anomalies(kind):
    sites, days = SITES[:12] / 2, np.arange(200.0)[:, None]
    days += 25 * (days // 50) * (kind == "jumps")
    cycles = (8 + 4 * sites[:, 0]) * np.cos(2 * np.pi * days / 45.6) + 2 * np.sin(2 * np.pi * days / 7)
    y = simulate(0.3, 2.5, 1, sites, days) + 280 + 30 * sites[:, 1] + cycles + 10 * (days / days[-1]) ** 2
    if kind == "gaps":
        y[np.random.default_rng(0).random(y.shape) < 0.05] = np.nan
        y[:, :100, 0], y[..., 4], y[..., 5] = np.nan, np.nan, 3.0
    if kind == "time last":
        sites, days, y = sites[:, None], days[:, 0], y.transpose(0, 2, 1)
    assert both(estimate_scales(sites, days, y)) == pytest.approx((0.3, 2.5), rel=0.2)


def test_exact_maximises_the_dense_likelihood():
    # With 100 values and one replicate, every subset is the whole field.
    sites, days = SITES[:20], DAYS[:5]
    y = simulate(0.4, 2.0, 1, sites, days)
    points = np.column_stack([np.tile(sites, (5, 1)), days.repeat(20)])

    def loss(logs):
        space, time, noise, variance = np.exp(logs)
        covariance = variance * matern(points / [space, space, time], noise)
        return -multivariate_normal.logpdf(y.ravel() - y.mean(), cov=covariance)

    expected = np.exp(minimize(loss, np.log([0.4, 2.0, 0.02, 1.0])).x[:2])
    assert both(estimate_scales(sites, days, y, method="exact")) == pytest.approx(expected, rel=0.03)


def test_blocks_agree_with_exact(y):
    blocks, exact = (estimate_scales(SITES, DAYS, y, method=method) for method in ("blocks", "exact"))
    assert both(blocks) == pytest.approx(both(exact), rel=0.05)


def test_units_do_not_matter(y):
    expected = estimate_scales(SITES, DAYS, y)
    values = torch.tensor(288 + y * np.linspace(1, 9, 80), dtype=torch.float32, requires_grad=True)
    scales = estimate_scales(1e4 * SITES + [5e5, 4.6e6], 86400 * DAYS + 1.7e9, values)
    assert np.divide(astuple(scales), [1e4, 86400, 1e4, 86400]) == pytest.approx(astuple(expected), rel=1e-3)


def test_only_the_seed_matters_and_no_global_state_changes(y):
    state = torch.get_rng_state()
    expected = estimate_scales(SITES, DAYS, y)
    with gpytorch.settings.max_cholesky_size(1), gpytorch.settings.trace_mode(True), torch.inference_mode():
        assert estimate_scales(SITES, DAYS, y) == expected
    assert estimate_scales(SITES, DAYS, y, seed=1) != expected
    assert torch.equal(torch.get_rng_state(), state)


def test_gaps_masks_and_constants_are_passed_over(y):
    holed = np.where(np.random.default_rng(0).random(y.shape) < 0.2, np.nan, y)
    holed[:, :, :15], holed[:, :, 15:25], holed[:4] = np.nan, 0.1, np.nan
    assert both(estimate_scales(SITES, DAYS, holed, num_points=300)) == pytest.approx((0.3, 2.5), rel=0.25)


def test_a_pole_row_counts_once():
    sites = sphere_coordinates(np.arange(0, 360, 20), np.linspace(-90, 90, 9)[:, None]).reshape(-1, 3)
    y = simulate(0.6, 2.0, sites=sites, days=DAYS[:5])
    y[..., :18], y[..., -18:] = y[..., :1], y[..., -1:]
    assert both(estimate_scales(sites, DAYS[:5], y)) == pytest.approx((0.6, 2.0), rel=0.15)


def test_space_only_one_time_and_one_place(y):
    space_only = estimate_scales(SITES, None, y[:, 0])
    assert space_only.space == pytest.approx(0.3, rel=0.2)
    assert space_only.time is None
    assert astuple(estimate_scales(SITES, 5.0, y[:, 0])) == pytest.approx(astuple(replace(space_only, time=1.0)))
    days = np.arange(200.0)[:, None]
    one_place = estimate_scales(SITES[:1], days, simulate(1, 4.0, sites=SITES[:1], days=days))
    assert (one_place.space, one_place.space_se) == (1.0, None)
    assert one_place.time == pytest.approx(4.0, rel=0.2)
    assert estimate_scales(SITES[:1], DAYS[:1], y[:, :1, :1]) == Scales(1, 1)


def test_fields_without_a_finite_optimum(y):
    white = np.random.default_rng(0).normal(size=y.shape)
    assert estimate_scales(SITES, DAYS, simulate(0.3, 1e-3)).time < 0.5
    assert estimate_scales(SITES, DAYS, y[:, :1] + 0 * y).time > 100
    assert np.isfinite(astuple(estimate_scales(SITES, DAYS, white))).all()


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.ones((10, 80)), {}, r"pass \(n, \*field\)"),
        (np.ones((0, 10, 80)), {}, "n at least 1"),
        (np.ones((3, 10, 80)), {}, "no value that varies"),
        (np.full((3, 10, 80), np.nan), {}, "no value that varies"),
        (np.full((3, 10, 80), np.inf), {}, r"y\[0, \d+, \d+\] is infinite"),
        (np.ones((3, 10, 80)), {"method": "vecchia"}, "choose"),
        (np.ones((3, 10, 80)), {"num_points": 1}, "num_points"),
    ],
)
def test_bad_input_is_named(values, options, message):
    with pytest.raises(ValueError, match=message):
        estimate_scales(SITES, DAYS, values, **options)
