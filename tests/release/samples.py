"""Write small model files of the current format version, and what they give. Every later release must give the same.

    python -m tests.release.samples

Run it whenever the format changes before it is released. Files of a released version are never rewritten.
"""

import shutil
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import pyro_stargp as sg
from pyro_stargp.fields.model_file import FORMAT_VERSION
from tests.fields.climates import SMALL, fit, months, weather
from tests.fields.ensembles import ensemble

RESULTS = "results.npz"
# Enough to reach every lag, and to keep the pinned arrays small.
STEPS = 12


def folder_of(version):
    return Path(__file__).parent / f"version-{version}"


def cases():
    """Each model's data and options."""
    days = weather(400)
    warming = xr.DataArray(np.linspace(0, 2, 400) ** 2, {"time": days.time}, name="warming", attrs={"units": "K"})
    warmed = days.copy()
    for name in ("tasmax", "tasmin"):
        warmed[name] = days[name].copy(data=(days[name] + warming).values)
    return {
        "temperature": (months("2001-01-01", 120), {}),
        "rain": (days.pr, {}),
        "variables": (warmed, {"var": ["tasmax", "tasmin", "pr"], "given": warming}),
        "paper": (ensemble(10, 4, **SMALL), {"method": "paper"}),
    }


def results_of(path):
    """Open a model file, and return its scores, seeded draws and a forecast as named arrays."""
    emulator = sg.Emulator.load(path)
    training, given = emulator.training_data.isel(member=0, drop=True), emulator.training_given
    first = training.isel(time=slice(STEPS))
    scores = emulator.score(first.roll(time=1), given=given)
    assert scores.exact, "an estimate may improve from release to release, and cannot be pinned"
    labelled = {
        "scores": scores,
        "draws": emulator.sample(2, seed=1, steps=first.sizes["time"]),
        "forecast": emulator.forecast(first.isel(time=slice(2)), 2, given=given, seed=2, steps=2),
    }
    if given is not None:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # that the response is extrapolated
            labelled["beyond"] = emulator.sample(2, given=given.isel(time=slice(STEPS)) + 6, seed=3)
    return {
        f"{kind}:{name}": array.values
        for kind, own in labelled.items()
        for name, array in (own.to_dataset() if isinstance(own, xr.DataArray) else own).items()
    }


def main():
    folder, results = folder_of(FORMAT_VERSION), {}
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, (data, options) in cases().items():
        fit(data, **options).save(path := folder / f"{name}.nc")
        results |= {f"{name}:{key}": value for key, value in results_of(path).items()}
    np.savez_compressed(folder / RESULTS, **results)


if __name__ == "__main__":
    main()
