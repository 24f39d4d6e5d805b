"""The named inputs of a stage: which slot each site reads for each, and the pools over them."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ...autoregression.stages.slots import FIRST_GIVEN, MEMORIES, ZERO, Slots, mean_before
from ...autoregression.stages.stage import ROOT, SOFT, SPREAD, Pools
from ...geometry import Structure

# The parts of a stage that held-out data must ask for.
UPSTREAM, LAGS, MEMORY = "closest places a step ago", "further lags", "running means"
SEASONS, STATE, PROCESS = "seasonal weights", "noise by the state", "Gaussian process"
MOST_LAGS = 3
# The first sites carry the large scales, and with them a memory that the many fine ones may have no use for.
COARSE_SITES = 16

# Neighbours in this step, in the one before, two and three before. An amount of rain also brings a flag, and only the
# wet rows teach its weight, so it gets fewer. Wind, which is seldom calm, forecasts worse with so few.
_REACH, _SHORT_REACH = (20, 16, 6, 2), (12, 6, 1, 0)
# The first sites see each other in earlier steps: their own earlier neighbours would be too few.
_COARSEST = 32
# In a field that moves, one of this many closest places held a moment ago what a place holds now.
_UPSTREAM = 4
# Inputs from all other variables together, so that the cost grows only in proportion to their number.
_FROM_OTHERS = 16
# A pool is over this many nearest neighbours, weighted by 1 / rank. Their weights also vary with the season.
_POOLED = 5
# With these gains, pools of the area's amounts tell whether a fifteenth of it is wet, and whether any of it is.
_ANY_RAIN = (30.0, 1000.0)


@dataclass(frozen=True, eq=False)
class Input:
    """One input of every site.

    Attributes:
        name: What it is, such as "now" for earlier neighbours in this time step.
        rank: Its position among those of that name, the most relevant first.
        slots: (sites,) where it stands in the state.
        term: The optional part that it belongs to, if any.
        seasonal: Whether its weight may vary with the season and the hour.
        linear: Whether it is one value of the field, or a given one, so that a sparse Gaussian can hold it.
        variable: The number of the variable that it is of, if that is another one.
    """

    name: str
    rank: int
    slots: np.ndarray
    term: str | None = None
    seasonal: bool = False
    linear: bool = False
    variable: int | None = None


@dataclass(frozen=True, eq=False)
class Stencil:
    """The inputs of a stage, the seasonal ones first."""

    inputs: tuple[Input, ...]
    num_sites: int
    has_atom: bool

    @cached_property
    def slots(self) -> np.ndarray:
        """(sites, inputs)."""
        return np.array([own.slots for own in self.inputs], np.int32).reshape(-1, self.num_sites).T.copy()

    def keep(self, terms: Collection[str], coarse: Collection[str]) -> "Stencil":
        """Without the inputs of the other terms, and with those of the `coarse` terms at the first sites only."""
        is_coarse = np.arange(self.num_sites) < COARSE_SITES
        kept = (own for own in self.inputs if own.term is None or own.term in terms)
        inputs = (replace(own, slots=own.slots * is_coarse) if own.term in coarse else own for own in kept)
        return Stencil(tuple(inputs), self.num_sites, self.has_atom)

    def where(self, *names: str) -> np.ndarray:
        """The positions of the inputs of these names."""
        return np.array([index for index, own in enumerate(self.inputs) if own.name in names], int)

    def weights(self, name: str) -> np.ndarray:
        """(inputs,) weights that fall as 1 / rank over the nearest inputs of one name; 0 if there are none."""
        weights = np.array([(own.name == name and own.rank < _POOLED) / (1 + own.rank) for own in self.inputs])
        return weights / (weights.sum() or 1.0)

    def pools(self, wanted: bool = True) -> Pools:
        """The summaries that let a stage respond to the state of the weather."""
        if self.has_atom:
            names = [f"{when}{what}" for when in ("now", "before", "area now", "area before") for what in ("", " flag")]
            kinds = [(name, ROOT) for name in names] + [("now", SPREAD), ("before", SPREAD)]
        else:
            kinds = [("now", SOFT), ("before", SOFT), ("area now", SOFT), ("now", SPREAD), ("before", SPREAD)]
        pools = [(self.weights(name), kind) for name, kind in kinds if len(self.where(name)) > (kind == SPREAD)]
        if not self.has_atom and len(before := self.where("before")) > 1:
            # How far the site stood out from its neighbours a step ago, as a hollow filled with cold air does.
            pools.append((np.eye(len(self.inputs))[before[0]] - self.weights("before"), SOFT))
        if not self.has_atom:
            # Under a clear sky, or in a calm, temperatures scatter otherwise than on a dull or a windy day.
            latest = {own.variable: own.name for own in reversed(self.inputs)}
            pools += [(self.weights(name), SOFT) for variable, name in latest.items() if variable is not None]
        gains = [1.0] * len(pools)
        if self.has_atom and len(self.where("area now")):
            pools, gains = pools + [(self.weights("area now"), SOFT)] * len(_ANY_RAIN), [*gains, *_ANY_RAIN]
        weights = np.array([own for own, _ in pools]).reshape(len(pools), len(self.inputs))
        kept = slice(None if wanted else 0)
        return Pools(weights[kept], np.array([kind for _, kind in pools], np.int32)[kept], np.array(gains)[kept])


@dataclass(frozen=True, eq=False)
class Sites:
    """One variable's sites, in the order in which they are drawn.

    Attributes:
        places: (sites,) flat indices of their places.
        points: (sites, d) their scaled coordinates.
        neighbors: (sites, m) each one's nearest earlier sites, padded with −1.
        spacing: (sites,) its distance to the nearest of them.
    """

    places: np.ndarray
    points: np.ndarray
    neighbors: np.ndarray
    spacing: np.ndarray

    @classmethod
    def of(cls, frame: Structure) -> "Sites":
        return cls(frame.order.copy(), frame.points(frame.order), frame.neighbors, frame.spacing.copy())

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.points)

    def closest(self, points: np.ndarray, count: int) -> np.ndarray:
        """The sites (points, at most `count`) closest to each point. Ties go to the coarser site."""
        distances, sites = self.tree.query(points, k=np.arange(1, min(count + 8, len(self)) + 1))
        relative = (distances / distances[:, -1:].clip(min=np.finfo(float).tiny)).round(6)
        return np.take_along_axis(sites, np.lexsort((sites, relative))[:, :count], axis=1)

    @cached_property
    def nearest(self) -> np.ndarray:
        """Each site's closest other site."""
        return self.closest(self.points, 2)[:, -1]

    @cached_property
    def visible(self) -> np.ndarray:
        """What each site sees of earlier time steps: itself, then sites of its own resolution or coarser.

        The sites just beneath a coarse one would hide the large scales from it.
        """
        count = min(_COARSEST, len(self))
        visible = np.column_stack([np.arange(len(self)), self.neighbors, np.full((len(self), count), -1)])
        distances = np.linalg.norm(self.points[:count, None] - self.points[:count], axis=-1) - np.eye(count)
        visible[:count], visible[:count, :count] = -1, np.argsort((distances / self.spacing[0]).round(6), kind="stable")
        return visible


