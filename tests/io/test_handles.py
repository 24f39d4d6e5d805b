import gc
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import pyro_stargp as sg
from pyro_stargp.io import sizes
from tests.fields.ensembles import ensemble, quick_fit, stations, take_in


def run(code, folder, **env):
    inherited = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, env=inherited | env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_inputs_are_closed_after_use_and_after_a_refusal(tmp_path):
    path = tmp_path / "data.nc"
    ensemble().to_netcdf(path)
    gc.disable()
    try:
        quick_fit(path).score(path)
        ensemble(seed=1).to_netcdf(path)  # HDF5 refuses this while the file is open
        with pytest.raises(ValueError, match="no block"):
            quick_fit(path, block=9)
        ensemble(seed=2).to_netcdf(path)
    finally:
        gc.enable()
    np.testing.assert_array_equal(take_in(path)[1], take_in(ensemble(seed=2))[1])


def test_a_file_with_names_that_the_user_has_open_too(tmp_path):
    stations(ensemble()).assign_coords(owner=("station", ["a"] * 20)).to_netcdf(tmp_path / "data.nc")
    code = """
import xarray as xr
from pyro_stargp.io.reading import read

mine = xr.open_dataset("data.nc")
print(all(read("data.nc").load().tas.equals(mine.tas) for _ in range(4)))
"""
    assert run(code, tmp_path, PYTHONPATH=str(Path(sg.__file__).parents[1])) == "True"


def test_threads_load_save_read_and_write_at_once(emulator, tmp_path):
    emulator.save(tmp_path / "model.nc")
    code = """
from concurrent.futures import ThreadPoolExecutor
import pyro_stargp as sg

def work(k):
    model = sg.Emulator.load("model.nc")
    model.save(f"copy{k}.nc")
    model.sample(2, seed=0, output=f"draws{k}.nc")
    return float(model.align(f"draws{k}.nc").sum())

print(len(set(ThreadPoolExecutor(4).map(work, range(16)))))
"""
    assert run(code, tmp_path, PYTHONPATH=str(Path(sg.__file__).parents[1])) == "1"


def write_grib(path, data, names=("2t",)):
    eccodes = pytest.importorskip("eccodes")
    grid = {"Ni": 5, "Nj": 4, "iDirectionIncrementInDegrees": 5, "jDirectionIncrementInDegrees": 5}
    grid |= {"latitudeOfFirstGridPointInDegrees": 5, "latitudeOfLastGridPointInDegrees": -10}
    grid |= {"longitudeOfFirstGridPointInDegrees": 170, "longitudeOfLastGridPointInDegrees": 190}
    with path.open("wb") as file:
        for name in names:
            for member, step in np.ndindex(data.shape[:2]):
                message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
                keys = {
                    "productDefinitionTemplateNumber": 1,
                    "shortName": name,
                    "number": member % 2,
                    "step": 24 * step,
                }
                keys |= {"dataDate": 20010101 + 10000 * (member // 2), "dataTime": 0, "bitsPerValue": 24}
                for key, value in (grid | keys).items():
                    eccodes.codes_set(message, key, value)
                eccodes.codes_set_values(message, data.values[member, step, ::-1].ravel())
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)
    return path


@pytest.mark.parametrize("names, var", [(["2t"], None), (["10u", "2t"], "t2m")])
def test_grib_hindcasts(names, var, tmp_path):
    pytest.importorskip("cfgrib")
    path = write_grib(tmp_path / "hindcast.grib", ensemble(6), names)
    layout, table = take_in(path, var=var)
    np.testing.assert_allclose(table, take_in(ensemble(6))[1], atol=1e-4)
    np.testing.assert_array_equal(layout.clock.values, ensemble().time)
    assert list(tmp_path.iterdir()) == [path]
    quick_fit(path, var=var).save(tmp_path / "model.nc")
    assert sg.Emulator.load(tmp_path / "model.nc").sample(2, output=tmp_path / "draws.nc").shape == (2, 4, 4, 5)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="damaged"):
        take_in(path, var=var)


@pytest.mark.parametrize(
    "own, limit_file, env",
    [
        ("0::/job/step", "job/memory.max", {}),
        ("4:cpu:/\n7:memory:/slurm/job", "memory/slurm/job/memory.limit_in_bytes", {}),
        ("7:memory:/docker/unmounted", "memory/memory.limit_in_bytes", {}),
        ("", None, {"SLURM_MEM_PER_NODE": "64"}),
        ("", None, {"SLURM_MEM_PER_CPU": "16", "SLURM_CPUS_ON_NODE": "4"}),
    ],
)
def test_memory_limits_of_containers_and_batch_jobs(own, limit_file, env, tmp_path, monkeypatch):
    (tmp_path / "own").write_text(own)
    monkeypatch.setattr(sizes, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(sizes, "_GROUPS", tmp_path)
    monkeypatch.setattr(os, "environ", env)
    if limit_file:
        (tmp_path / limit_file).parent.mkdir(parents=True)
        (tmp_path / limit_file).write_text(f"{2**26}\n")
    assert sizes.memory_limit() == 2**26


def small_package(value):
    """A kernel that calls into another file, and compiles in a moment."""
    return {
        "small/__init__.py": "",
        "small/_jit.py": (Path(sg.__file__).parent / "_jit.py").read_text(),
        "small/inner.py": f"from ._jit import kernel\n@kernel\ndef inner():\n    return {value}\n",
        "small/outer.py": "from ._jit import kernel\nfrom .inner import inner\n@kernel\ndef outer(): return inner()\n",
    }


CALL = "from small.outer import outer; print(outer(), len(outer.stats.cache_hits))"


def test_an_upgrade_of_a_callee_renews_the_cached_caller(tmp_path):
    (tmp_path / "small").mkdir()
    for name, text in small_package(1).items():
        (tmp_path / name).write_text(text)
    assert [run(CALL, tmp_path), run(CALL, tmp_path)] == ["1 0", "1 1"]
    (tmp_path / "small/inner.py").write_text(small_package(22)["small/inner.py"])
    assert run(CALL, tmp_path) == "22 0"


def test_only_a_run_that_compiles_says_so(tmp_path):
    (tmp_path / "small").mkdir()
    for name, text in small_package(1).items():
        (tmp_path / name).write_text(text)
    first, second = (run(f"import sys; sys.stderr = sys.stdout; {CALL}", tmp_path) for _ in range(2))
    assert first.startswith("stargp: compiling the outer kernels") and second == "1 1"


def test_a_zipped_package_needs_no_writable_home(tmp_path):
    with zipfile.ZipFile(tmp_path / "small.zip", "w") as archive:
        for name, text in small_package(1).items():
            archive.writestr(name, text)
    home = str(tmp_path / "small.zip" / "home")  # nothing can be made under a file
    assert run(CALL, tmp_path, PYTHONPATH=str(tmp_path / "small.zip"), HOME=home, XDG_CACHE_HOME=home) == "1 0"
