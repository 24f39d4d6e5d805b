"""Write the model files of the current format version, which every later release must open.

    python -m tests.fields.make_models

Run it once for each new format version. Files of released versions are never rewritten.
"""

import json
from pathlib import Path

import numpy as np

from pyro_stargp.fields.model_file import FORMAT_VERSION
from tests.fields.climates import months, scenarios, weather
from tests.fields.ensembles import LAT, LON, ensemble, quick_fit

FOLDER = Path(__file__).parent / "models"


def temperature(members, seed):
    return ensemble(members, 6, seed=seed, lon=LON[:3], lat=LAT[:3]).where(lambda data: data.lat + data.lon > 160)


def rain(members, seed):
    amounts = (temperature(members, seed) - 287).clip(min=0) ** 1.5
    return amounts.astype(np.float32).rename("pr").assign_attrs(units="mm", standard_name="precipitation_amount")


CASES = {
    "paper": (temperature(10, 0), {"method": "paper", "ordering": "maximin"}),
    "shared": (temperature(10, 0), {"method": "auto", "share": True, "shrink": True}),
    "unshared": (temperature(10, 0), {"method": "auto", "share": False}),
    "gaussian": (temperature(10, 0), {"method": "gaussian"}),
    "censored": (rain(10, 0), {"method": "auto", "share": False}),
    "rain": (rain(10, 0), {"method": "auto", "share": True}),
    "seasons": (months("2001-01-01", 120), {"method": "auto"}),
    "variables": (weather(100), {"method": "auto", "var": ["tasmax", "tasmin", "pr"]}),
    "covariate": (scenarios(years=40)[0], {"method": "auto", "given": scenarios(years=40)[1]}),
}


def score_own_data(emulator):
    """The training members are in the file, so these scores depend on no random number generator."""
    data, given = emulator.training_data.isel(member=slice(3)), emulator.training_given
    return emulator.score(data.roll(time=1), given=given)


def main():
    folder = FOLDER / f"version-{FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    expected = {}
    for name, (data, options) in CASES.items():
        emulator = quick_fit(data, **options)
        emulator.save(folder / f"{name}.nc")
        scores = score_own_data(emulator)
        expected[name] = {"log_prob": scores.log_prob.values.tolist(), "exact": bool(scores.exact)}
    (folder / "expected.json").write_text(json.dumps(expected, indent=2) + "\n")


if __name__ == "__main__":
    main()
