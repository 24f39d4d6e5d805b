import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import pyro_stargp as sg
from pyro_stargp.fitting.dependence.prior_mean import PriorMean
from pyro_stargp.fitting.stages import fit as stages_fit
from tests.fitting.simulated import covariance, simulate

METHODS = ["auto", "paper", "gaussian"]


def normals(*shape):
    return torch.from_numpy(np.random.default_rng(1).standard_normal(shape))


@pytest.fixture(scope="module")
def shared():
    _, structure, y = simulate(32)
    return sg.fit(structure, y[:30], share=True), y[30:]


@pytest.mark.parametrize(
    ("num_members", "options", "allowance"),
    [
        (2, {}, 0.2),
        (5, {}, 0.1),
        (8, {"share": False}, 0.12),
        (20, {"pool": False, "share": False, "shrink": False}, 0.3),
    ],
)
def test_few_members_give_a_calibrated_score_near_the_truth(num_members, options, allowance):
    sites, structure, y = simulate(60, num_frames=20)
    field, held_out = sg.fit(structure, y[:num_members], **options), y[20:]
    truth = stats.multivariate_normal(cov=covariance(sites, 20)).logpdf(held_out.flatten(1).numpy()).mean()
    assert 0 < (truth - field.log_prob(held_out).mean()) / structure.size < allowance
    assert 0.06 < (field.transform.inv(held_out).abs() > 1.645).double().mean() < 0.14


def test_a_nonlinear_field_is_scored_far_better_than_by_the_baseline():
    _, structure, y = simulate(12, num_frames=20)
    for frame in range(1, 20):
        y[:, frame] = torch.cos(3 * y[:, frame - 1]) + 0.1 * y[:, frame]
    auto, gaussian = (sg.fit(structure, y[:8], method, marginal="identity") for method in ("auto", "gaussian"))
    assert (auto.log_prob(y[8:]) - gaussian.log_prob(y[8:])).mean() / structure.size > 0.1


@pytest.mark.parametrize("share", [None, False])
def test_a_field_that_moves_gets_upstream_neighbours(share):
    structure = sg.build_structure(np.arange(64.0)[:, None], np.arange(8.0)[:, None], ordering="time", num_neighbors=8)
    still = normals(20, 8, 64)
    moving = still.clone()
    for frame in range(1, 8):
        moving[:, frame] = 0.95 * moving[:, frame - 1].roll(1, dims=-1) + 0.3 * still[:, frame]
    assert sg.fit(structure, still, share=share).summary.options["neighbors"] == "resolution"
    field = sg.fit(structure, moving, share=share)
    assert field.summary.options["neighbors"] == "upstream"
    draws = field.transform(normals(20, 8, 64))
    assert (draws[:, 1:, 1:] * draws[:, :-1, :-1]).mean() / draws.square().mean() == pytest.approx(0.95, abs=0.05)


@pytest.mark.parametrize("share", [False, True])
def test_draws_that_explode_are_reported(share, monkeypatch):
    _, structure, y = simulate(12, num_frames=6)
    with warnings.catch_warnings(action="error", category=sg.FitWarning):
        assert "warning" not in sg.fit(structure, y, share=share, shrink=True).summary.lines

    def too_strong_kriging(*arguments, fitted=PriorMean.for_recipe):
        recipe = fitted(*arguments)
        return replace(recipe, weights=5 * recipe.weights)

    def too_strong_stage(*arguments, fitted=stages_fit.fit_stage, **options):
        stage, terms = fitted(*arguments, **options)
        return replace(stage, mean=replace(stage.mean, weights=5 * stage.mean.weights)), terms

    monkeypatch.setattr(PriorMean, "for_recipe", too_strong_kriging)
    monkeypatch.setattr(stages_fit, "fit_stage", too_strong_stage)
    with pytest.warns(sg.FitWarning, match="Trial draws run far outside"):
        field = sg.fit(structure, y, share=share, shrink=True)
    assert "far outside the data's range" in field.summary.lines["warning"]
    assert field.transform(normals(5, 6, 24)).abs().max() > 5 * y.abs().max()


