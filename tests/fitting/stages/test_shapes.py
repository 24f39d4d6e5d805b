import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermeval
from scipy import special, stats

from pyro_stargp.fitting.margins import shapes
from pyro_stargp.margins import spline

SCORES = np.linspace(-2, 2, 9)


def test_the_pooled_curve_is_the_quantile_function_and_goes_on_past_the_record():
    values = np.random.default_rng(0).gamma(4.0, size=50_000)
    curve = shapes.pooled_curve(values)
    np.testing.assert_allclose(shapes.along(curve, SCORES), stats.gamma(4).ppf(special.ndtr(SCORES)), rtol=0.03)
    assert values.max() < shapes.along(curve, np.array([5.5])) < 2 * values.max()


def test_the_tally_sums_hermite_polynomials():
    rng = np.random.default_rng(0)
    values, weights, folds = rng.normal(0, 2, (3, 40)), rng.random((40, 2)), np.arange(40) // 20
    values[0, :5] = np.nan, np.inf, -np.inf, 50, -50
    sums = shapes.tally(values, spline.through(2 * spline.GRID), weights, folds)
    for order in range(5):
        terms = hermeval(np.clip(values / 2, -3.5, 3.5), np.eye(5)[order]) / special.factorial(order)
        expected = np.einsum("sr,rf,rn->fns", np.where(np.isfinite(values), terms, 0), np.eye(2)[folds], weights)
        np.testing.assert_allclose(sums[order], expected, atol=1e-9)


@pytest.mark.parametrize("skew", [0.0, 0.1])
def test_seasons_get_their_own_skewness_only_if_they_have_one(skew):
    z, season = np.random.default_rng(0).standard_normal((10, 4000)), np.arange(4000) % 2
    values = z + skew * (2 * season - 1) * (z**2 - 1)
    curve = shapes.pooled_curve(values)
    curves = shapes.local_curves(curve, shapes.tally(values, curve, np.eye(2)[season], np.arange(4000) // 500))
    for node, sign in enumerate((-1, 1)):
        expected = SCORES + skew * sign * (SCORES**2 - 1)
        assert np.abs(shapes.along(curves[node], SCORES) - expected).max() < 0.1
