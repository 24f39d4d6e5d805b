"""A small simulated example, from fitting to the report."""

import os
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from .._progress import progress_bar
from ..fields import Emulator
from ..io.writing import atomic, check_destination
from .plots.fields import plot_draws
from .report.evaluation import Evaluation
from .report.page import write_page

_TRAINING, _HELD_OUT = 30, 8


def run_demo(directory: str | os.PathLike) -> str:
    """Simulate an ensemble, fit, score, draw and forecast it, and return what to tell the user.

    Args:
        directory: Where to leave `demo.png` and `report.html`. It is made if need be.
    """
    folder = Path(directory).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"cannot make the folder {folder} ({error.strerror}); choose another") from None
    picture, page = (check_destination(folder / name) for name in ("demo.png", "report.html"))

    members = simulate_plumes(_TRAINING + _HELD_OUT)
    with progress_bar("demo (the first run compiles)", 3) as bar:
        emulator = Emulator.fit(members[:_TRAINING])
        bar.update()
        evaluation = Evaluation.of(emulator, members[_TRAINING:])
        bar.update()
        with atomic(picture) as scratch:
            figure = plot_draws(evaluation.training["smoke"], evaluation.draws["smoke"], figure=Figure())
            figure.savefig(scratch, format="png", dpi=100)
        write_page(evaluation, page)

    _, num_times, *grid = members.shape
    findings = evaluation.findings()
    parts = [part for part in (evaluation.scores, *evaluation.hindcasts.values()) if part is not None]
    drawn = evaluation.comparison.num_draws
    return "\n".join(
        [
            f"Simulated plumes that drift east: {num_times} times on a grid of {grid[0]} × {grid[1]}.",
            f"Fitted {_TRAINING} members, scored and forecast {_HELD_OUT} others, and drew {drawn}.",
            "",
            *(finding.text for part in parts for finding in part.findings()),
            f"The model fails {sum(f.verdict == 'differs' for f in findings)} of the report's {len(findings)} checks.",
            "",
            f"Picture: {picture}",
            f"Report:  {page}",
        ]
    )


def simulate_plumes(num_members: int, num_times: int = 8, height: int = 14, width: int = 22) -> xr.DataArray:
    """Return plumes in clean air, which drift east by one cell a step and slowly change.

    A smooth Gaussian field g moves and is partly renewed; the concentration is log(1 + exp(2g)), which is skewed.
    """
    rng = np.random.default_rng(0)
    shape = (num_members, 2 * height, 2 * width + num_times)  # so that nothing comes round again
    squared_frequency = np.fft.fftfreq(shape[1])[:, None] ** 2 + np.fft.fftfreq(shape[2]) ** 2
    amplitude = (1 + squared_frequency / 0.1**2) ** -2.0
    amplitude /= np.sqrt(np.mean(amplitude**2))

    def smooth_noise() -> np.ndarray:
        return np.fft.ifft2(amplitude * np.fft.fft2(rng.standard_normal(shape))).real

    state, frames = smooth_noise(), []
    for _ in range(num_times):
        frames.append(state[:, :height, :width])
        state = 0.96 * np.roll(state, 1, axis=-1) + 0.28 * smooth_noise()
    coords = {"member": range(num_members), "time": range(num_times), "y": range(height), "x": range(width)}
    attrs = {"long_name": "simulated smoke", "units": "ppm"}
    return xr.DataArray(np.logaddexp(0, 2 * np.stack(frames, axis=1)), coords, name="smoke", attrs=attrs)
