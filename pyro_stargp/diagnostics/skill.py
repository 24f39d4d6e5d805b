"""The skill of forecast ensembles by lead, beside that of climatology and persistence."""

import tempfile
from functools import cache
from importlib import import_module
from types import ModuleType

import numba
import numpy as np

from .statistics import mean_present


def forecast_skill(
    ensemble: np.ndarray, truth: np.ndarray, climatology: np.ndarray, last: np.ndarray, *, dry: float | None = None
) -> dict[str, np.ndarray]:
    """Score forecasts, and return arrays (cases, leads) of means over places, by name.

    The scores are fair: they estimate what an endless ensemble would get, so ensembles of any size compare. The names
    are "crps", "crps_climatology", "crps_persistence", "variance" and "squared_error" (see `spread_to_error`), and
    for rain "brier" and "brier_climatology". All are taken over the same values: those with a truth, a last value
    and at least two climatological ones.

    Args:
        ensemble: The forecasts, (cases, draws, leads, places).
        truth: What came, (cases, leads, places), with NaN for a gap.
        climatology: Training values at the same times, (members, leads, places).
        last: The last values that the forecasts were given, (cases, places).
        dry: For rain, the value at or below which a place is dry.
    """
    ensemble = np.moveaxis(ensemble, 1, -1).astype(np.float64)
    climatology = np.broadcast_to(np.moveaxis(climatology, 0, -1), (*truth.shape, len(climatology)))
    scores = {
        "crps": crps(ensemble, truth),
        "crps_climatology": crps(climatology, truth),
        "crps_persistence": np.abs(truth - last[:, None]),
        # The mean of m draws errs by 1 + 1/m times their variance if they are calibrated.
        "variance": ensemble.var(axis=-1, ddof=1) * (1 + 1 / ensemble.shape[-1]),
        "squared_error": (ensemble.mean(axis=-1) - truth) ** 2,
    }
    if dry is not None:
        scores |= {"brier": brier(ensemble, truth, dry), "brier_climatology": brier(climatology, truth, dry)}
    unscored = np.isnan(sum(scores.values()))
    return {name: mean_present(np.where(unscored, np.nan, score), axis=-1) for name, score in scores.items()}


def spread_to_error(skill: dict[str, np.ndarray]) -> np.ndarray:
    """The ensembles' spread over the error of their means, by lead; 1 when they are calibrated."""
    error = mean_present(skill["squared_error"], axis=0)
    return np.sqrt(mean_present(skill["variance"], axis=0) / np.where(error > 0, error, np.nan))


def crps(ensemble: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The fair CRPS, E|x − y| − E|x − x'| / 2, of ensembles along the last axis, which may hold NaN."""
    ensemble = np.sort(ensemble, axis=-1).astype(np.float64, copy=False)  # NaN goes last
    sizes = (~np.isnan(ensemble)).sum(axis=-1)
    scores = np.full(truth.shape, np.nan)
    for size in np.unique(sizes[sizes > 1]):
        chosen = sizes == size
        scores[chosen] = _scoringrules().crps_ensemble(
            truth[chosen], ensemble[chosen, :size], estimator="pwm", sorted_ensemble=True, backend="numpy"
        )
    return scores


def brier(ensemble: np.ndarray, truth: np.ndarray, dry: float) -> np.ndarray:
    """The fair Brier score for a value above `dry`, (p − o)² − p(1 − p) / (m − 1), with m members on the last axis."""
    sizes = (~np.isnan(ensemble)).sum(axis=-1)
    scored = (sizes > 1) & ~np.isnan(truth)
    chance = (ensemble > dry).sum(axis=-1)[scored] / sizes[scored]
    plain = _scoringrules().brier_score((truth[scored] > dry).astype(np.float64), chance, backend="numpy")
    scores = np.full(truth.shape, np.nan)
    scores[scored] = plain - chance * (1 - chance) / (sizes[scored] - 1)
    return scores


@cache
def _scoringrules() -> ModuleType:
    """Import the library on first use: it compiles for seconds as it loads, and insists on a folder for its cache."""
    try:
        return import_module("scoringrules")
    except RuntimeError:  # A read-only install, and no writable home.
        with tempfile.TemporaryDirectory() as folder:
            usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder  # type: ignore[attr-defined]
            try:
                return import_module("scoringrules")
            finally:
                numba.config.CACHE_DIR = usual  # type: ignore[attr-defined]
