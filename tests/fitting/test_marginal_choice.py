import numpy as np
import pytest
import torch
from scipy import special, stats

from pyro_stargp.fitting import bounds_from_attributes
from pyro_stargp.fitting.margins.marginal_choice import choose_marginal
from pyro_stargp.fitting.members import Members

Z = np.random.default_rng(0).normal(size=(20, 30, 12))
RAIN = np.maximum(Z + 0.3, 0) ** 2
SEASON = 15 + 9 * np.sin(np.arange(30) / 30 * 2 * np.pi)[:, None]


def choose(y, kind="auto", bounds=None, *, as_published=False):
    return choose_marginal(Members(torch.tensor(y), y.shape[1]), kind, bounds, as_published=as_published)


def with_constant_place(y, value):
    return np.concatenate([y, np.full((*y.shape[:2], 1), value)], axis=-1)


@pytest.mark.parametrize(
    "y",
    [288 + 3 * Z, np.round(10 + 3 * Z), SEASON + Z[:2], with_constant_place(10 + Z, 0.0), Z[:2, :2, :2], 0.5 + Z / 50],
    ids=["kelvin", "rounded", "positive season", "masked by zero", "tiny", "far inside 0 to 1"],
)
def test_gaussian_data_keep_the_identity(y):
    choice = choose(y)
    assert choice.marginal is None
    assert choice.options == {"marginal": "identity", "bounds": (None, None)}


@pytest.mark.parametrize(
    ("y", "bounds", "atoms"),
    [
        (RAIN, (0, None), (0, None)),
        (RAIN / 86400, (0, None), (0, None)),
        (np.round(RAIN), (0, None), (0, None)),
        (np.where(RAIN > 0, RAIN, 1e-7 * np.roll(Z, 1)), (0, None), (0, None)),
        (np.log(RAIN + 0.1), (np.log(0.1), None), (np.log(0.1), None)),
        (-RAIN, (None, 0), (None, 0)),
        (np.clip(50 + 60 * Z, 0, 100), (0, 100), (0, 100)),
        (special.expit(1.5 * Z), (0, 1), (None, None)),
        (stats.weibull_min(2).ppf(special.ndtr(Z)) * 7, (0, None), (None, None)),
        (stats.gamma(0.3).ppf(special.ndtr(Z)), (0, None), (None, None)),
        (np.exp(0.6 * Z) - 5, (None, None), (None, None)),
    ],
    ids=["rain", "flux", "rounded", "drizzle", "log", "ceiling", "ice", "fraction", "wind", "no ties", "skewed"],
)
def test_bounds_atoms_and_quantiles_are_recovered(y, bounds, atoms):
    choice = choose(y)
    assert choice.options == {"marginal": "flexible", "bounds": bounds}
    assert choice.limits.atoms == atoms
    levels = np.array([0.02, 0.3, 0.7, 0.9, 0.99])
    scores = torch.tensor(special.ndtri(levels))[:, None].expand(5, 12)
    fitted = choice.limits.clamp(choice.marginal(scores)).mean(1)
    rounding = 0.5 * (y == np.round(y)).all()
    np.testing.assert_allclose(fitted, np.quantile(y, levels), rtol=0.08, atol=0.03 * y.std() + rounding)


def test_a_coarse_scale_has_atoms_only_at_ends_that_cut_it_off():
    assert choose(np.clip(np.round(5.5 + 2 * Z), 0, 8)).limits.atoms[1] == 8
    for spread in (0.5, 1.0, 2.0):
        assert choose(np.round(20 + spread * Z)).limits.atoms == (None, None)


def test_places_keep_their_own_shape_but_borrow_when_data_are_few():
    scores = torch.tensor([-1.5, 0.0, 1.5]).double()[:, None].expand(3, 12)
    skew = np.linspace(0.3, 1.0, 12)
    np.testing.assert_allclose(choose(np.exp(skew * Z)).marginal(scores), np.exp(skew * scores.numpy()), rtol=0.25)

    few = np.exp(Z[:1])
    truth = np.exp(scores.numpy())
    error = np.log(choose(few, "flexible", (0, None)).marginal(scores).numpy() / truth)
    own_error = np.log(np.quantile(few[0], special.ndtr([-1.5, 0, 1.5]), axis=0) / truth)
    assert np.square(error).mean() < 0.6 * np.square(own_error).mean()


def test_a_place_that_never_reaches_the_atom_is_not_drawn_there():
    sea = np.maximum(Z + np.linspace(-2, 25, 12), -1.8)
    choice = choose(sea)
    assert choice.limits.atoms == (-1.8, None)
    assert choice.marginal(torch.full((12,), -5.0))[-1] > 15


def test_the_marginal_follows_a_change_of_units():
    scores = torch.linspace(-4, 4, 9).double()[:, None].expand(9, 12)
    torch.testing.assert_close(choose(RAIN * 1e-8).marginal(scores) * 1e8, choose(RAIN).marginal(scores))


def test_the_published_method_has_no_marginal_unless_asked():
    assert choose(RAIN, as_published=True).marginal is None
    assert choose(RAIN, "flexible", as_published=True).limits.atoms == (0, None)
    assert choose(RAIN, "identity", (0, None)).limits.atoms == (0, None)


@pytest.mark.parametrize(
    ("name", "attrs", "expected"),
    [
        ("x", {"standard_name": "precipitation_flux"}, (0, None)),
        ("sfcWind", {}, (0, None)),
        ("siconc", {"units": "%"}, (0, 100)),
        ("x", {"standard_name": "cloud_area_fraction", "units": "1"}, (0, 1)),
        ("x", {"valid_range": np.array([-2.0, 40.0])}, (-2, 40)),
        ("pr", {"standard_name": "precipitation_amount_anomaly"}, None),
        ("tas", {"standard_name": "air_temperature", "valid_min": "none"}, None),
    ],
)
def test_bounds_from_attributes(name, attrs, expected):
    assert bounds_from_attributes(name, attrs) == expected


def test_attributes_count_only_where_the_data_agree_and_come_near():
    likely = bounds_from_attributes("pr", {})
    assert choose(4.5 + Z, bounds=likely).options["bounds"] == (0, None)
    assert choose(Z, bounds=likely).marginal is None
    assert choose(288 + Z, bounds=likely).marginal is None
    assert choose(Z, bounds=bounds_from_attributes("x", {"valid_range": [Z.min(), Z.max()]})).marginal is None


@pytest.mark.parametrize(
    ("y", "kind", "bounds", "message"),
    [
        (RAIN, "log", None, "needs all values above"),
        (Z, "auto", (0, None), "beyond the bound 0"),
        (Z, "auto", (1, 0), "no interval"),
        (Z, "auto", 3, "no interval"),
        (Z, "spline", None, "unknown"),
        (Z * np.nan, "auto", None, "Every value"),
        (np.where(Z > 3, np.inf, Z), "auto", None, "is inf"),
    ],
)
def test_bad_input_is_named(y, kind, bounds, message):
    with pytest.raises(ValueError, match=message):
        choose(y, kind, bounds)
