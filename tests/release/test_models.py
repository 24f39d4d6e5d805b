"""Model files of every format version, and the first release's pickles, give the scores and draws that they gave."""

import pickle

import numpy as np
import pytest

import pyro_stargp as sg
from pyro_stargp.fields.model_file import FORMAT_VERSION
from tests.release import samples
from tests.release.uses import MODEL_FILES, PICKLES, PINNED, results_of

with np.load(PINNED / "results.npz") as file:
    EXPECTED = dict(file)
PATHS = {path.name: path for path in MODEL_FILES + PICKLES}
NAMES = sorted({key.partition(":")[0] for key in EXPECTED})


def assert_as_released(name, results, pinned=EXPECTED):
    expected = {key.partition(":")[2]: value for key, value in pinned.items() if key.startswith(f"{name}:")}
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


@pytest.mark.parametrize("name", samples.cases())
@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_a_sample_of_a_later_format_gives_what_it_gave(version, name):
    folder = samples.folder_of(version)
    with np.load(folder / samples.RESULTS) as pinned:
        assert_as_released(name, samples.results_of(folder / f"{name}.nc"), pinned)
