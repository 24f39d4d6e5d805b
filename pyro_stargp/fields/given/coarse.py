"""Given fields and longer periods: which series they are, and their way into a `Context`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
import xarray as xr

from ...downscaling.bias import adjusted
from ...downscaling.plan import Downscaling, Matched
from ...downscaling.source import Table
from ...io.layout import Layout
from ...io.messages import option
from ...io.reading import UNNAMED
from ...io.timing.periods import is_longer
from ...margins.context import Context
from .series import Kind, Series


@dataclass(frozen=True, eq=False)
class Downscaled(Context):
    """A context that remembers the given values behind its predictors, which draws may have to conserve."""

    matched: Matched | None = None


def coarse_among(given: list[Series], layout: Layout, *, conserve: bool) -> list[Series]:
    """Return the series that enter the regressions; the others are covariates."""
    names = [part.name for part in layout.parts]
    coarse = [own for own in given if own.kind(layout) is not Kind.COVARIATE]
    if conserve:  # A single series is then a budget for the whole field.
        coarse = [own for own in given if own in coarse or own.name in names or len(given) == 1]
        if not coarse:
            raise ValueError(
                f"{option('conserve')} needs means or sums of the data under their own name; "
                f"pass them with {option('given')}"
            )
    if len(layout.cells) == 1:  # One station's daily extremes go with its daily means.
        clocks = [own.clock for own in coarse if own.kind(layout) is Kind.TOTAL]
        alike = [own for own in given if any(not is_longer(own.clock, clock) for clock in clocks)]
        coarse = [own for own in given if own in coarse or own in alike]
    return coarse


def as_tables(given: Sequence[Series]) -> list[Table]:
    return [Table(own.data, own.axes, own.members, own.bounds) for own in given]


def pick_coarse(plan: Downscaling, given: list[Series], covariates: Sequence[str]) -> tuple[list[Series], list[Series]]:
    """Return a series for each source, and the rest. A name that the user never chose need not be matched."""
    spare = [own for own in given if own.name not in covariates]
    if len(plan.sources) == len(spare) == 1:
        name, only = plan.sources[0].name, spare[0]
        if only.is_picked or only.name is None or name == UNNAMED:
            given = [replace(own, data=own.data.rename(name)) if own is only else own for own in given]
    picked = plan.pick(as_tables(given))
    return [given[k] for k in picked], [own for k, own in enumerate(given) if k not in picked]


def with_predictors(context: Context, matched: Matched, *, dither: bool) -> Context:
    """Return the context with the predictors (members or 1, times, columns), and with who sees which."""
    seen_by, baselines = matched.plan.inputs()
    predictors = torch.from_numpy(matched.predictors(dither=dither))
    return Downscaled(context.covariates, predictors, seen_by, context.calendar, baselines, matched)


def without_bias(plan: Downscaling, given: list[Series], reference: list[Series]) -> list[xr.DataArray]:
    """Return the given series, with those that the reference holds brought to the climate of training."""
    sources = tuple(own for own in plan.sources if any(series.data.name == own.name for series in reference))
    if not sources:
        names = ", ".join(repr(own.name) for own in plan.sources)
        raise ValueError(f"the reference holds none of the model's predictors ({names}); pass a past period of those")
    plan, tables, pasts = replace(plan, sources=sources), as_tables(given), as_tables(reference)
    arrays = [own.data if own.members.dim else own.data.isel({own.axes.replicate: 0}, drop=True) for own in given]
    for source, number, past in zip(sources, plan.pick(tables), plan.pick(pasts), strict=True):
        arrays[number] = adjusted(source, tables[number], pasts[past])
    return arrays
