"""The contexts of the training data: what they cover, and how predictors are standardised."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...autoregression.stages.model import Predictors, cube_roots
from ...geometry.cycles import dominant_period
from ...margins.basis import Basis, Domain
from ...margins.context import Calendar, Context
from ...margins.margin import Field
from ..margins.smooth import Smoother
from ..record import Record, Workspace
from ..sample import evenly_spaced
from .places import Source

# A window this nearly a year long has seen every season.
_WHOLE_CYCLE = 0.97
# A longer hole in the year than this share, and than a step and a half, is a season that training never saw.
_HOLE = 1 / 24
# Cycles and repeated rows are common to the places, so this many reveal them.
_PLACES = 24
# A predictor is an amount, like rain, if it is never negative and at least this skewed.
_SKEWED = 1.5


def training_record(sources: list[Source], context: Context, workspace: Workspace) -> tuple[Record, Domain, Context]:
    """The rows, what they cover, and their context as one long series."""
    members, calendar = sources[0].members, context.calendar
    assert calendar is not None
    count, length = len(members), len(calendar)
    rows: dict[str, Any] = {name: _as_rows(name, tensor, count, length) for name, tensor in context.tensors.items()}
    tiled = {
        name: np.tile(own, count) for name in ("steps", "year", "day") if (own := getattr(calendar, name)) is not None
    }
    flat = Context(calendar=replace(calendar, **tiled), **rows)  # type: ignore[arg-type]

    samples = [source.members.series(evenly_spaced(members.num_places, _PLACES)).cpu().numpy() for source in sources]
    sample = np.concatenate(samples, axis=-1)
    span = calendar.steps[-1] + 1
    has_year = calendar.year is not None and 2 <= (calendar.steps_in_year or 0) <= span / _WHOLE_CYCLE
    has_day = calendar.day is not None and 2 <= (calendar.steps_in_day or 0) <= span / _WHOLE_CYCLE
    period = None if has_year or has_day or span != length else _found_period(sample)

    covariates = rows.get("covariates", torch.zeros((1, 0))).numpy()
    lowest, highest = covariates.min(axis=0).astype(float), covariates.max(axis=0).astype(float)
    if (lowest == highest).any():
        raise ValueError(f"Covariate {(lowest == highest).argmax()} never varies, so it tells nothing; leave it out.")
    domain = Domain(float(calendar.steps[-1]), _arc(calendar) if has_year else None, lowest, highest, period)
    record = Record(
        count,
        domain.conditions(flat),
        np.tile(calendar.opens(0, length), count),
        _first_occurrences(sample).ravel(),
        has_year or period is not None,
        period or calendar.steps_in_year or 0.0,
        calendar.steps_in_day if has_day else None,
        workspace,
    )
    return record, domain, flat


def _as_rows(name: str, tensor: Tensor, count: int, length: int) -> Tensor:
    if tensor.shape[:-1] not in ((length,), (1, length), (count, length)):
        raise ValueError(
            f"The {name} have shape {tuple(tensor.shape)}; pass ({length}, k), or ({count}, {length}, k) for each "
            "replicate's own."
        )
    return tensor.detach().cpu().expand(count, length, -1).flatten(end_dim=1)


def _found_period(sample: np.ndarray) -> float | None:
    with np.errstate(invalid="ignore"):
        series = np.nansum(sample, axis=0) / np.isfinite(sample).sum(axis=0)
    series = series[:, np.fmin.reduce(series) < np.fmax.reduce(series)]
    if not series.size:
        return None
    standard = np.nan_to_num((series - np.nanmean(series, axis=0)) / np.nanstd(series, axis=0))
    return dominant_period(np.arange(len(series), dtype=float), standard)


def _arc(calendar: Calendar) -> tuple[float, float] | None:
    assert calendar.year is not None and calendar.steps_in_year is not None
    phases = np.unique(calendar.year)
    holes = np.diff(phases, append=phases[0] + 1)
    if holes.max() < max(_HOLE, 1.5 / calendar.steps_in_year):
        return None
    return float(phases[(holes.argmax() + 1) % len(phases)]), float(1 - holes.max())


def _first_occurrences(sample: np.ndarray) -> np.ndarray:
    """(members, steps): False as long as a member has been a copy of an earlier one from the start."""
    counts = np.ones(sample.shape[:2], bool)
    # Dry or missing days agree by chance, so a copy counts only up to its last step that tells.
    tells = np.fmin.reduce(sample, axis=2) < np.fmax.reduce(sample, axis=2)
    starts: dict[bytes, list[int]] = {}
    for member, own in enumerate(sample):
        earlier = starts.setdefault(own[0].tobytes(), [])
        for other in earlier:
            same = np.logical_and.accumulate(((own == sample[other]) | np.isnan(own)).all(axis=1))
            counts[member, : np.flatnonzero(same & tells[member]).max(initial=-1) + 1] = False
        earlier.append(member)
    return counts


def fit_predictors(values: Tensor, mean_basis: Basis, record: Record) -> Predictors:
    """Standardise predictors (rows, g) on the basis of the field's own mean, so that the anomalies match."""
    values = values.double()
    centred = values - values.mean(dim=0)
    is_amount = (values.amin(dim=0) >= 0) & (centred.pow(3).mean(dim=0) > _SKEWED * centred.square().mean(dim=0) ** 1.5)
    amounts = values.mean(dim=0) * is_amount
    table = np.where(record.counts, cube_roots(values, amounts).T.numpy(), np.nan)
    means = Smoother.of(mean_basis, record, table)
    residuals = table - (mean := means.fit(table)) @ means.design.T
    # A scale that followed the context would blow up a predictor's noise where it rests, as sunshine does at night.
    spread = np.sqrt(np.nanmean(residuals**2, axis=1))
    spread = np.where(spread > 1e-9 * np.nanmax(np.abs(table), axis=1), spread, np.inf)
    return Predictors(amounts.numpy(), Field(mean_basis, mean.T), Field(Basis(), np.log(spread)[None]))
