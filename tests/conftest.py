import importlib
import json
import os
import warnings
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from tests.fields.ensembles import ensemble, quick_fit

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

DATA = Path(__file__).parents[2] / "shared" / "data"

# Files and folders in which most tests fit many models, run samplers, draw plots or start processes.
SLOW = {
    "cluster/test_emulator_on_cluster.py",
    "diagnostics/test_comparison.py",
    "diagnostics/test_faults.py",
    "diagnostics/test_inference_data.py",
    "diagnostics/test_plots.py",
    "diagnostics/test_report.py",
    "distributions/test_censored.py",
    "distributions/test_contract.py",
    "distributions/test_default_in_pyro.py",
    "distributions/test_pyro_models.py",
    "distributions/test_pyro_tools.py",
    "downscaling",
    "fitting/test_auto.py",
    "fitting/test_gaps_and_atoms.py",
    "inference/test_conditioning.py",
    "inference/test_default_model.py",
    "inference/test_operators.py",
    "inference/test_reparam.py",
    "test_cli.py",
}


def pytest_configure(config):
    config.addinivalue_line("markers", 'slow: takes more than a second or two; leave out with -m "not slow"')
    if config.getoption("numprocesses", None):
        # The workers inherit this. Idle threads would otherwise spin on the cores that the other worker needs.
        os.environ.update(OMP_WAIT_POLICY="PASSIVE", OPENBLAS_NUM_THREADS="1")
        # The first import of a day writes a stamp file, and fails in one of two workers that do so at once.
        with warnings.catch_warnings(action="ignore"):
            importlib.import_module("arviz")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    slow_paths = {Path(__file__).parent / name for name in SLOW}
    for item in items:
        if {item.path, item.path.parent} & slow_paths or "real_data" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="torch device for the tests that take the `device` fixture")
    parser.addoption("--update-docs", action="store_true", help="rewrite the outputs and pictures of the pages run")


@pytest.fixture(scope="session")
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(params=["torch", "simd"])
def backend(request, device):
    if request.param == "simd" and device.type != "cpu":
        pytest.skip("the vector engine runs on CPUs")
    return request.param


@pytest.fixture(scope="session")
def reference():
    """A small generated case with values computed by the authors' package, batram (commit bc4fb46)."""
    return json.loads((Path(__file__).parent / "reference.json").read_text())


@pytest.fixture(scope="session")
def real_data():
    if not DATA.is_dir():
        pytest.skip("the real data sets are absent")
    return DATA


@pytest.fixture(scope="session")
def emulator():
    """The published method on ten members of four days."""
    return quick_fit(ensemble())


@pytest.fixture(scope="session")
def shared():
    """A model that can go past its window of eight days."""
    return quick_fit(ensemble(6, 8), method="auto", share=True)


@pytest.fixture
def held_out():
    return ensemble(3, seed=1)