def test_sharing_is_given_up_where_the_dependence_changes_with_time():
    _, structure, y = simulate(50)
    y *= torch.from_numpy(np.random.default_rng(0).choice([-1.0, 1.0], (10, 24)))
    chosen, shared = sg.fit(structure, y[:40]), sg.fit(structure, y[:40], share=True)
    assert chosen.summary.options["share"] is False and chosen.summary.options["shrink"] is False
    assert "changes from step to step" in chosen.summary.lines["sharing"]
    assert (chosen.log_prob(y[40:]) > shared.log_prob(y[40:])).all()


def test_shrinkage_stays_where_nearness_tells_the_dependence():
    _, structure, y = simulate(10)
    assert sg.fit(structure, y, share=False).summary.options["shrink"] is True


def test_the_density_is_that_of_the_transform():
    _, structure, y = simulate(6, num_frames=4, num_places=5)
    field, z = sg.fit(structure, y, share=True).extend(6), normals(6, 5)
    jacobian = torch.autograd.functional.jacobian(field.transform, z).reshape(30, 30)
    expected = stats.norm.logpdf(z).sum() - torch.linalg.slogdet(jacobian)[1]
    torch.testing.assert_close(field.log_prob(field.transform(z)), expected)


def test_streams_and_forecasts_continue_one_series(shared):
    field, z = shared[0], normals(3, 25, 24)
    series = field.extend(25).transform(z)
    torch.testing.assert_close(torch.cat(list(field.stream(z.split([1, 1, 16, 7], dim=1))), dim=1), series)
    torch.testing.assert_close(next(field.stream([z[:, 12:]], past=series[:, :12])), series[:, 12:])
    torch.testing.assert_close(field.extend(25).prefix_condition(series[:, :12]).transform(z[:, 12:]), series[:, 12:])


def test_a_long_series_keeps_the_climate(shared):
    series = shared[0].extend(3000).transform(normals(3000, 24))
    assert series.std(dim=0).mean() == pytest.approx(1, abs=0.1)
    assert (series[1:] * series[:-1]).mean() / series.square().mean() == pytest.approx(0.7, abs=0.06)


def test_the_linear_part_of_a_gaussian_map_is_the_map():
    _, structure, y = simulate(6)
    field, z = sg.fit(structure, y, "gaussian").prefix_condition(y[0, :3]), normals(7, 24)
    linear, u = field.linearize(), np.zeros(7 * 24)
    for index, target in enumerate(linear.targets):
        noise = linear.sd[index] * z.flatten()[target].item()
        u[target] = linear.offset[index] + linear.weights[index] @ u[linear.inputs[index]] + noise
    np.testing.assert_allclose(linear.loc + linear.scale * u.reshape(7, 24), field.transform(z), atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("offset", "factor"), [(288.0, 1.0), (1e5, 300.0), (0.0, 1e-8)])
