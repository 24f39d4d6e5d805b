"""All that a model is given on other grids or at longer time steps, matched to its own members and times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..io.layout import Layout
from ..io.members import Members
from ..io.messages import count, listing, option
from ..io.sizes import check_memory
from .conservation import Conservation, Totals, find_conservation
from .predictors import Columns, build_predictors, choose_columns
from .source import Aligned, Source, Table

# Departures from a first guess add up to nothing, so the last value of a small block follows from the others, and
# regressions on them all would be singular. Noise of this share of their size prevents that, and adds 0.1% of variance.
_DITHER = 0.03


@dataclass(frozen=True, eq=False)
class Law:
    """That a modelled variable has the means or sums of a source.

    Args:
        variable: Its number.
        places: Where its own places lie among those of all variables.
        source: The source's number.
        conservation: How they are tied.
    """

    variable: int
    places: np.ndarray
    source: int
    conservation: Conservation


@dataclass(frozen=True, eq=False)
class Downscaling:
    """How given fields become a model's predictors, and what draws conserve.

    Args:
        sources: The given variables, those that bear a modelled variable's name first.
        used: The columns that any place sees.
        seen_by: (places, k) those of them that each place sees.
        variables: The names of the modelled variables.
        dtype: That of the predictors.
        laws: What the training data conserve. It gives each of those variables a first guess.
        conserve: Whether draws are made to conserve it too.
    """

    sources: tuple[Source, ...]
    used: np.ndarray
    seen_by: np.ndarray
    variables: tuple[str, ...]
    dtype: str
    laws: tuple[Law, ...] = ()
    conserve: bool = False

    @classmethod
    def fit(
        cls, given: Sequence[Table], layout: Layout, table: np.ndarray, members: Members, *, conserve: bool
    ) -> "Matched":
        """Describe the given variables, match them to the training table, and find what that conserves."""
        assert members.clock is not None
        names = tuple(part.name for part in layout.parts)
        given = sorted(given, key=lambda own: own.data.name not in names)
        sources = tuple(Source.of(own, layout, members.clock.values) for own in given)
        aligned = tuple(source.align(own, members) for source, own in zip(sources, given, strict=True))
        laws, tables = [], layout.split(table)
        for variable, number in _namesakes(sources, names, conserve).items():
            part, totals = layout.parts[variable], [Totals.of(aligned[number], k) for k in range(len(table))]
            if part.circle is not None and conserve:
                raise ValueError(f"{part.name!r} is a direction, which has no mean to conserve; rename what is given")
            found = find_conservation(part, tables[variable], sources[number], given[number], totals, required=conserve)
            laws += [] if found is None else [Law(variable, layout.slots[variable], number, found)]
        plan = cls(sources, *choose_columns(sources, layout), names, table.dtype.name, tuple(laws), conserve)
        return Matched(plan, aligned)

    def inputs(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns (places, k) that each place sees, and those (places, variables) of its first guesses, or −1."""
        baselines, guesses, start = np.full((len(self.seen_by), len(self.variables)), -1), [], len(self.used)
        for law in self.laws:
            baselines[:, law.variable] = start  # Where the variable is absent, any column serves.
            baselines[law.places, law.variable] = start + np.arange(len(law.places))
            start += len(law.places)
            # An amount has a bound, and so no baseline. Without edges, its guess repeats another column.
            if self.sources[law.source].is_amount and law.conservation.has_edges:
                guesses.append(baselines[:, [law.variable]])
        return np.hstack([*guesses, self.seen_by]), baselines

    def pick(self, given: Sequence[Table]) -> list[int]:
        """Find each source among new variables, by name and, where that is not enough, by its cells and steps."""
        found: list[int] = []
        for source in self.sources:
            named = [k for k, own in enumerate(given) if own.data.name == source.name and k not in found]
            if not named:
                names = listing(repr(own.data.name) for own in given) or "nothing"
                raise ValueError(
                    f"the model was fitted given {listing(repr(own.name) for own in self.sources)} and got {names}; "
                    f"pass {source.name!r} for these times with {option('given')}"
                )
            found.append(next((k for k in named if len(named) > 1 and _suits(source, given[k])), named[0]))
        return found

    def fine_times(self, given: Sequence[Table]) -> np.ndarray:
        """The modelled times that the source with the shortest steps covers."""
        source, table = min(zip(self.sources, given, strict=True), key=lambda pair: pair[0].pace.step)
        return source.periods(table).fine_times(source.offset)

    def match(self, given: Sequence[Table], members: Members) -> "Matched":
        """Match the values that were picked to members and times. Warn of those far outside the training range."""
        aligned = tuple(source.align(own, members) for source, own in zip(self.sources, given, strict=True))
        for source, own in zip(self.sources, aligned, strict=True):
            source.warn_if_far(own.values[:, np.unique(own.steps.period)])
        return Matched(self, aligned)

    def describe(self) -> dict[str, str]:
        """Lines for a summary."""
        lines = {"predictors": "; ".join(map(_describe, self.sources))}
        laws = [f"{self.variables[law.variable]}: {law.conservation.description}" for law in self.laws]
        return lines | ({"conserved": "; ".join(laws)} if self.conserve else {})


