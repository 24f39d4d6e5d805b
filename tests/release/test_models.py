"""The release's model files and pickles give what they gave then: scores, seeded draws, series and forecasts."""

import pickle

import numpy as np
import pytest

import pyro_stargp as sg
from tests.release.uses import MODEL_FILES, PICKLES, PINNED, results_of

with np.load(PINNED / "results.npz") as file:
    EXPECTED = dict(file)
PATHS = {path.name: path for path in MODEL_FILES + PICKLES}
NAMES = sorted({key.partition(":")[0] for key in EXPECTED})


def assert_as_released(name, results):
    expected = {key.partition(":")[2]: value for key, value in EXPECTED.items() if key.startswith(f"{name}:")}
    assert results.keys() == expected.keys()
    for key, value in expected.items():
        assert (results[key].shape, results[key].dtype) == (value.shape, value.dtype), key
        if value.dtype.kind == "f":
            tolerance = 1e-5 if value.dtype == np.float32 else 1e-7
            np.testing.assert_allclose(results[key], value, rtol=tolerance, atol=tolerance, err_msg=key)
        else:
            np.testing.assert_array_equal(results[key], value, err_msg=key)


@pytest.mark.parametrize("name", NAMES)
def test_a_released_model_gives_what_it_gave(name):
    assert_as_released(name, results_of(PATHS[name]))


@pytest.mark.parametrize("name", ["emulator.pickle", "centred.nc", "spline.nc"])
def test_a_released_model_can_be_saved_again(name, tmp_path):
    path = PATHS[name]
    emulator = sg.Emulator.load(path) if path.suffix == ".nc" else pickle.loads(path.read_bytes())
    emulator.save(tmp_path / "again.nc")
    assert_as_released(name, results_of(tmp_path / "again.nc"))
