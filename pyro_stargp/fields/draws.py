"""Draws and forecasts as a plan that is carried out piece by piece, into memory or into a file."""

import os
import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np
import torch
import xarray as xr

from .._progress import progress_bar
from .._warn import warn
from ..distributions.censored import split_limits
from ..inference import forecast
from ..io.layout import Layout
from ..io.sizes import check_count, check_memory
from ..io.writing import Piece, chunk_sizes, without_dangling, write_pieces

PAST_DIM = "past"

_PIECE_VALUES = 2**24  # each float64 copy of a piece takes 134 MB at most
_STREAM_VALUES = 2**22
_SMALL_PIECE_VALUES = 2**20
_USUAL_BATCH = 32
_WILD = 20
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
    """

    field: Any
    layout: Layout
    grid: xr.Dataset
    num_draws: int
    seed: int
    pasts: np.ndarray | None = None

    @property
    def dims(self) -> tuple[str, ...]:
        return (PAST_DIM, *self.layout.dims) if PAST_DIM in self.grid.dims else self.layout.dims

    def skeleton(self) -> xr.Dataset:
        """Return the output with a stand-in for its values, which takes no memory."""
        layout = self.layout
        members = xr.Variable(layout.replicate, np.arange(self.num_draws), {"standard_name": "realization"})
        grid = self.grid.assign_coords({layout.replicate: members})
        sizes = {dim: grid.sizes[dim] for dim in self.dims}
        values = np.broadcast_to(np.array(np.nan, layout.dtype), tuple(sizes.values()))
        chunks = chunk_sizes(sizes, (PAST_DIM, layout.replicate), layout.axes.time)
        encoding = {"_FillValue": layout.fill_value, "preferred_chunks": chunks}
        return grid.assign({layout.name: xr.Variable(self.dims, values, layout.draw_attrs, encoding)})

    def load(self) -> xr.DataArray:
        """Draw into memory."""
        skeleton = self.skeleton()
        check_memory(skeleton.nbytes, "holding these draws", "stream them to a file with output=")
        values = np.empty(skeleton[self.layout.name].shape, self.layout.dtype)
        for region, piece in self.pieces():
            values[region] = piece
        draws = skeleton[self.layout.name].copy(data=values)
        # An array has no room for bounds, nor for a file's attributes apart from its own.
        own = draws.coords.to_dataset()
        for variable in (draws.variable, *(axis.variable for axis in draws.coords.values())):
            variable.attrs = without_dangling(variable.attrs, own)
        draws.encoding = {}
        return draws.assign_attrs({key: value for key, value in skeleton.attrs.items() if key.startswith("stargp_")})

    def write(self, path: str | os.PathLike) -> None:
        """Draw into a NetCDF file or a Zarr store, in constant memory."""
        write_pieces(path, self.skeleton(), self.pieces())

    def batches(self) -> list[range]:
        """Return the members that are drawn together: enough to keep the engine busy, and few enough to fit."""
        # A stream is cut along time, so only a frame of each member need fit.
        size = len(self.layout.cells) if self._streams else self.field.event_shape.numel()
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
                for table in self._tables(past, members):
                    frames = table.shape[1] if self.layout.axes.time else 1
                    yield self._place(table, past, members, slice(start, start + frames))
                    start += frames
                    bar.update(len(members) * frames)

    @property
    def _num_frames(self) -> int:
        return 1 if self.layout.axes.time is None else self.grid.sizes[self.layout.axes.time]

    @property
    def _first_frame(self) -> int:
        return 0 if self.pasts is None else self.pasts.shape[1]

    @property
    def _streams(self) -> bool:
        return self.layout.axes.time is not None and self.field.can_extend

    def _tables(self, past: int, members: range) -> Iterator[np.ndarray]:
        device = self.field.y.device
        noise = (torch.from_numpy(piece).to(device) for piece in self._noise(past, members))
        if self.pasts is not None:
            given = torch.from_numpy(self.pasts[past]).to(device, torch.float64)
            seed = int(np.random.SeedSequence(self.seed, spawn_key=(members.start, past, 1)).generate_state(1)[0])
            drawn = iter(forecast(self.field, given, noise, seed=seed))
        else:
            drawn = self.field.stream(noise) if self._streams else map(self.field.transform, noise)
        while True:
            with torch.no_grad():  # not around the yield, where it would leak into the caller
                piece = next(drawn, None)
            if piece is None:
                return
            with np.errstate(over="ignore"):
                table = piece.cpu().numpy().astype(self.layout.dtype, copy=False)
            del piece
            self._check_range(table)
            yield table[:, : self._num_frames] if self.layout.axes.time else table

    def _check_range(self, table: np.ndarray) -> None:
        """Errors can feed on each other until draws explode, which no score reveals."""
        least, greatest = table.min(), table.max()
        if not np.isfinite([least, greatest]).all():
            raise ValueError(f"the model drew values that are not finite; {_EXPLOSION_REMEDY}")
        latent, _ = split_limits(self.field)
        units = latent.triangular.autoregression.standardization
        # Constants have no spread to allow for the rounding of the output.
        reach = _WILD * units.scale + 1e-6 * np.abs(units.loc)
        if latent.marginal is None and (least < (units.loc - reach).min() or greatest > (units.loc + reach).max()):
            warn(f"some draws lie over {_WILD} standard deviations from the mean; {_EXPLOSION_REMEDY}")

    def _noise(self, past: int, members: range) -> Iterator[np.ndarray]:
        generators = [np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(k, past))) for k in members]
        first, *rest = self.field.event_shape
        edges = [0, first - self._first_frame]
        if self._streams:
            frames = max(1, _STREAM_VALUES // (len(members) * len(self.layout.cells)))
            edges = [*range(0, self._num_frames, frames), self._num_frames]
        for start, stop in pairwise(edges):
            piece = np.empty((len(members), stop - start, *rest))
            for generator, row in zip(generators, piece, strict=True):
                generator.standard_normal(out=row)
            yield piece

    def _place(self, table: np.ndarray, past: int, members: range, frames: slice) -> Piece:
        layout = self.layout
        values = xr.Variable(layout.table_dims, layout.scatter(table)).set_dims(self.dims).values
        spans = {PAST_DIM: slice(past, past + 1), layout.replicate: slice(members.start, members.stop)}
        if layout.axes.time is not None:
            spans[layout.axes.time] = frames
        return tuple(spans.get(dim, slice(None)) for dim in self.dims), values
