"""Write the files in pinned/. It must run under the release (commit 9bfe0aa), never under later code:

PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/release/pin.py
"""

import json
import pickle
import subprocess
import sys

import numpy as np
import torch
import uses
import xarray as xr
from uses import PINNED

import pyro_stargp as sg
from tests.fields.ensembles import LAT, LON, SCALES, ensemble, quick_fit, smooth_noise


def small(members, times, seed):
    return ensemble(members, times, seed=seed, lon=LON[:3], lat=LAT[:2])


def monthly_record():
    data = small(1, 96, 1).isel(member=0, drop=True)
    data = data.assign_coords(time=xr.date_range("2001-01-01", periods=96, freq="MS"))
    return data.copy(data=data.values + 8 * np.cos(np.arange(96) * np.pi / 6)[:, None, None])


def write_models():
    skewed = small(12, 5, 2)
    skewed = skewed.copy(data=np.exp((skewed.values - 288) / 3)).rename("level").drop_attrs(deep=False)
    gappy = small(10, 5, 3)
    gappy.values[np.random.default_rng(0).random(gappy.shape) < 0.05] = np.nan
    gappy.values[:, :, 0, 0] = 271.35
    emulators = {
        "record": quick_fit(monthly_record(), method="auto"),
        "spline": quick_fit(skewed, method="auto", marginal="flexible"),
        "log": quick_fit(skewed, marginal="log"),
        "gaps": quick_fit(gappy, method="auto", share=False, shrink=True),
    }
    for name, emulator in emulators.items():
        emulator.save(PINNED / f"{name}.nc")
    return emulators


def write_pickles(emulators):
    places = torch.as_tensor(np.random.default_rng(0).random((5, 2)))
    structure = sg.build_structure(places, torch.arange(5.0)[:, None], scales=SCALES, ordering="time")
    y = torch.as_tensor(smooth_noise((10, 5, 5), 4))
    theta = sg.Hyperparameters(d1=-1.0, d2=0.1, sigma1=-1.0, sigma2=0.2, q=-1.0, gamma=0.0)
    models = {
        "emulator": emulators["record"],
        "published_map": sg.TransportMap(structure, theta, y),
        "fitted_map": sg.fit(structure, y.exp(), marginal="flexible", share=True, shrink=True),
        "censored_map": sg.fit(structure, y.clamp(min=0)),
        "integrated_map": sg.IntegratedTransportMap(structure, theta, 4),
    }
    for name, model in models.items():
        # A model that has been used holds more than a fresh one.
        model.sample(1, seed=0) if isinstance(model, sg.Emulator) else model.sample()
        (PINNED / f"{name}.pickle").write_bytes(pickle.dumps(model))


def write_results():
    results = {
        f"{path.name}:{name}": value
        for path in uses.MODEL_FILES + uses.PICKLES
        for name, value in uses.results_of(path).items()
    }
    np.savez_compressed(PINNED / "results.npz", **results)


def write_interface():
    sections = {"names": uses.public_names(), "arguments": uses.command_arguments()}
    for name, entries in sections.items():
        lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
        (PINNED / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    assert not hasattr(sg, "_legacy"), "this is not the release"
    if sys.argv[1:] == ["results"]:
        write_results()
    else:
        write_pickles(write_models())
        write_interface()
        # A fresh process knows the models from their files alone.
        subprocess.run([sys.executable, __file__, "results"], check=True)
