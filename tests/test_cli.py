import json
import pickle
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from tqdm import tqdm

import pyro_stargp as sg
from pyro_stargp.cli import main
from tests.fields.ensembles import ensemble, quick_fit, record

QUICK = "--method paper --scales 0.3 2"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    ensemble().to_netcdf(folder / "train.nc")
    ensemble(3, seed=1).to_netcdf(folder / "test.nc")
    record(2, seed=2).to_netcdf(folder / "past.nc")
    xr.Dataset({"tas": record(42), "psl": record(42, seed=3)}).to_netcdf(folder / "record.nc")
    quick_fit(ensemble()).save(folder / "model.nc")
    return folder


@pytest.fixture
def stargp(folder, monkeypatch, capsys):
    """Run a command line in the folder of examples; return its status, output and errors."""
    monkeypatch.chdir(folder)

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_the_commands_give_what_python_gives(stargp):
    status, out, _ = stargp(f"fit train.nc --members 9 {QUICK} -o nine.nc")
    emulator = quick_fit(ensemble(10)[:9])
    assert status == 0 and "9 along 'member'" in out

    scores, expected = json.loads(stargp("score nine.nc test.nc --json")[1]), emulator.score("test.nc")
    assert scores == pytest.approx(expected.attrs | {"exact": True, "members": 3, "values": 240})
    assert f"{expected.log_score:.2f}" in stargp("score nine.nc test.nc")[1]

    assert stargp("sample nine.nc -n 3 --seed 7 -o draws.zarr")[0] == 0
    np.testing.assert_array_equal(xr.load_dataset("draws.zarr").tas, emulator.sample(3, seed=7))
    assert stargp("forecast nine.nc past.nc -n 3 --seed 7 --steps 1 -o next.nc")[0] == 0
    np.testing.assert_array_equal(xr.load_dataset("next.nc").tas, emulator.forecast("past.nc", 3, seed=7, steps=1))


def test_a_record_needs_its_options_only_once_and_warnings_are_one_line(stargp):
    assert stargp(f"fit record.nc --var tas --block 4 {QUICK} -o blocks.nc")[0] == 0
    status, out, err = stargp("score blocks.nc record.nc --json")
    assert status == 0 and json.loads(out)["members"] == 10
    assert err.startswith("stargp: warning: dropped 2 of 42 times") and err.count("\n") == 1
    assert stargp("forecast blocks.nc record.nc -n 2 -o next.nc")[0] == 0
    assert json.loads(stargp("score model.nc record.nc --var psl --block 4 --json")[1])["members"] == 10


def test_levels_and_fill_values(stargp):
    data = ensemble().where(lambda data: data.lat < 5, -999)
    xr.concat([data + 1, data], xr.Variable("level", [850.0, 500.0])).to_netcdf("levels.nc")
    assert stargp(f"fit levels.nc --select level=500 --missing=-999 {QUICK} -o level.nc")[0] == 0
    np.testing.assert_array_equal(sg.Emulator.load("level.nc").training_data, data.where(data > 0))
    assert json.loads(stargp("score level.nc levels.nc --json")[1])["values"] == 10 * 4 * 15


def test_choices_reach_the_fit(stargp):
    line = "fit train.nc --scales 0.3 2 --no-share --shrink --no-pool --marginal log --bounds 0 none -o chosen.nc"
    assert stargp(line)[0] == 0
    options = sg.Emulator.load("chosen.nc").distribution.summary.options
    assert [options[key] for key in ("share", "shrink", "pool", "marginal")] == [False, True, False, "log"]


def test_a_model_without_data_draws_the_same_and_says_what_it_cannot_do(stargp):
    for name, option in ("whole", ""), ("lean", "--no-data"):
        assert stargp(f"fit record.nc --var tas --scales 0.3 2 {option} -o {name}.nc")[0] == 0
        assert stargp(f"sample {name}.nc -n 2 --seed 0 -o {name}-draws.nc")[0] == 0
    np.testing.assert_array_equal(xr.load_dataset("lean-draws.nc").tas, xr.load_dataset("whole-draws.nc").tas)
    status, _, err = stargp("report lean.nc -o lean.html")
    assert status == 2 and "saved without its training data" in err


