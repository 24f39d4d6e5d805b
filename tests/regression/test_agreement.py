"""The vector engine against the torch engine, in values and in every gradient."""

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pyro_stargp.regression import FactorCache
from pyro_stargp.regression.simd import launch
from tests.regression.cases import assert_all_close, everything, random_case

SHAPES = st.fixed_dictionaries(
    {
        "size": st.integers(1, 30),
        "n": st.integers(0, 23),
        "m": st.integers(0, 9),
        "columns": st.integers(1, 12),
        "frames": st.integers(1, 4),
        "ranked": st.booleans(),
        "weights": st.booleans(),
        "nested": st.booleans(),
        "seed": st.integers(0, 1000),
    }
)


@settings(max_examples=60)
@given(SHAPES)
@example({"size": 1, "n": 1, "m": 1, "columns": 1})
@example({"size": 5, "n": 5, "m": 5, "columns": 5, "frames": 5})
@example({"n": 0, "frames": 3})
@example({"m": 0})
@example({"size": 9, "n": 83, "m": 22})
def test_engines_agree(shape):
    case = random_case(**shape)
    assert_all_close(everything(case, "simd"), everything(case, "torch"))


@given(SHAPES, st.floats(0, 1))
def test_engines_agree_on_partly_known_draws(shape, share):
    case = random_case(**shape)
    known = np.random.default_rng(0).random(case.innovations.shape[:2]) < share
    case.innovations[known] = torch.nan
    assert_all_close(everything(case, "simd", known=known), everything(case, "torch", known=known))


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("budget", [0, 100_000, 2**30])
def test_results_do_not_depend_on_threads_pieces_or_cache(monkeypatch, nested, budget):
    case = random_case(size=300, n=12, m=4, columns=13, frames=4, ranked=False, nested=nested)
    expected = everything(case, "simd")
    for name, value in {
        "SHORTEST_PIECE": 1,
        "SHORTEST_SHARED_TASK": 1,
        "LONGEST_PIECE": 9000,
        "BUFFER_BYTES": 1,
    }.items():
        monkeypatch.setattr(launch, name, value)
    results = []
    for threads in (1, 2, 5):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        results.append(everything(case, "simd", cache=FactorCache(budget)))
    assert_all_close(results[0], expected)
    for result in results[1:]:
        assert_all_close(result, results[0], tolerance=0)
