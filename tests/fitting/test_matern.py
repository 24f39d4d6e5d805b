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


def test_slopes_match_finite_differences():
    _, structure, _ = simulate(1, num_frames=2, num_places=6)
    stencils = matern.Stencils.of(structure, design_of(structure.trim(4)), torch.device("cpu"))
    correlation = stencils.correlation(torch.from_numpy(PARAMETERS))
    rng = np.random.default_rng(0)
    rows, direction = torch.from_numpy(rng.standard_normal((12, 5, 9))), torch.from_numpy(rng.standard_normal((12, 10)))
    terms = [
        matern._terms_and_slopes(stencils, correlation + step * direction, rows @ rows.mT) for step in (1e-6, -1e-6, 0)
    ]
    torch.testing.assert_close(
        (terms[2][1] * direction).sum(dim=1), (terms[0][0] - terms[1][0]) / 2e-6, rtol=1e-5, atol=1e-5
    )


@pytest.mark.parametrize("ordering", ["time", "maximin"])
def test_the_baseline_comes_close_to_the_true_process(ordering):
    sites, structure, y = simulate(60, ordering=ordering)
    truth = stats.multivariate_normal(cov=covariance(sites, 10)).logpdf(y[30:].flatten(1).numpy()).mean()
    fitted = sg.fit(structure, y[:30], "gaussian").log_prob(y[30:]).mean().item()
    assert 0 < (truth - fitted) / structure.size < 0.04
