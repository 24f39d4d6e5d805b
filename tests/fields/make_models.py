"""Write the model files of the current format version, which every later release must open.

    python -m tests.fields.make_models

Run it once for each new format version. Files of released versions are never rewritten.
"""

import json
from pathlib import Path

import numpy as np

from pyro_stargp.fields.model_file import FORMAT_VERSION
from tests.fields.ensembles import LAT, LON, ensemble, quick_fit

FOLDER = Path(__file__).parent / "models"


def temperature(members, seed):
    return ensemble(members, 6, seed=seed, lon=LON[:3], lat=LAT[:3]).where(lambda data: data.lat + data.lon > 160)


def many_temperatures(members, seed):
    """More rows than a shared regression takes."""
    return temperature(5 * members, seed)


def rain(members, seed):
    amounts = (temperature(members, seed) - 287).clip(min=0) ** 1.5
    return amounts.astype(np.float32).rename("pr").assign_attrs(units="mm", standard_name="precipitation_amount")


CASES = {
    "paper": (temperature, {"method": "paper", "ordering": "maximin"}),
    "shared": (temperature, {"method": "auto", "share": True, "shrink": True}),
    "centred": (many_temperatures, {"method": "auto", "share": True}),
    "gaussian": (temperature, {"method": "gaussian"}),
    "rain": (rain, {"method": "auto"}),
}


def main():
    folder = FOLDER / f"version-{FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    expected = {}
    for name, (generate, options) in CASES.items():
        emulator = quick_fit(generate(10, 0), **options)
        emulator.save(folder / f"{name}.nc")
        # The training members are in the file, so the scores depend on no random number generator.
        scores = emulator.score(emulator.training_data[:3].roll(time=1))
        expected[name] = {"log_prob": scores.log_prob.values.tolist(), "exact": bool(scores.exact)}
    (folder / "expected.json").write_text(json.dumps(expected, indent=2) + "\n")


if __name__ == "__main__":
    main()
