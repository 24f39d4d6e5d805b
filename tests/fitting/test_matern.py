import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial.distance import cdist

import pyro_stargp as sg
from pyro_stargp.autoregression.recipe import design_of
from pyro_stargp.fitting.dependence import matern
from tests.fitting.simulated import covariance, simulate

PARAMETERS = np.log([0.5, 0.1, 2.0, 3.0, 0.7, 1.5])


def test_kriging_on_all_earlier_points_is_the_dense_gaussian():
    rng = np.random.default_rng(0)
    structure = sg.build_structure(rng.random((5, 2)), np.arange(3)[:, None])
    points, design = structure.points(np.arange(15)), design_of(structure)
    s, t = cdist(points[:, :2], points[:, :2]), cdist(points[:, 2:], points[:, 2:])
    dense = (0.5 * np.exp(-s / 2 - t / 3) + (1 + s / 0.7) * np.exp(-s / 0.7 - t / 1.5) + 0.1 * np.eye(15)) / 1.6
    weights, variance = matern.krige(structure, design, PARAMETERS, torch.device("cpu"))
    y = rng.standard_normal(15)
    terms = stats.norm.logpdf(y[design.targets], (weights * y[design.inputs]).sum(axis=1), np.sqrt(variance))
    assert terms.sum() == pytest.approx(stats.multivariate_normal(cov=dense).logpdf(y))


def test_the_gradient_and_the_information_match_finite_differences():
    _, structure, _ = simulate(1, num_frames=2, num_places=6)
    stencils = matern.Stencils.of(structure, design_of(structure.trim(4)), torch.device("cpu"))
    rows = torch.from_numpy(np.random.default_rng(0).standard_normal((12, 5, 9)))

    def slopes(scatter, term):
        ends = [[matern._terms(stencils, PARAMETERS + h * e, scatter)[term] for e in np.eye(6)] for h in (1e-5, -1e-5)]
        return (torch.stack(ends[0], dim=-1) - torch.stack(ends[1], dim=-1)) / 2e-5

    torch.testing.assert_close(matern._terms(stencils, PARAMETERS, rows @ rows.mT)[1], slopes(rows @ rows.mT, 0))
    # Where the scatter is the model's own, the information is the Hessian.
    own = sum(stencils.components(PARAMETERS)[:2]) + torch.eye(5)
    torch.testing.assert_close(matern._terms(stencils, PARAMETERS, own)[2], slopes(own, 1))


@pytest.mark.parametrize("ordering", ["time", "maximin"])
def test_the_baseline_comes_close_to_the_true_process(ordering):
    sites, structure, y = simulate(60, ordering=ordering)
    truth = stats.multivariate_normal(cov=covariance(sites, 10)).logpdf(y[30:].flatten(1).numpy()).mean()
    fitted = sg.fit(structure, y[:30], "gaussian").log_prob(y[30:]).mean().item()
    assert 0 < (truth - fitted) / structure.size < 0.04


@pytest.mark.parametrize("scales", [(1e-4, 1e-3), (50.0, 500.0), (1e4, 1e4)])
def test_the_fit_does_not_depend_on_the_size_of_the_scales(scales):
    sites, _, y = simulate(40, num_frames=5, num_places=16)
    truth = stats.multivariate_normal(cov=covariance(sites, 5)).logpdf(y[20:].flatten(1).numpy()).mean()
    structure = sg.build_structure(sites, np.arange(5)[:, None], scales=sg.Scales(*scales), ordering="time")
    field = sg.fit(structure, y[:20], "gaussian")
    assert field.summary.converged
    assert (truth - field.log_prob(y[20:]).mean().item()) / structure.size < 0.06


def test_a_collapse_to_white_noise_is_reported(monkeypatch):
    _, structure, y = simulate(10)
    on_the_plateau = matern._PARAMETERS.copy()
    on_the_plateau[:, 0] = [0, 12, -7, -7, -7, -7]
    monkeypatch.setattr(matern, "_PARAMETERS", on_the_plateau)
    with pytest.warns(sg.FitWarning, match="did not converge"):
        assert not sg.fit(structure, y, "gaussian").summary.converged


def test_white_noise_is_no_collapse():
    _, structure, y = simulate(10)
    noise = torch.from_numpy(np.random.default_rng(1).standard_normal(y.shape))
    assert sg.fit(structure, noise, "gaussian").summary.converged


@pytest.mark.parametrize("gaps", [False, True])
def test_one_spatial_field_is_enough(gaps):
    rng = np.random.default_rng(0)
    sites = rng.random((400, 2))
    process = stats.multivariate_normal(np.full(400, 280.0), 9 * covariance(sites, 1, reach=0.1), seed=rng)
    fields = torch.from_numpy(process.rvs(21))
    y = fields[:1].where(torch.from_numpy(rng.random(400) > 0.1 * gaps), torch.nan)
    field = sg.fit(sg.build_structure(sites, num_neighbors=12), y, "gaussian")
    assert field.summary.converged
    assert 0 < (process.logpdf(fields[1:].numpy()).mean() - field.log_prob(fields[1:]).mean().item()) / 400 < 0.04


def test_one_field_is_refused_where_it_cannot_serve():
    structure = sg.build_structure(np.arange(30.0))
    with pytest.raises(ValueError, match='enough for method="gaussian"'):
        sg.fit(structure, np.sin(np.arange(30.0))[None])
    with pytest.raises(ValueError, match="constant"):
        sg.fit(structure, np.ones((1, 30)), "gaussian")