def build_stencil(
    slots: Slots, sites: list[Sites], number: int, seen: np.ndarray, num_covariates: int, *, opening: bool, short: bool
) -> Stencil:
    """All the inputs that variable `number` may have. `seen` (places, k) are the predictors that each place sees."""
    reach = _SHORT_REACH if short else _REACH
    own = [*_own_inputs(slots, sites[number], number, reach), *_other_inputs(slots, sites, number)]
    if slots.atoms[number]:  # The margins hold the covariates' effect on amounts, but not that on the chance of rain.
        given = [np.full(len(sites[number]), FIRST_GIVEN + column) for column in range(num_covariates)]
        own += [Input("covariate", rank, columns, seasonal=True) for rank, columns in enumerate(given)]
    own += _ranked("predictor", seen[sites[number].places], FIRST_GIVEN + num_covariates, seasonal=_POOLED, linear=True)
    own = [one for one in own if one.slots.any() and not (opening and one.slots.max() >= slots.width)]
    # Inputs are whitened in this order, and the Gaussian process reads the first few.
    own.sort(key=lambda one: (not one.seasonal, one.name not in ("before", "now"), one.rank))
    return Stencil(tuple(own), len(sites[number]), slots.atoms[number])


def _own_inputs(slots: Slots, sites: Sites, number: int, reach: tuple[int, ...]) -> Iterator[Input]:
    block, width, has_atom = slots.blocks[number], slots.width, slots.atoms[number]
    now, before, *further = reach
    area_now, area = mean_before(len(sites))[:, None], np.full((len(sites), int(len(sites) > 1)), block.size - 1)
    channels = [("", block.values, True)] + [(" flag", block.flags, False)] * has_atom
    for what, start, is_value in channels:
        few = _POOLED if is_value else 2
        yield from _ranked(f"before{what}", sites.visible[:, :before], width + start, seasonal=few, linear=is_value)
        yield from _ranked(f"now{what}", sites.neighbors[:, :now], start, seasonal=few, linear=is_value)
        yield from _ranked(f"area now{what}", area_now, start, seasonal=1)
        if has_atom:
            yield from _ranked(f"area before{what}", area, width + start, seasonal=1)

    closest = sites.closest(sites.points, _UPSTREAM + 1)[:, 1:]
    is_new = (closest[:, :, None] != sites.visible[:, None, :before]).all(axis=-1)
    yield from _ranked("closest", np.where(is_new, closest, -1), width + block.values, term=UPSTREAM, linear=True)
    for lag, count in enumerate(further, start=2):
        start = lag * width + block.values
        yield from _ranked(f"lag {lag}", sites.visible[:, :count], start, seasonal=lag == 2, term=LAGS, linear=True)
    running = np.tile(np.arange(len(MEMORIES)), (len(sites), 1))
    # Wet and dry seasons weigh too little in a likelihood to be asked for, and bounded amounts cannot run away.
    yield from _ranked("running mean", running, width + block.running, seasonal=2, term=None if has_atom else MEMORY)


