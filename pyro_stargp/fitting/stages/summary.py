"""What the fit of a staged model found, in words."""

from typing import Any

import numpy as np

from ..._warn import warn
from ...autoregression.hyperparameters import Hyperparameters
from ...autoregression.stages.model import StagedModel
from ...autoregression.stages.stage import Stage
from ...distributions import FitSummary
from ..estimate import FitWarning
from ..record import Record
from .laws.terms import Terms
from .stencil import UPSTREAM
from .variables import Standardized


def summarize(
    model: StagedModel, record: Record, parts: list[Standardized], stages: list[Terms], chosen: dict[str, Any]
) -> FitSummary:
    """The summary. What was set aside is also warned of."""
    structure = model.structure
    lines = {
        "method": "auto",
        "training data": f"{record.num_members:,} × {structure.size * len(parts):,} values",
        "ordering": f"time, m = {structure.num_neighbors} neighbours",
        "regressions": f"shared across time, each on all {np.count_nonzero(record.counts & ~record.opens):,} steps "
        "that have a past" + ", and shrunk toward kriging weights" * chosen["shrink"],
    }
    if repeated := np.count_nonzero(~record.counts):
        lines["shared history"] = f"{repeated:,} time steps repeat those of another member, and count once"
    for part, stage in zip(parts, stages, strict=True):
        prefix = f"{part.variable.name}: " * bool(part.variable.name)
        own = _describe_values(part, model, record) | _describe_margin(part, model) | _describe_stage(stage)
        for label in ("strays", "out of order"):
            if label in own:
                warn(f"{prefix}{own[label]}.", FitWarning)
        lines |= {prefix + label: text for label, text in own.items()}
    if any(part.variable.margin.mean.basis.trend for part in parts):
        lines["beyond the window"] = "mean and scale keep their cycles, and the level that their trend has reached"
    lines["theta"] = ", ".join(f"{name} = {value:.3g}" for name, value in model.theta.as_dict().items())

    def for_each(values: list[Any]) -> Any:
        return (
            {part.variable.name: own for part, own in zip(parts, values, strict=True)}
            if model.has_variable_axis
            else values[0]
        )

    limits = [part.variable.margin.link.limits for part in parts]
    options = {"method": "auto", "share": True} | chosen
    options["neighbors"] = "upstream" if any(UPSTREAM in stage.kept for stage in stages) else "resolution"
    options["marginal"] = for_each(chosen["marginal"])
    options["bounds"] = for_each([(own.lower, own.upper) for own in limits])
    return FitSummary("auto", True, lines, options)


def _describe_values(part: Standardized, model: StagedModel, record: Record) -> dict[str, str]:
    variable, counts, lines = part.variable, part.counts, {}
    total, steps = len(variable.sites) * len(record), record.num_steps
    schedule, limits = variable.margin.schedule, variable.margin.link.limits
    constants = steps * np.count_nonzero(~np.isnan(variable.constants))
    constants += 0 if schedule is None or schedule.hours else np.count_nonzero(~np.isnan(schedule.values))
    if constants:
        lines["constants"] = f"{constants:,} values never vary: drawn constant, left out of scores"
    if copies := steps * np.count_nonzero(
        (variable.source != np.arange(len(variable.source))) & np.isnan(variable.constants)
    ):
        lines["copies"] = f"{copies:,} values are exact copies of others: drawn equal, counted once"
    if counts["missing"]:
        lines["gaps"] = (
            f"{counts['missing']:,} values ({counts['missing'] / total:.1%}) are missing: drawn given the others"
        )
    if counts["rounded"]:
        lines["rounded"] = f"{counts['rounded']:,} of the values lie within rounding of a bound, and are put on it"
    if counts["strays"]:
        lines["strays"] = (
            f"{counts['strays']:,} of the values lie past a bound that the others respect, and are taken as missing"
        )
    if counts["out of order"] and variable.margin.floor is not None:
        other = model.variables[variable.margin.floor.variable].name
        lines["out of order"] = f"{counts['out of order']:,} of the values lie below {other}, and are taken as missing"
    for side, bound in zip(("lower", "upper"), limits.atoms, strict=True):
        if bound is not None:
            count = counts[f"at the {side} atom"]
            lines[f"{side} atom"] = (
                f"{count:,} values ({count / total:.1%}) lie at {bound:.6g}, with a chance of their own"
            )
    if schedule is not None and schedule.hours:
        share = np.mean(~np.isnan(schedule.values))
        lines["at rest"] = f"{share:.0%} of the hours of the year are always at the bound: drawn so, left out of scores"
    return lines


def _describe_margin(part: Standardized, model: StagedModel) -> dict[str, str]:
    margin, period = part.variable.margin, model.domain.period
    limits, shape = margin.link.limits, margin.shape
    lines = {"mean": margin.mean.basis.describe(), "scale": margin.log_scale.basis.describe()}
    if period is not None:
        lines["cycle"] = f"{period:.5g} steps, found in the data; it takes the place of the year"
    if shape is None:
        lines["marginal"] = "identity"
    else:
        by = ["place"] * (shape.coefficients.shape[1] > 1) + ["season"] * (shape.nodes.year > 1)
        by += ["hour"] * (shape.nodes.day > 1) + ["covariate"] * shape.nodes.covariate
        lines["marginal"] = "flexible" + f", by {' and '.join(by)}" * bool(by)
    sides = [
        f"{words} {end:.6g}"
        for words, end in (("at least", limits.lower), ("at most", limits.upper))
        if end is not None
    ]
    sides += [] if margin.floor is None else [f"at least {model.variables[margin.floor.variable].name}"]
    return lines | ({"bounds": " and ".join(sides)} if sides else {})


def _describe_stage(fitted: Terms) -> dict[str, str]:
    def listing(kept: bool) -> str:
        names = [name for name in fitted.gains if (name in fitted.kept) == kept]
        return ", ".join(
            f"{name}{' (at the coarsest places)' * (name in fitted.coarse)} {fitted.gains[name]:+.4f}" for name in names
        )

    lines = {"parts kept": listing(True), "parts left out": listing(False)}
    return {label: f"{text} (nats gained per held-out value)" for label, text in lines.items() if text}


def describe_as_theta(stage: Stage, spacing: np.ndarray) -> Hyperparameters:
    """The published hyperparameters that describe a stage: its noise, and how its weights fall with their rank."""
    log_spacing, log_noise = np.log(spacing), 2 * np.log(stage.linear[:, -1])
    centred = log_spacing - log_spacing.mean()
    power = max(centred @ log_noise / (centred @ centred + 1e-12), 0.01)
    level = float(log_noise.mean() - power * log_spacing.mean())
    sizes = np.sort(np.abs(stage.linear[:, :-2]).mean(axis=0))[::-1]
    sizes = sizes[sizes > 0]
    decay = -2 * np.polyfit(np.arange(len(sizes)), np.log(sizes), 1)[0] if len(sizes) > 2 else 1.0
    process = stage.process
    nonlinear = -20.0 if process is None else float(np.log(np.mean(process.amplitudes**2) + 1e-12))
    length = 0.0 if process is None else float(-np.log(process.relevance[0]))
    d2, q = float(np.log(power)), float(np.log(max(decay, 0.01)))
    return Hyperparameters(d1=level, d2=d2, sigma1=nonlinear, sigma2=d2, q=q, gamma=length)