@dataclass(frozen=True, eq=False)
class Matched:
    """Each source's values at some members' times."""

    plan: Downscaling
    given: tuple[Aligned, ...]

    @property
    def count(self) -> int:
        """The number of members, or 1 if all are given the same."""
        return max(max(len(own.values), len(own.lengths)) for own in self.given)

    def predictors(self, *, dither: bool = False) -> np.ndarray:
        """(members or 1, T, columns). With `dither`, for fitting, the first guesses get a little noise."""
        plan = self.plan
        size = (
            self.count * self.given[0].lengths.shape[1] * (len(plan.used) + sum(len(law.places) for law in plan.laws))
        )
        check_memory(3 * 8 * size, "holding the predictors", "pass a shorter period, or fewer members, at a time")
        variables = [
            Columns(source, own.without_gaps(), own.follows, own.steps)
            for source, own in zip(plan.sources, self.given, strict=True)
        ]
        guesses = [variables[law.source].first_guess(law.conservation) for law in plan.laws]
        for law, guess in zip(plan.laws, guesses, strict=True):
            if dither and not plan.sources[law.source].is_amount:
                room = np.maximum(law.conservation.room, law.conservation.room.mean())
                guess += _DITHER * room * np.random.default_rng(law.variable).standard_normal(guess.shape)
        return build_predictors(variables, plan.used, guesses).astype(plan.dtype, copy=False)

    def of_members(self, number: int) -> "Matched":
        """Those of the first members."""
        return replace(self, given=tuple(own.of_members(number) for own in self.given))


def _suits(source: Source, table: Table) -> bool:
    try:
        source.locate(table), source.periods(table)
    except ValueError:
        return False
    return True


def _namesakes(sources: Sequence[Source], names: Sequence[str], conserve: bool) -> dict[int, int]:
    """For each variable that may be conserved, its source: that of its name, or the only one of the only variable."""
    own = [source.name for source in sources]
    if conserve and (twice := [name for name in names if own.count(name) > 1]):
        raise ValueError(f"{twice[0]!r} is given more than once; rename all but the one that is to be conserved")
    pairs = {number: own.index(name) for number, name in enumerate(names) if name in own}
    pairs = {0: 0} if len(names) == len(own) == 1 else pairs
    if conserve and not pairs:
        raise ValueError(
            f"{option('conserve')} needs a given variable with the name of a modelled one, but {listing(own)} "
            f"are given for {listing(names)}; rename the one that is to be conserved"
        )
    return pairs


def _describe(source: Source) -> str:
    longer = f", each value for about {source.pace.step / source.fine.step:.0f} time steps" * source.is_longer
    return f"{source.name} in {count(len(source.positions), 'cell')}{longer}"
