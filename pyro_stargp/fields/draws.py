"""Draws and forecasts as a plan that is carried out piece by piece, into memory or into a file."""

import math
import os
import secrets
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any, ClassVar

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from .._progress import progress_bar
from .._threads import serial_libraries
from .._warn import warn
from ..autoregression.transform import AutoregressiveTransform
from ..distributions import CensoredMap, TransportMap
from ..distributions.censored import split_limits
from ..io.layout import Layout
from ..io.machine import HERE, Machine
from ..io.sizes import check_count, check_memory
from ..io.writing import Piece, Several, chunk_sizes, without_dangling
from ..margins.context import Context
from .timing.contexts import batched

PAST_DIM = "past"
RUN = "given_member"

Step = Callable[[Iterator[np.ndarray], list[int], list[tuple[int, ...]]], Iterator[np.ndarray]]

_PIECE_VALUES = 2**24  # each float64 copy of a piece takes 134 MB at most
_STREAM_VALUES = 2**22
_SMALL_PIECE_VALUES = 2**20
_USUAL_BATCH = 32
_WILD = 20  # standard deviations
_WILD_RANGES = 3  # ranges of the training data, which is about as far
_EXPLOSION_REMEDY = "fit the default method and marginal, or more members"


def choose_seed(seed: int | None) -> int:
    """Return the seed, or a fresh one that can be recorded."""
    return secrets.randbits(31) if seed is None else check_count("the seed", seed, least=0, most=2**63 - 1)