def test_float32_in_any_units_gives_the_same_model(method, offset, factor):
    _, structure, y = simulate(24, num_frames=6)
    expected = sg.fit(structure, y[:20], method).log_prob(y[20:]) / structure.size - np.log(factor)
    converted = (offset + factor * y).float()
    actual = sg.fit(structure, converted[:20], method).log_prob(converted[20:]) / structure.size
    torch.testing.assert_close(actual, expected.float(), atol=3e-3, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_constants_and_copies_are_drawn_as_such_and_count_once(method):
    sites, structure, y = simulate(24, num_frames=6)
    more_sites = np.vstack([sites, sites[:1] + 1e-16, [[0.5, 0.5]]])
    more = torch.cat([y, y[..., :1], torch.full_like(y[..., :1], 3.0)], dim=-1)
    larger = sg.build_structure(
        more_sites, np.arange(6)[:, None], scales=sg.Scales(0.5, 2.8), ordering="time", num_neighbors=16
    )
    field = sg.fit(larger, more[:20], method)
    draws = field.transform(normals(2, 6, 26))
    assert (draws[..., 24] == draws[..., 0]).all() and (draws[..., 25] == 3).all()
    assert field.modelled.sum() == structure.size and {"constants", "copies"} <= set(field.summary.lines)
    expected = sg.fit(structure, y[:20], method).log_prob(y[20:])
    torch.testing.assert_close(field.log_prob(more[20:]), expected, atol=0.02 * structure.size, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_a_common_initial_state_and_a_frozen_season_stay_constant(method):
    _, structure, y = simulate(20)
    y[:, 0], y[:, 4:7, :3] = y[0, 0], 0.25
    field = sg.fit(structure, y, method, marginal="identity")
    draws = field.transform(normals(5, 10, 24))
    assert (draws[:, 0] == y[0, 0]).all() and (draws[:, 4:7, :3] == 0.25).all()
    assert field.modelled.sum() == 9 * 24 - 9 and field.log_prob(draws).isfinite().all()


def layouts():
    rng = np.random.default_rng(0)
    days = np.arange(6)[:, None]
    line = sg.build_structure(rng.random(12))
    return {
        "one value": sg.build_structure([0.0]),
        "two values": sg.build_structure([0.0, 1.0]),
        "space only": sg.build_structure(rng.random((4, 5, 2))),
        "one time": sg.build_structure(rng.random((5, 2)), days[:1], ordering="time"),
        "one place": sg.build_structure([[0.0, 0.0]], days, ordering="time"),
        "two times": sg.build_structure(rng.random((5, 2)), days[:2], ordering="time"),
        "uneven times": sg.build_structure(rng.random((5, 2)), days**2, ordering="time"),
        "moving places": sg.build_structure(rng.random((6, 5, 2)), days, ordering="time"),
        "distinct times": sg.build_structure(rng.random((20, 2)), rng.random(20), ordering="time"),
        "maximin": sg.build_structure(rng.random((5, 2)), days),
        "no coordinates": sg.Structure(line.order, line.neighbors, line.spacing),
    }


@pytest.mark.filterwarnings("ignore:The noise variance collapsed")
@pytest.mark.parametrize("layout", layouts())
@pytest.mark.parametrize(("method", "num_members"), [("auto", 2), ("auto", 12), ("paper", 12)])
def test_every_layout_fits_and_inverts(layout, method, num_members):
    structure = layouts()[layout]
    values = normals(num_members + 2, *structure.shape)
    field = sg.fit(structure, values[2:], method)
    assert field.log_prob(values[:2]).isfinite().all()
    torch.testing.assert_close(field.transform(field.transform.inv(values[:2])), values[:2])


def test_integers_and_every_autograd_mode_work():
    _, structure, y = simulate(6, num_frames=4)
    counts = (100 * y).round().long()
    expected = sg.fit(structure, counts.double()).log_prob(counts.double())
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            torch.testing.assert_close(sg.fit(structure, counts.numpy()).log_prob(counts), expected)


@pytest.mark.parametrize(
    ("layout", "num_members", "options", "message"),
    [
        ("maximin", 5, {"share": True}, "share=True needs"),
        ("uneven times", 5, {"share": True}, "even steps"),
        ("space only", 5, {"pool": True}, "pool=True needs"),
        ("moving places", 5, {"neighbors": "resolution"}, "same places"),
        ("no coordinates", 5, {"method": "gaussian"}, "needs coordinates"),
        ("space only", 1, {}, "One replicate is enough only"),
        ("two times", 1, {"method": "paper"}, "there is only one"),
        ("two times", 5, {"method": "paper", "shrink": True}, "no option of"),
        ("two times", 5, {"method": "best"}, "unknown"),
        ("two times", 5, {"period": -1}, "period is -1"),
    ],
)
def test_impossible_options_are_refused(layout, num_members, options, message):
    structure = layouts()[layout]
    with pytest.raises(ValueError, match=message):
        sg.fit(structure, normals(num_members, *structure.shape), **options)


@pytest.mark.filterwarnings("ignore:Trial draws")
def test_tied_values_taken_as_a_density_keep_finite_scores():
    _, structure, y = simulate(24)
    tied = (y + 2 * y.mean(dim=-1, keepdim=True)).clamp(min=0.0)
    assert sg.fit(structure, tied[:20], marginal="identity").log_prob(tied[20:]).isfinite().all()


def test_draws_keep_the_mean_of_the_data():
    _, structure, y = simulate(60, num_frames=20)
    field, z = sg.fit(structure, y, share=True), normals(50, 20, 24)
    # Mirrored noise cancels the error of the draws' own mean.
    draws = field.transform(torch.cat([z, -z]))
    assert (draws.mean(dim=(0, 1)) - y.mean(dim=(0, 1))).abs().max() < 0.03