def test_steps_show_their_progress_on_a_terminal_alone(stargp, monkeypatch):
    monkeypatch.setattr("pyro_stargp._progress.tqdm", lambda **options: tqdm(**options | {"delay": 0}))
    steps = {
        "fit record.nc --var tas -o shown.nc": "Standardising",
        "sample shown.nc -n 2 -o shown-draws.nc": "drawing",
        "score shown.nc record.nc": "Scoring",
    }
    assert not any(step in stargp(line)[2] for line, step in steps.items())
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    for line, step in steps.items():
        _, out, err = stargp(line)
        assert f"{step}:   0%" in err and step not in out


def test_an_estimate_is_labelled(stargp):
    ensemble(2, seed=1).where(lambda data: data < 288).to_netcdf("gaps.nc")
    assert "estimate" in stargp("score model.nc gaps.nc")[1] and "estimate" not in stargp("score model.nc test.nc")[1]
    assert json.loads(stargp("score model.nc gaps.nc --json")[1])["exact"] is False


@pytest.mark.parametrize(
    "line, words",
    [
        ("", "COMMAND"),
        ("fit train.nc", "-o"),
        ("fit train.nc --method best -o out.nc", "paper"),
        ("fit absent.nc -o out.nc", "no such file"),
        ("fit train.nc -o train.nc", "also an input"),
        ("fit train.nc -o absent/out.nc", "no folder"),
        ("fit train.nc -o out.zarr", "one NetCDF file"),
        ("fit train.nc --block 9 -o out.nc", "no block of 9"),
        ("fit train.nc --select lat=7 -o out.nc", "no label 7"),
        ("fit train.nc --scales -1 -o out.nc", "positive"),
        ("fit train.nc --method paper --no-data -o out.nc", "predicts from the training data"),
        ("score test.nc model.nc", "not a model file"),
        ("score model.nc past.nc", "2 times and the model 4"),
        ("sample model.nc -n 0 -o out.nc", "1 or more"),
        ("sample model.nc -n 1 -o model.nc", "also an input"),
        ("sample model.nc -n 1 --device nowhere -o out.nc", "--device"),
    ],
)
def test_bad_input_is_one_line_and_status_2(stargp, folder, line, words):
    status, out, err = stargp(line)
    assert (status, out, err.count("\n")) == (2, "", 1) and words in err
    assert not (folder / "out.nc").exists()


def test_python_raises_the_same_text(stargp):
    with pytest.raises(ValueError, match="tas, psl") as caught:
        sg.Emulator.fit("record.nc")
    assert stargp("fit record.nc -o out.nc")[2] == f"stargp: error: {caught.value}\n"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_the_old_file_and_no_other(stargp, folder, number, monkeypatch):
    before = {path.name for path in folder.iterdir()}, (folder / "model.nc").read_bytes()
    monkeypatch.setattr("pyro_stargp.fields.model_file.write_arrays", lambda *_, **__: signal.raise_signal(number))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    try:
        assert stargp(f"fit train.nc {QUICK} -o model.nc") == (130, "", "stargp: error: interrupted\n")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert ({path.name for path in folder.iterdir()}, (folder / "model.nc").read_bytes()) == before


@pytest.mark.parametrize("anywhere", [False, True])
def test_a_fit_that_cannot_be_saved_is_kept_elsewhere(stargp, anywhere, monkeypatch):
    save = sg.Emulator.save

    def failing(emulator, path, **options):
        if anywhere or path == "full.nc":
            raise (TypeError("no such type") if anywhere else OSError("the disk is full"))
        save(emulator, path, **options)

    monkeypatch.setattr(sg.Emulator, "save", failing)
    status, _, err = stargp(f"fit train.nc {QUICK} -o full.nc")
    assert (status, err.count("\n")) == (1, 1)
    path = Path(re.search("kept in (.*?), ", err)[1])
    kept = pickle.loads(path.read_bytes()) if anywhere else sg.Emulator.load(path)
    np.testing.assert_array_equal(kept.sample(2, seed=0), sg.Emulator.load("model.nc").sample(2, seed=0))
    path.unlink()
    assert not list(path.parent.glob("stargp-rescued*"))


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "pyro_stargp.cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "forecast" in done.stdout and not any(name in done.stderr for name in ("numpy", "torch", "xarray"))
