from pathlib import Path

import numba
import numpy as np
import pytest

from pyro_stargp.diagnostics import skill


def test_crps_equals_its_definition_with_gaps_in_the_ensemble():
    rng = np.random.default_rng(0)
    ensemble, truth = rng.standard_normal((30, 6)), rng.standard_normal(30)
    ensemble[rng.random(ensemble.shape) < 0.4] = np.nan
    for members, value, found in zip(ensemble, truth, skill.crps(ensemble, truth), strict=True):
        x = members[~np.isnan(members)]
        if len(x) < 2:
            assert np.isnan(found)
        else:
            between = np.abs(x[:, None] - x).sum() / (len(x) * (len(x) - 1))
            assert found == pytest.approx(np.abs(x - value).mean() - between / 2)


@pytest.mark.parametrize("size", [3, 30])
def test_scores_of_a_calibrated_forecast_do_not_depend_on_its_size(size):
    rng = np.random.default_rng(1)
    last = rng.standard_normal((10, 4000))
    truth = 0.8 * last[:, None] + 0.6 * rng.standard_normal((10, 1, 4000))
    ensemble = 0.8 * last[:, None, None] + 0.6 * rng.standard_normal((10, size, 1, 4000))
    truth[0, 0, :100] = np.nan
    found = skill.forecast_skill(ensemble, truth, rng.standard_normal((size, 1, 4000)), last, dry=0.0)
    assert found["crps"].mean() == pytest.approx(0.6 / np.sqrt(np.pi), rel=0.03)
    assert found["crps_climatology"].mean() == pytest.approx(1 / np.sqrt(np.pi), rel=0.03)
    assert found["crps_persistence"].mean() == pytest.approx(np.sqrt(0.4 * 2 / np.pi), rel=0.03)
    assert found["brier"].mean() == pytest.approx(np.arccos(0.64) / (2 * np.pi), rel=0.05)
    assert found["brier_climatology"].mean() == pytest.approx(0.25, rel=0.05)
    assert skill.spread_to_error(found) == pytest.approx(1, rel=0.03)


def test_scoringrules_loads_where_numba_can_write_nowhere(monkeypatch):
    def load(name):
        if not Path(numba.config.CACHE_DIR or "/absent").is_dir():
            raise RuntimeError("cannot cache function: no locator available")
        return name

    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(skill, "import_module", load)
    assert skill._scoringrules.__wrapped__() == "scoringrules"
    assert numba.config.CACHE_DIR == ""