def _other_inputs(slots: Slots, sites: list[Sites], number: int) -> Iterator[Input]:
    """The other variables at the site, and where it sees its own: what is news in one is then news in the other.

    Their flags are left out. That of a rare atom, such as a calm, is all but constant, and would get any weight.
    """
    own = sites[number]
    count = int(np.clip(_FROM_OTHERS // max(len(sites) - 1, 1), 2, _FROM_OTHERS * 3 // 4))
    seen = np.column_stack([np.arange(len(own)), own.neighbors])[:, :count], own.visible[:, :count]
    for other, (block, theirs) in enumerate(zip(slots.blocks, sites, strict=True)):
        if other == number:
            continue
        beside, area = np.append(theirs.closest(own.points, 1), -1), np.full((len(own), 1), block.size - 1)
        # An earlier variable is known everywhere in this time step, and a later one only in the step before.
        for lag, reach in ((0, count), (1, (count + 1) // 2)) if other < number else ((1, count),):
            name, start, near = f"variable {other}, lag {lag}", lag * slots.width, beside[seen[lag][:, :reach]]
            values = _ranked(name, near, start + block.values, seasonal=2 - lag, linear=True)
            values += _ranked(f"{name}, area", area, start + block.values, seasonal=1) * (len(theirs) > 1)
            yield from (replace(one, variable=other) for one in values)


def _ranked(
    name: str, positions: np.ndarray, start: int, *, seasonal: int = 0, term: str | None = None, linear: bool = False
) -> list[Input]:
    """An input for each column of `positions`, of which the first `seasonal` may vary with the season."""
    columns = np.where(positions >= 0, start + positions, ZERO).T
    return [Input(name, rank, column, term, rank < seasonal, linear) for rank, column in enumerate(columns)]
