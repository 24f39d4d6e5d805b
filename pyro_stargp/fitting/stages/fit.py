"""The default method where regressions are shared across time: margins first, then gaps, stages and trial draws."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._warn import warn
from ...autoregression.stages.model import StagedModel, Variable, cycles_of, given_inputs
from ...autoregression.stages.program import Program
from ...autoregression.stages.slots import FIRST_GIVEN, Slots
from ...autoregression.stages.stage import Stage
from ...distributions import FitSummary
from ...geometry import Structure
from ...geometry.frames import RepeatingStructure
from ...margins.basis import Basis, Domain
from ...margins.context import Context
from ...margins.link import Floor
from ..estimate import FitWarning
from ..margins.links import find_floors
from ..options import Options
from ..record import Record, Workspace
from ..sample import evenly_spaced
from . import variables
from .calibration import match_chances, match_margin
from .contexts import fit_predictors, training_record
from .gaps import fill_gaps
from .laws.gaussian import Kriging
from .laws.stage import choose_terms, fit_stage
from .laws.terms import Terms
from .places import Places, Source
from .reader import Reader
from .stencil import LAGS, MEMORY, MOST_LAGS, PROCESS, SEASONS, STATE, UPSTREAM, Stencil, build_stencil
from .summary import describe_as_theta, summarize
from .task import Task
from .trial import TrialDraws
from .variables import Standardized

# With more rows than this, some twenty for each weight, kriging weights have nothing to add.
_FEW_ROWS = 800
# A step with no past is rare where the record is long, and this many rows serve it well.
_OPENING_ROWS = 1000
# Orders between variables are sought in this many values.
_ORDER_VALUES = 100_000
# The parts that can make a series run away, in the order in which they are given up.
_SUSPECTS = ({LAGS, MEMORY}, {STATE}, {PROCESS}, {SEASONS})


def fit_stages(
    structure: Structure,
    frame: Structure,
    sources: list[Source],
    context: Context,
    options: Options,
    y: Tensor,
    workspace: Workspace,
) -> tuple[StagedModel, FitSummary]:
    """Fit variables on the places of `frame`, in a context that has a calendar. The model keeps `y` as it is."""
    record, domain, rows = training_record(sources, context, workspace)
    has_axis = bool(sources[0].name)
    places = [Places.of(source, frame, may_be_absent=has_axis) for source in sources]
    places, floors = _keep_orders(sources, places, len(record))

    sizes, atoms = zip(*((len(own.sites), own.link.limits.atoms != (None, None)) for own in places), strict=True)
    slots = Slots(sum(tensor.shape[-1] for tensor in rows.tensors.values()), sizes, atoms, MOST_LAGS)
    dtype = np.float32 if all(source.members.y.dtype == torch.float32 for source in sources) else np.float64
    reader = Reader.empty(slots, record, dtype)
    baselines = _baselines(context, frame.size, len(sources))
    parts, marginals = zip(
        *(_fit_margins(reader, k, sources, places[k], floors[k], options, baselines[k]) for k in range(len(sources))),
        strict=True,
    )

    mean_basis = replace(parts[0].variable.margin.mean.basis)
    predictors = None if rows.predictors is None else fit_predictors(rows.predictors, mean_basis, record)
    reader.table[FIRST_GIVEN : FIRST_GIVEN + slots.num_given] = given_inputs(rows, record.conditions, predictors)[0].T
    cycles = _cycles(record, domain, any(atoms))
    seen, num_covariates = _seen_by(context, frame.size), record.conditions.covariates.shape[-1]
    step = float(np.median(np.diff(np.ravel(structure.time))))  # type: ignore[arg-type]

    fits = []
    for number, (part, own) in enumerate(zip(parts, places, strict=True)):
        limits, sites = own.link.limits, [each.sites for each in places]
        task = Task(reader, number, own.sites, part.skipped, np.flatnonzero(record.counts & ~record.opens),
                    cycles_of(cycles, record.conditions), (limits.lower_atom, limits.upper_atom))  # fmt: skip
        build = partial(build_stencil, slots, sites, number, seen, num_covariates, short=task.is_often_at_atom)
        opening, stencil = build(opening=True), build(opening=False)
        fits.append(_StageFit(task, opening, stencil, options, step))
        if part.gaps is not None:
            fill_gaps((fits[-1].opening_task, task), stencil, part.gaps, fits[-1].krige)
    centres = tuple(reader.summarize(number) for number in range(len(parts)))

    first: dict = {name: tensor[: record.num_steps].clone() for name, tensor in rows.tensors.items()}

    def assemble(stages: list[tuple[Stage, Stage, Terms]]) -> StagedModel:
        openings, later = tuple(own[0] for own in stages), tuple(own[1] for own in stages)
        num_lags = max(max(int(stage.inputs.max(initial=0)) // slots.width for stage in later), 1)
        return StagedModel(
            RepeatingStructure.like(structure),
            tuple(part.variable for part in parts),
            has_axis,
            Program(replace(slots, num_lags=num_lags), openings, later, centres),
            cycles,
            domain,
            Context(calendar=context.calendar, **first),
            predictors,
            describe_as_theta(later[0], places[0].sites.spacing),
            y,
        )

    stages = [fit.run() for fit in fits]
    trial = TrialDraws.of(assemble(stages), context)
    left_out: set[str] = set()
    for count, suspects in enumerate(_SUSPECTS, start=1):
        guilty = [set() if trial.stable[k] else suspects & own[2].kept for k, own in enumerate(stages)]
        if any(guilty):
            banned, left_out = set().union(*_SUSPECTS[:count]), left_out.union(*guilty)
            stages = [fit.run(banned) if own else old for fit, own, old in zip(fits, guilty, stages, strict=True)]
            trial = TrialDraws.of(assemble(stages), context)
    trial = match_chances(trial, [fit.task for fit in fits])
    is_stable = all(trial.stable)
    parts = tuple(
        _calibrate(trial, number, part) if is_stable and sources[number].marginal in ("auto", "flexible") else part
        for number, part in enumerate(parts)
    )

    model = replace(trial.model, variables=tuple(_with_full_spread(part.variable, record) for part in parts))
    chosen = {"shrink": fits[0].shrinks, "pool": options.pool is not False, "marginal": marginals}
    summary = summarize(
        model,
        record,
        list(parts),
        [own[2] for own in stages],
        chosen | ({"period": options.period} if options.period else {}),
    )
    if left_out:
        summary.lines["stability"] = f"trial draws ran away, so these were left out: {', '.join(sorted(left_out))}"
    if not is_stable:
        summary.lines["warning"] = (
            "Trial draws run far outside the data's range; the record may drift or have steps, or many values be tied. "
            "Check the data, and the draws by eye."
        )
        warn(summary.lines["warning"], FitWarning)
    return model, summary


def _calibrate(trial: TrialDraws, number: int, part: Standardized) -> Standardized:
    return replace(part, variable=replace(part.variable, margin=match_margin(trial, number, part.fit.nodes)))


def _with_full_spread(variable: Variable, record: Record) -> Variable:
    """Give back the share of the variance that the fitted mean took from the values that the stages learned from."""
    margin = variable.margin
    taken = len(margin.mean.coefficients) / np.count_nonzero(record.counts)
    coefficients = margin.log_scale.coefficients.copy()
    coefficients[0] -= np.log(max(1 - taken, 0.5)) / 2 * (not margin.has_atom)
    return replace(variable, margin=replace(margin, log_scale=replace(margin.log_scale, coefficients=coefficients)))


def _keep_orders(sources: list[Source], places: list[Places], num_rows: int) -> tuple[list[Places], list[Floor | None]]:
    """Find the orders between variables. A variable that stays above a bounded one needs no bound of its own."""
    if len(sources) == 1:
        return places, [None]
    sample = evenly_spaced(sources[0].members.num_places, max(_ORDER_VALUES // num_rows, 8))
    limits = [own.link.limits for own in places]
    floors = find_floors([source.rows(sample) for source in sources], limits, [source.units for source in sources])
    unbounded = [replace(own, link=replace(own.link, limits=replace(own.link.limits, lower=None))) for own in places]
    return [own if floor is None else free for own, free, floor in zip(places, unbounded, floors, strict=True)], floors


def _fit_margins(
    reader: Reader,
    number: int,
    sources: list[Source],
    places: Places,
    floor: Floor | None,
    options: Options,
    baselines: np.ndarray | None,
) -> tuple[Standardized, str]:
    """The standardised variable, and the kind of marginal that repeats its fit."""
    source, pool = sources[number], options.pool is not False
    counts = variables.load(reader, number, source, places, None if floor is None else (floor, sources[floor.variable]))
    baselines = variables.subtract_baselines(reader, number, places, baselines)
    fit = variables.margin_fit(reader, number, source, places, pool=pool)
    margin, kind = replace(fit.smooth(pool=pool), floor=floor), source.marginal
    if kind == "flexible" or (kind == "auto" and (margin.has_atom or fit.is_shaped(margin))):
        margin = replace(margin, shape=fit.shape(margin))
    part = variables.standardize(reader, number, source.name, places, fit, margin, counts)
    return replace(part, variable=replace(part.variable, baselines=baselines)), kind


def _cycles(record: Record, domain: Domain, has_atoms: bool) -> Basis:
    """Weights vary with one annual harmonic. A day is less like a sine than a year is, and so is a season of rain.

    Within one season a second harmonic nearly repeats the first, and its weights run wild at the season's ends.
    """
    covered = 1.0 if domain.arc is None else domain.arc[1]
    year = min(int(record.steps_in_year - 1) // 2, math.ceil((1 + has_atoms) * covered)) * record.has_year
    return Basis(year=year, day=min(int((record.steps_in_day or 1) - 1) // 2, 2))


def _baselines(context: Context, num_places: int, num_variables: int) -> list[np.ndarray | None]:
    if context.baselines is None:
        return [None] * num_variables
    count, columns = 0 if context.predictors is None else context.predictors.shape[-1], np.asarray(context.baselines)
    if columns.dtype.kind not in "iu" or columns.size != num_places * num_variables or columns.max() >= count:
        raise ValueError(f"baselines must name one of the {count} predictors, or -1, for each place and variable.")
    return list(columns.reshape(num_places, num_variables).T)


def _seen_by(context: Context, num_places: int) -> np.ndarray:
    count = 0 if context.predictors is None else context.predictors.shape[-1]
    if context.seen_by is None or not count:
        return np.tile(np.arange(count), (num_places, 1))
    seen = np.asarray(context.seen_by)
    if (
        seen.dtype.kind not in "iu"
        or np.prod(seen.shape[:-1]) != num_places
        or not -1 <= seen.min() <= seen.max() < count
    ):
        raise ValueError(
            f"seen_by is {seen.dtype} of shape {seen.shape}; pass ({num_places}, k) columns of the {count} predictors, "
            "padded with -1."
        )
    return seen.reshape(num_places, -1)


@dataclass(frozen=True, eq=False)
class _StageFit:
    """One variable's two stages: for a step with no past, and for all others."""

    task: Task
    opening: Stencil
    stencil: Stencil
    options: Options
    step: float

    @property
    def opening_task(self) -> Task:
        """Any step can teach what one with no past looks like."""
        rows = np.flatnonzero(self.task.reader.record.counts)
        return replace(self.task, rows=rows[evenly_spaced(len(rows), _OPENING_ROWS)])

    @property
    def shrinks(self) -> bool:
        shrink = self.options.shrink
        return len(self.task.rows) < _FEW_ROWS if shrink is None else shrink

    def krige(self) -> Kriging | None:
        """What few rows are shrunk toward."""
        return Kriging.fit(self.task, self.stencil, self.step) if self.shrinks else None

    def run(self, banned: Collection[str] = ()) -> tuple[Stage, Stage, Terms]:
        """The two stages, and the terms of the second, which are none of the `banned`."""
        kriging = self.krige()
        required = [UPSTREAM] * (self.options.neighbors == "upstream")
        # Wind warms a winter day and cools a summer one, and showers are patchier than fronts. A likelihood hardly
        # notices, and a crop model does.
        required += [SEASONS] * (not self.shrinks and (len(self.task.reader.slots.sizes) > 1 or any(self.task.atoms)))
        banned = [UPSTREAM] * (self.options.neighbors == "resolution") + list(banned)
        required = [term for term in required if term not in banned]
        terms = choose_terms(self.task, self.stencil, kriging, required, banned)
        opening, _ = fit_stage(self.opening_task, self.opening, kriging, replace(terms, relevance=None), opening=True)
        return opening, *fit_stage(self.task, self.stencil, kriging, terms, opening=False)
