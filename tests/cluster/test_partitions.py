"""The runs in which a worker passes through a map's regressions."""

import numpy as np
import pytest

import pyro_stargp as sg
from pyro_stargp.autoregression.recipe import Recipe
from pyro_stargp.cluster.partitions import nearby_first, reach_of, runs_for_drawing
from pyro_stargp.geometry.stencils import match_resolution
from pyro_stargp.regression import Rows


@pytest.mark.parametrize("kind", ["maximin", "time", "resolution", "upstream"])
def test_runs_are_small_and_read_only_what_is_drawn(kind):
    places = np.random.default_rng(0).uniform(0, 30, size=(900, 2))
    ordering = "maximin" if kind == "maximin" else "time"
    structure = sg.build_structure(places, np.arange(4.0)[:, None], ordering=ordering, num_neighbors=12)
    recipe, shifts = Recipe(structure), np.zeros(1, int)
    drawn = np.append(np.zeros(structure.size, bool), True)  # an absent input reads the last entry
    if kind in ("resolution", "upstream"):
        recipe = Recipe(match_resolution(structure, 1, upstream=kind == "upstream"), shared_rows=(Rows([], []),) * 2)
        shifts, drawn[:900] = 900 * np.arange(3), True
    block = recipe.blocks[-1]
    runs, runs_ahead = runs_for_drawing(recipe, block, nearby_first(places), 200)
    assert runs_ahead == (kind != "upstream")

    designs = [block.design.take(run) for run in runs]
    steps = [(design, shift) for design in designs for shift in shifts]
    for design, shift in steps if runs_ahead else sorted(steps, key=lambda step: step[1]):
        for target, inputs in zip(design.targets, design.inputs, strict=True):
            assert drawn[np.where(inputs >= 0, inputs + shift, -1)].all()
            drawn[target + shift] = True
    assert drawn.all()

    def sizes(runs):
        return [len(np.unique(block.design.inputs[run] % reach_of(recipe))) for run in runs]

    assert max(sizes(runs)) <= 201
    assert sum(sizes(runs)) < 0.6 * sum(sizes(np.array_split(np.arange(len(block.design)), len(runs))))
