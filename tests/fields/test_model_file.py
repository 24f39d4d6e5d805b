import json
import pickle
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import torch
import xarray as xr

import pyro_stargp as sg
from pyro_stargp.fields import model_file
from tests.fields.ensembles import ensemble


@pytest.fixture
def path(emulator, tmp_path):
    emulator.save(tmp_path / "modèle 1.nc")
    return tmp_path / "modèle 1.nc"


@pytest.mark.parametrize("name", ["emulator", "shared"])
def test_a_reloaded_model_is_the_same_on_any_number_of_threads(name, request, tmp_path):
    emulator = request.getfixturevalue(name)
    emulator.save(tmp_path / "model.nc")
    loaded, threads = sg.Emulator.load(tmp_path / "model.nc"), torch.get_num_threads()
    draws = emulator.sample(3, seed=1)
    try:
        torch.set_num_threads(1 if threads > 1 else 2)
        xr.testing.assert_identical(loaded.sample(3, seed=1), draws)
    finally:
        torch.set_num_threads(threads)
    xr.testing.assert_identical(loaded.score(draws), emulator.score(draws))
    xr.testing.assert_identical(loaded.training_data, emulator.training_data)
    assert loaded.summary == emulator.summary


def test_a_model_without_its_training_data(shared, emulator, tmp_path):
    shared.save(tmp_path / "model.nc", data=False)
    assert ensemble(6, 8).values[3, 5, 2, :2].tobytes() not in (tmp_path / "model.nc").read_bytes()
    lean = sg.Emulator.load(tmp_path / "model.nc")
    xr.testing.assert_identical(draws := lean.sample(2, seed=0), shared.sample(2, seed=0))
    xr.testing.assert_identical(lean.score(draws), shared.score(draws))
    for needs_data in (lambda: lean.training_data, lean.refit, lambda: lean.distribution.y):
        with pytest.raises(ValueError, match="saved without its training data"):
            needs_data()
    with pytest.raises(ValueError, match="predicts from the training data"):
        emulator.save(tmp_path / "model.nc", data=False)


def test_an_emulator_can_be_sent_to_another_process(emulator):
    xr.testing.assert_identical(pickle.loads(pickle.dumps(emulator)).sample(1, seed=0), emulator.sample(1, seed=0))


def test_files_of_the_first_version_give_their_scores():
    folder = Path(__file__).parent / "models" / "version-1"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        emulator = sg.Emulator.load(folder / f"{name}.nc")
        log_prob = emulator.log_prob(emulator.training_data[:3].roll(time=1))
        # An estimate may improve from release to release; an exact score may not change.
        np.testing.assert_allclose(log_prob, expected["log_prob"], rtol=1e-8 if expected["exact"] else 0.1)


@pytest.mark.parametrize("share", [0.0, 0.01, 0.5, 0.99])
def test_a_truncated_file(path, share):
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match="truncated or damaged"):
        sg.Emulator.load(path)


def test_a_flipped_bit_in_the_data_is_noticed(path):
    content = bytearray(path.read_bytes())
    content[content.index(ensemble().values[0, 0, 0, :2].tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="truncated or damaged"):
        sg.Emulator.load(path)


def test_data_and_models_are_not_taken_for_each_other(path, tmp_path):
    ensemble().to_netcdf(tmp_path / "data.nc")
    (tmp_path / "pickled.nc").write_bytes(pickle.dumps({"theta": 1}))
    for other in (tmp_path / "data.nc", tmp_path / "pickled.nc", tmp_path):
        with pytest.raises(ValueError, match="not a model file"):
            sg.Emulator.load(other)
    with pytest.raises(ValueError, match="a model file was given where data"):
        sg.Emulator.fit(path)


def test_a_newer_version(path):
    with netCDF4.Dataset(path, "a") as file:
        file.stargp_format_version = 99
    with pytest.raises(ValueError, match=r"format version 99.*upgrade"):
        sg.Emulator.load(path)


def test_only_known_classes_are_built(path):
    with netCDF4.Dataset(path, "a") as file:
        file.settings = file.settings.replace('"class": "Structure"', '"class": "Counter"')
    with pytest.raises(ValueError, match=r"damaged.*Counter"):
        sg.Emulator.load(path)


def test_a_failed_save_leaves_the_old_model(emulator, path, monkeypatch):
    def full_disk(*_, **__):
        raise RuntimeError("NetCDF: HDF error")

    old = path.read_bytes()
    monkeypatch.setattr(model_file, "write_arrays", full_disk)
    with pytest.raises(OSError, match="disk full"):
        emulator.save(path)
    assert path.read_bytes() == old and list(path.parent.iterdir()) == [path]
