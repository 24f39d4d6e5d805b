"""Draws of a map that predicts from its training data: a worker passes through those, some regressions at a time."""

from dataclasses import dataclass, replace
from itertools import product
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..autoregression.autoregression import Autoregression
from ..autoregression.recipe import Block
from ..autoregression.transform import AutoregressiveTransform
from ..autoregression.window import Window
from ..distributions import TransportMap
from ..fitting.sample import compact
from ..regression import Design, Regressions
from .members import StoredMembers, with_inverse_scale
from .parcels import Parcel
from .partitions import localize, nearby_first, reach_of, runs_for_drawing
from .staging import piece_values
from .tables import Folder


@dataclass(frozen=True, eq=False)
class _Run:
    """Some regressions of a block, renumbered for a field of only the `places` that they use."""

    name: str
    positions: np.ndarray
    block: Block
    places: np.ndarray


class PassingAutoregression(Autoregression):
    """Draws what `source` would, holding neither the training data nor the conditioning sets of more than one run."""

    def __init__(self, source: Autoregression, members: StoredMembers, places: np.ndarray) -> None:
        recipe, reach = source.recipe, reach_of(source.recipe)
        outline = replace(recipe, structure=recipe.structure.trim(0), weights=None, variance=None)
        super().__init__(outline, with_inverse_scale(source.standardization), source.theta, members.y)
        self.members, self.folder = members, Folder()
        self.runs: list[list[Parcel[_Run]]] = [[] for _ in recipe.blocks]
        self.runs_ahead: list[bool] = []
        patches = nearby_first(places)
        most_places = piece_values(members.y.numel()) // (len(members) * recipe.structure.size // reach)
        for index, block in enumerate(recipe.blocks):
            runs, runs_ahead = runs_for_drawing(recipe, block, patches, most_places)
            self.runs_ahead.append(runs_ahead)
            for number, positions in enumerate(runs):
                (part,), used = localize([block.take(positions)], reach)
                self.runs[index].append(Parcel(_Run(f"{index}-{number}", positions, part, used), self.folder))

    def draw(self, element: int, window: Window, past: Tensor, innovations: Tensor) -> Tensor:
        table = torch.cat([past, innovations.new_zeros((len(innovations) + window.future_size, innovations.shape[1]))])
        reach = reach_of(self.recipe)
        for placement in window.placements:
            starts = placement.shifts // reach
            step = len(starts) if self.runs_ahead[placement.block] else 1
            for first, parcel in product(range(0, len(starts), step), self.runs[placement.block]):
                run, steps = parcel.open(), slice(first, first + step)
                known = placement.known[run.positions, steps]
                if known.all():
                    continue
                own_rows = (placement.points[run.positions, steps] - window.past_size).clip(0, len(innovations) - 1)
                # The block of frame k spans k + 1 frames.
                frames = table.unflatten(0, (-1, reach))[starts[first] : starts[steps][-1] + placement.block + 1]
                shifts, index = (starts[steps] - starts[first]) * len(run.places), torch.tensor(run.places)
                drawn = self._regressions(placement.block, run).draw(
                    frames[:, index].flatten(end_dim=1), innovations[torch.from_numpy(own_rows)], shifts, known
                )
                frames[:, index] = drawn.unflatten(0, (len(frames), -1))
        return table[window.rows]

    def regressions(self, element: int = 0) -> list[Regressions]:
        raise RuntimeError("The regressions are never all at hand on a cluster.")

    def _regressions(self, index: int, run: _Run) -> Regressions:
        table, theta = self._run_table(index, run), None if self.theta is None else self.theta.as_tensor()
        return Regressions(run.block.design, run.block.prior(theta, self.recipe.variant, table), table)

    def _run_table(self, index: int, run: _Run) -> Tensor:
        """The run's training rows. Shared ones are a small part of what must be read to find them, so they are kept."""
        points = (np.arange(index + 1)[:, None] * reach_of(self.recipe) + run.places).ravel()
        if self.theta is None:
            return torch.zeros((len(points), 0), dtype=torch.float64)
        if self.recipe.shared_rows is None:
            return self.members.standardized(self.standardization, points)
        if not self.folder.holds(run.name):
            every_point = Design(points, np.empty((len(points), 0), np.int32))
            _, table = compact(every_point, self.recipe.shared_rows[index], self.members, self.standardization)
            self.folder.save(run.name, self.recipe.centre(table).numpy())
        return torch.from_numpy(self.folder.load(run.name))


def passing_map(field: TransportMap, members: StoredMembers, places: np.ndarray) -> TransportMap:
    """Return a map that draws as `field` does, and is small enough to hand to a worker."""
    autoregression = PassingAutoregression(
        cast(AutoregressiveTransform, field.triangular).autoregression, members, places
    )
    return TransportMap.from_autoregression(autoregression, None).with_marginal(field.marginal)