@dataclass(frozen=True, eq=False)
class Draws:
    """Members drawn from a field. The noise of member k depends on the seed and on k alone.

    Args:
        field: The fitted distribution.
        layout: The grid to draw on.
        grid: The layout's coordinates at the times to draw, with the output's attributes.
        num_draws: The number of members.
        seed: The seed of all noise.
        pasts: For forecasts, the table (pasts, times, places) to condition on. Several pasts add a dimension.
        contexts: The calendars and inputs over the pasts and the times to draw, if not those of the training window.
            The pasts take them in turn or, without pasts, the members do.
        runs: What to call each context.
        extremes: Each variable's least and greatest training value.
        steps: What is done to the fields before they are laid out, such as conserving given means. Each takes and
            yields consecutive pieces of time, and is told each member's past or context, and its seed.
        machine: Who draws them.
    """

    field: TransportMap | CensoredMap
    layout: Layout
    grid: xr.Dataset
    num_draws: int
    seed: int
    pasts: np.ndarray | None = None
    contexts: Sequence[Context] = ()
    runs: Sequence[str] = ()
    extremes: Sequence[Sequence[float]] = ()
    steps: Sequence[Step] = ()
    machine: Machine = HERE
    is_plain: ClassVar[bool] = True  # whether a member comes from its own noise alone, and so from any batch

    @property
    def dims(self) -> tuple[str, ...]:
        return (PAST_DIM, *self.layout.dims) if PAST_DIM in self.grid.dims else self.layout.dims

    def skeleton(self) -> xr.Dataset:
        """Return the output with a stand-in for its values, which takes no memory."""
        layout = self.layout
        members = xr.Variable(layout.replicate, np.arange(self.num_draws), {"standard_name": "realization"})
        grid = self.grid.assign_coords({layout.replicate: members})
        if self.runs:
            followed = np.resize(self.runs, self.num_draws)
            grid = grid.assign_coords({RUN: (layout.replicate, followed, {"long_name": "member whose inputs apply"})})
        sizes = {dim: grid.sizes[dim] for dim in self.dims}
        chunks = chunk_sizes(sizes, (PAST_DIM, layout.replicate), layout.axes.time)
        for part in layout.parts:
            values = np.broadcast_to(np.array(np.nan, part.dtype), tuple(sizes.values()))
            encoding = {"_FillValue": part.fill_value, "preferred_chunks": chunks}
            grid = grid.assign({part.name: xr.Variable(self.dims, values, part.draw_attrs, encoding)})
        return grid

    def load(self) -> Any:
        """Draw into memory: a DataArray, or a Dataset for a joint layout."""
        skeleton, parts = self.skeleton(), self.layout.parts
        check_memory(skeleton.nbytes, "holding these draws", "stream them to a file with output=")
        arrays = [np.empty(skeleton[part.name].shape, part.dtype) for part in parts]
        target = arrays[0] if len(parts) == 1 else Several(arrays)
        for region, piece in self.machine.draw(self):
            target[region] = piece
        draws = skeleton.copy(data={part.name: values for part, values in zip(parts, arrays, strict=True)})
        for part in parts:
            draws[part.name].encoding = {}
        if self.layout.variables:
            return draws
        # An array has no room for bounds, nor for a file's attributes apart from its own.
        array = draws[self.layout.name]
        own = array.coords.to_dataset()
        for variable in (array.variable, *(axis.variable for axis in array.coords.values())):
            variable.attrs = without_dangling(variable.attrs, own)
        return array.assign_attrs({key: value for key, value in skeleton.attrs.items() if key.startswith("stargp_")})

    def write(self, path: str | os.PathLike) -> None:
        """Draw into a NetCDF file or a Zarr store, in constant memory."""
        self.machine.write(self, path)

    def batches(self) -> list[range]:
        """Return the members that are drawn together: enough to keep the engine busy, and few enough to fit."""
        # A stream is cut along time, so only a frame of each member need fit.
        size = self._frame_size if self._streams else self.field.event_shape.numel()
        wanted = max(_USUAL_BATCH, _SMALL_PIECE_VALUES // self.field.event_shape.numel())
        length = max(1, min(wanted, _PIECE_VALUES // size))
        return [range(start, min(start + length, self.num_draws)) for start in range(0, self.num_draws, length)]

    def pieces(self, batches: list[range] | None = None) -> Iterator[Piece]:
        """Yield regions of the output with their values, for all members or for some of `batches()`."""
        batches = self.batches() if batches is None else batches
        pasts = range(1 if self.pasts is None else len(self.pasts))
        with progress_bar("drawing", len(pasts) * sum(map(len, batches)) * self._num_frames) as bar:
            for past, members in product(pasts, batches):
                start = 0
                for tables in self._tables(past, members):
                    frames = tables[0].shape[1] if self.layout.axes.time else 1
                    yield self._place(tables, past, members, slice(start, start + frames))
                    start += frames
                    bar.update(len(members) * frames)

    @property
    def _frame_size(self) -> int:
        return math.prod(self.field.event_shape[self.layout.axes.time is not None :])

    @property
    def _num_frames(self) -> int:
        return 1 if self.layout.axes.time is None else self.grid.sizes[self.layout.axes.time]

    @property
    def _first_frame(self) -> int:
        return 0 if self.pasts is None else self.pasts.shape[1]

    @property
    def _streams(self) -> bool:
        return self.layout.axes.time is not None and self.field.can_extend

    def _tables(self, past: int, members: range) -> Iterator[list[np.ndarray]]:
        """Yield consecutive pieces of time, as a table for each variable."""
        layout, runs = self.layout, list(members) if self.pasts is None else [past] * len(members)
        drawn: Iterator[np.ndarray] = map(lambda piece: piece.cpu().numpy(), self._fields(past, members))  # noqa: C417
        for number, step in enumerate(self.steps):
            drawn = step(drawn, runs, [(self.seed, k, past, number) for k in members])
        while True:
            with torch.no_grad(), serial_libraries():  # not around the yield, where they would leak into the caller
                piece = next(drawn, None)
            if piece is None:
                return
            piece = piece[:, : self._num_frames] if layout.axes.time else piece
            with np.errstate(over="ignore"):
                own = zip(layout.parts, layout.split(piece), strict=True)
                tables = [table.astype(part.dtype, copy=False) for part, table in own]
            del piece, own
            for number, table in enumerate(tables):
                self._check_range(table, number)
            yield tables

    def _fields(self, past: int, members: range) -> Iterator[Tensor]:
        """Yield consecutive pieces of time as the distribution draws them."""
        field, device = self.field, split_limits(self.field)[0].triangular.prototype.device
        noise = (torch.from_numpy(piece).to(device) for piece in self._noise(past, members))
        if self.pasts is not None:
            from ..inference import forecast  # plain draws need none of that layer

            field = field.with_given(self.contexts[past % len(self.contexts)]) if self.contexts else field
            given = torch.from_numpy(self.pasts[past]).to(device, torch.float64)
            seed = int(np.random.SeedSequence(self.seed, spawn_key=(members.start, past, 1)).generate_state(1)[0])
            yield from forecast(field, given, noise, seed=seed)
        elif not self.contexts:
            yield from field.stream(noise) if self._streams else map(field.transform, noise)
        elif (context := batched([self.contexts[k % len(self.contexts)] for k in members])) is not None:
            yield from field.with_given(context).stream(noise)
        else:  # their calendars differ
            each = (self._alone(k, self._piece_length(members), device) for k in members)
            yield from map(torch.cat, zip(*each, strict=True))

    def _alone(self, member: int, length: int, device: torch.device) -> Iterator[Tensor]:
        noise = (torch.from_numpy(piece).to(device) for piece in self._noise(0, range(member, member + 1), length))
        return self.field.with_given(self.contexts[member % len(self.contexts)]).stream(noise)

    def _check_range(self, table: np.ndarray, number: int) -> None:
        """Errors can feed on each other until draws explode, which no score reveals."""
        least, greatest = table.min(), table.max()
        if not np.isfinite([least, greatest]).all():
            raise ValueError(f"the model drew values that are not finite; {_EXPLOSION_REMEDY}")
        latent, _ = split_limits(self.field)
        if isinstance(latent.triangular, AutoregressiveTransform):
            units = latent.triangular.autoregression.standardization
            # Constants have no spread to allow for the rounding of the output.
            reach = _WILD * units.scale + 1e-6 * np.abs(units.loc)
            if latent.marginal is None and (least < (units.loc - reach).min() or greatest > (units.loc + reach).max()):
                warn(f"some draws lie over {_WILD} standard deviations from the mean; {_EXPLOSION_REMEDY}")
        elif self.extremes:
            low, high = self.extremes[number]
            if max(low - least, greatest - high) > _WILD_RANGES * (high - low):
                warn(
                    f"some draws of {self.layout.parts[number].name!r} lie far outside the training data, which run "
                    f"from {low:.4g} to {high:.4g}; check them, and fit a longer record or name the variable's bounds"
                )

    def _piece_length(self, members: range) -> int:
        return max(1, _STREAM_VALUES // (len(members) * self._frame_size))

    def _noise(self, past: int, members: range, length: int | None = None) -> Iterator[np.ndarray]:
        generators = [np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(k, past))) for k in members]
        first, *rest = self.field.event_shape
        edges = [0, first - self._first_frame]
        if self._streams:
            edges = [*range(0, self._num_frames, length or self._piece_length(members)), self._num_frames]
        for start, stop in pairwise(edges):
            piece = np.empty((len(members), stop - start, *rest))
            for generator, row in zip(generators, piece, strict=True):
                generator.standard_normal(out=row)
            yield piece

    def _place(self, tables: list[np.ndarray], past: int, members: range, frames: slice) -> Piece:
        layout = self.layout
        values = [
            xr.Variable(layout.table_dims, part.scatter(table)).set_dims(self.dims).values
            for part, table in zip(layout.parts, tables, strict=True)
        ]
        spans = {PAST_DIM: slice(past, past + 1), layout.replicate: slice(members.start, members.stop)}
        if layout.axes.time is not None:
            spans[layout.axes.time] = frames
        return tuple(spans.get(dim, slice(None)) for dim in self.dims), values[0] if len(values) == 1 else values
