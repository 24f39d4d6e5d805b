"""Draws spread over members. Each worker passes through the training data, a run of regressions at a time."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._progress import progress_bar
from ...distributions import TransportMap
from ...distributions.autoregression import Autoregression
from ...distributions.recipe import Block
from ...distributions.window import Window
from ...regression import Regressions
from ..draws import Draws
from ..writing import Piece, atomic, is_zarr_name, zarr_variable
from .members import StoredMembers, with_inverse_scale
from .partitions import localize, nearby_first, reach_of, runs_for_drawing
from .workspace import Folder, Parcel, Workers

# The positions of some regressions in their block, the regressions renumbered, and the places that they use.
Run = tuple[np.ndarray, Block, np.ndarray]


class PassingAutoregression(Autoregression):
    """Draws what `source` would, holding neither the training data nor the conditioning sets of more than one run."""

    def __init__(self, source: Autoregression, members: StoredMembers, places: np.ndarray) -> None:
        recipe, reach, folder = source.recipe, reach_of(source.recipe), Folder()
        outline = replace(recipe, structure=recipe.structure.trim(0), weights=None, variance=None)
        super().__init__(outline, with_inverse_scale(source.standardization), source.theta, members.y)
        self.members, self.runs = members, []
        patches = nearby_first(places)
        most_places = members.store.piece_values // (len(members) * recipe.structure.size // reach)
        for block in recipe.blocks:
            runs: list[Parcel[Run]] = []
            for positions in runs_for_drawing(recipe, block, patches, most_places):
                (part,), used = localize([block.take(positions)], reach)
                runs.append(Parcel((positions, part, used), folder))
            self.runs.append(runs)

    def draw(self, element: int, window: Window, past: Tensor, innovations: Tensor) -> Tensor:
        table = torch.cat([past, innovations.new_zeros((len(innovations) + window.future_size, innovations.shape[1]))])
        frames = table.unflatten(0, (-1, reach_of(self.recipe)))
        for placement in window.placements:
            for run in self.runs[placement.block]:
                positions, block, places = run.open()
                known = placement.known[positions]
                if known.all():
                    continue
                own_rows = (placement.points[positions] - window.past_size).clip(0, len(innovations) - 1)
                shifts, index = placement.shifts // frames.shape[1] * len(places), torch.tensor(places)
                drawn = self._regressions(block, places).draw(
                    frames[:, index].flatten(end_dim=1), innovations[torch.from_numpy(own_rows)], shifts, known
                )
                frames[:, index] = drawn.unflatten(0, (len(frames), -1))
        return table[window.rows]

    def regressions(self, element: int = 0) -> list[Regressions]:
        raise RuntimeError("The regressions are never all at hand on a cluster.")

    def _regressions(self, block: Block, places: np.ndarray) -> Regressions:
        points = (np.arange(0, self.recipe.structure.size, reach_of(self.recipe))[:, None] + places).ravel()
        if self.theta is None:
            theta, table = None, torch.zeros((len(points), 0), dtype=torch.float64)
        else:
            theta, table = self.theta.as_tensor(), self.members.standardized(self.standardization, points)
        return Regressions(block.design, block.prior(theta, self.recipe.variant, table), table, block.rows)


def passing_map(field: TransportMap, members: StoredMembers, places: np.ndarray) -> TransportMap:
    """Return a map that draws as `field` does, and is small enough to hand to a worker."""
    autoregression = PassingAutoregression(field.triangular.autoregression, members, places)
    return TransportMap.from_autoregression(autoregression, None).with_marginal(field.marginal)


@dataclass(frozen=True, eq=False)
class SpreadDraws(Draws):
    """Draws that the workers write to Zarr. Other outputs are copied from a scratch store, chunk by chunk."""

    workers: Workers | None = None

    def write(self, path: str | os.PathLike) -> None:
        if not is_zarr_name(Path(path)):
            return super().write(path)
        assert self.workers is not None
        with atomic(path, self.skeleton().nbytes) as scratch:
            self.workers.check_reach(scratch.parent, "write to a folder that all the machines share")
            self._fill(scratch)
        return None

    def pieces(self, batches: list[range] | None = None) -> Iterator[Piece]:
        folder = Folder()
        variable = self._fill(folder.path / "draws.zarr")
        for index in np.ndindex(variable.cdata_shape):
            edges = zip(index, variable.chunks, variable.shape, strict=True)
            region = tuple(slice(at * step, min((at + 1) * step, size)) for at, step, size in edges)
            yield region, variable[region]

    def _fill(self, path: Path) -> Any:
        assert self.workers is not None
        plan = Draws(self.field, self.layout, self.grid, self.num_draws, self.seed, self.pasts)
        # A chunk holds one member, so no two tasks write to the same one.
        length = min(len(plan.batches()[0]), -(-self.num_draws // self.workers.num_threads))
        batches = [range(self.num_draws)[start : start + length] for start in range(0, self.num_draws, length)]
        with zarr_variable(path, self.skeleton()) as variable, progress_bar("drawing", len(batches)) as bar:
            for _ in self.workers.map(partial(_draw_batch, Parcel(plan, Folder()), variable), batches):
                bar.update()
            for leftover in path.rglob("*.partial"):  # of a worker that was lost while writing
                leftover.unlink()
        return variable


def _draw_batch(plan: Parcel[Draws], variable: Any, members: range) -> None:
    for region, values in plan.open().pieces([members]):
        variable[region] = values
