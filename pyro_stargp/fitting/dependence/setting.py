"""What all candidate models of one field have in common."""

from dataclasses import dataclass, replace

import numpy as np

from ...autoregression.linear import ridge
from ...autoregression.recipe import Block, Recipe
from ...geometry import Structure
from ...geometry.stencils import has_even_steps, match_resolution, repeats_each_frame
from ...margins.standardization import Standardization
from ..choice import prefers
from ..margins.climatology import Pooling, choose_pooling, no_pooling, standardize
from ..margins.redundancy import find_constants, find_copies
from ..members import Members
from ..options import Options
from ..sample import Sample, evenly_spaced, stratified_positions

# Enough to choose among a few smooth curves in time, in a fraction of a second.
_POOLING_VALUES = 200_000
# Further steps back add next to nothing once three are known.
MOST_LAGS = 3
# Conditioning sets are compared at this many places, each with some ten rows for a weight.
_COMPARED_PLACES, _COMPARED_ROWS = 100, 320
# A prior so wide that ridge regression is least squares, yet copes with absent inputs.
_VAGUE_SPREAD = 100.0


@dataclass(frozen=True, eq=False)
class Setting:
    """The conditioning sets, and the members with their means and scales.

    `num_lags` is how many frames the stencils reach back, or `None` where they are not the same in every frame.
    """

    structure: Structure
    neighbors: str
    num_lags: int | None
    members: Members
    pooling: Pooling
    constant: np.ndarray
    units: Standardization

    @classmethod
    def prepare(cls, structure: Structure, members: Members, options: Options) -> "Setting":
        """Set aside constants and copies, and choose the pooling and the conditioning sets."""
        pool = options.pool is not False and members.num_frames > 1
        constant, source = find_constants(members, pooled=pool), find_copies(structure, members)
        idle = constant.all(axis=0) if repeats_each_frame(structure) else constant
        if source is not None:
            idle = idle | (source != np.arange(len(source)))
        structure = structure.without(np.broadcast_to(idle, constant.shape).reshape(structure.shape))

        pooling = _choose_pooling(structure, members, options.period) if pool else no_pooling()
        # A window that holds a whole cycle can repeat it, whatever shape its mean has.
        spans_cycle = options.period is not None and 2 <= options.period <= members.num_frames / 0.97
        period = pooling.mean.period or pooling.spread.period or (options.period if spans_cycle else None)
        units = replace(standardize(members, pooling, constant), source=source, period=period)
        given = cls(structure, "nearest", None, members, pooling, constant, units)
        if not options.matches_resolution(structure):
            return given
        if options.neighbors is not None:
            return given._matched(options.neighbors)
        plain = given._matched("resolution")
        if plain.num_rows(plain.num_lags or 0) < 2 * structure.num_neighbors:
            return plain
        upstream = given._matched("upstream")
        return upstream if prefers(plain._linear_losses(), upstream._linear_losses()) else plain

    def _matched(self, neighbors: str) -> "Setting":
        # One frame back does best where it fills the conditioning set; a few stations leave room for more.
        most = np.clip(self.members.num_frames // 8, 1, MOST_LAGS)
        num_lags = int(np.clip(self.structure.num_neighbors // self.places_per_frame, 1, most))
        structure = match_resolution(self.structure, num_lags, upstream=neighbors == "upstream")
        return replace(self, structure=structure, neighbors=neighbors, num_lags=num_lags)

    def _linear_losses(self) -> np.ndarray:
        """The loss of a linear regression on its conditioning set at some places, by generalised cross-validation."""
        block = self.recipe(_COMPARED_ROWS).blocks[-1]
        positions, weight = self.pick(block, _COMPARED_PLACES)
        sample = self.gather(block.take(positions), weight)
        zero = sample.table.new_zeros(sample.block.design.inputs.shape)
        _, misfit, fitted = ridge(sample.block.design, sample.table, zero, zero + _VAGUE_SPREAD)
        losses = (misfit + 1e-12).log() / 2 - (1 - fitted / sample.table.shape[1]).log()
        return losses.cpu().numpy() * weight / weight.mean()

    def with_members(self, members: Members) -> "Setting":
        """The same, with the means and scales of other members."""
        units = standardize(members, self.pooling, self.constant)
        scale = np.where(units.scale > 0, units.scale, self.units.scale)
        return replace(self, members=members, units=replace(units, scale=scale, source=self.units.source))

    @property
    def stencils_repeat(self) -> bool:
        """Whether a place's stencil is the same, in space and time, in all frames but the first few."""
        return self.num_lags is not None and has_even_steps(self.structure)

    @property
    def places_per_frame(self) -> int:
        """The number of regressions in a frame, where frames repeat."""
        return len(self.structure.order) // self.members.num_frames

    def num_rows(self, frame: int) -> int:
        """How many (member, frame) pairs the block of `frame` could be trained on."""
        return len(self.members) * (self.members.num_frames - frame)

    def recipe(self, num_rows: int | None) -> Recipe:
        """Regressions shared across time, each on at most `num_rows` rows; `None` for one per value."""
        if num_rows is None or self.num_lags is None:
            return Recipe(self.structure)
        count = min(num_rows, self.num_rows(self.num_lags))
        frames = range(self.num_lags + 1)
        rows = tuple(self.members.rows(evenly_spaced(self.num_rows(frame), count)) for frame in frames)
        return Recipe(self.structure, shared_rows=rows)

    def pick(self, block: Block, size: int) -> tuple[np.ndarray, np.ndarray]:
        """A stratified sample of a block's regressions with their weights, avoiding targets that are ever constant."""
        points = block.design.targets
        constant = self.constant if block.rows is None else np.any(self.constant, axis=0, keepdims=True)
        idle = np.take(constant, points, mode="wrap")
        usable = np.arange(len(points)) if idle.all() else np.flatnonzero(~idle)
        positions, weight = stratified_positions(block.spacing[usable], size)
        return usable[positions], weight

    def gather(self, block: Block, weight: np.ndarray) -> Sample:
        """Read the training rows of some regressions."""
        return Sample.gather(block, weight, self.members, self.units)


def _choose_pooling(structure: Structure, members: Members, period: float | None) -> Pooling:
    assert structure.time is not None
    times = structure.time.ravel() - structure.time.min()
    # In steps, rounded so that the choice does not depend on the unit of time.
    times = (times / np.median(np.diff(times))).round(6)
    if has_even_steps(structure):
        times = np.arange(len(times), dtype=float)

    # Each place is paired with the nearest other place that its last value is conditioned on.
    places = structure.order % members.num_places
    first = np.unique(places[::-1], return_index=True)[1]
    size = int(np.clip(_POOLING_VALUES // (len(members) * members.num_frames), 12, 300))
    positions = len(places) - 1 - first[evenly_spaced(len(first), size)]
    candidates = np.column_stack([structure.neighbors[positions], positions])
    is_other = (candidates >= 0) & (places[candidates] != places[positions, None])
    is_other[:, -1] = True
    nearby = places[candidates[np.arange(len(positions)), is_other.argmax(axis=1)]]
    return choose_pooling(members.series(places[positions]), members.series(nearby), times, period)
