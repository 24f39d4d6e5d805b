"""The law of the stages on both engines, against a slow draw, a Jacobian and a dense Gaussian."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from pyro_stargp.autoregression.stages import compiled, density, stepwise
from pyro_stargp.autoregression.stages.program import Stretch, Values
from pyro_stargp.regression.simd.target import WIDTH
from tests.autoregression.programs import ATOMS, draw_slowly, random_program, random_series

EXACT = {"rtol": 1e-9, "atol": 1e-9}
both_draws = pytest.mark.parametrize("engine", [compiled, stepwise], ids=["simd", "torch"])
both_densities = pytest.mark.parametrize("engine", [compiled, density], ids=["simd", "torch"])


@pytest.fixture(params=ATOMS)
def program(request):
    return random_program(ATOMS[request.param])


def draw(engine, program, stretch, noise, state):
    return engine.draw(program, stretch, [z.clone() for z in noise], state)


def part(stretch, members=slice(None), steps=slice(None)):
    fixed = tuple(None if mask is None else mask[steps] for mask in stretch.fixed)
    return Stretch(stretch.given[members, steps], stretch.cycles[steps], stretch.opens[steps], fixed)


@both_draws
def test_draws_equal_a_slow_draw(program, engine):
    stretch, noise, state = random_series(program, WIDTH + 1)
    drawn, _ = draw(engine, program, stretch, noise, state)
    for member in (0, WIDTH):
        for (u, kinds), expected in zip(drawn, draw_slowly(program, stretch, noise, member), strict=True):
            np.testing.assert_allclose(u[member], expected[0], **EXACT)
            np.testing.assert_array_equal(0 if kinds is None else kinds[member], expected[1])


@pytest.mark.parametrize("spread", [1.0, 4.0])
def test_the_engines_agree_far_into_the_tails(program, spread):
    stretch, noise, state = random_series(program, 2 * WIDTH + 3)
    series = program, stretch, [spread * z for z in noise], state
    drawn, after = draw(compiled, *series)
    assert_close((drawn, after), draw(stepwise, *series), **EXACT)
    ours, theirs = (engine.evaluate(program, stretch, drawn, state, scores=True) for engine in (compiled, density))
    assert_close(ours, theirs, **EXACT)
    assert_close(ours.state, after, **EXACT)


def test_the_density_is_that_of_the_normals_over_the_jacobian(program):
    stretch, noise, state = random_series(program, 1, 3, fixed=False)
    drawn, _ = draw(stepwise, program, stretch, noise, state)
    z = torch.cat(noise, dim=-1)

    def flat_draw(z):
        return torch.cat(
            [u for u, _ in stepwise.draw(program, stretch, z.split(program.slots.sizes, -1), state)[0]], -1
        )

    jacobian = torch.autograd.functional.jacobian(flat_draw, z, vectorize=True).view(z.numel(), -1)
    assert not jacobian.triu(1).any()
    expected = stats.norm.logpdf(z).ravel() - jacobian.diag().abs().log().numpy()
    for engine in (compiled, density):
        result = engine.evaluate(program, stretch, drawn, state, scores=True)
        np.testing.assert_allclose(torch.cat(result.log_densities, dim=-1).ravel(), expected, **EXACT)
        assert_close(result.scores, noise, **EXACT)


@both_densities
def test_linear_stages_are_a_dense_gaussian(engine):
    program = random_program(ATOMS["plain"] * 2, linear=True)
    stretch, noise, state = random_series(program, 1, 3, fixed=False)
    z = torch.cat(noise, dim=-1)

    def slow(z):
        drawn = draw_slowly(program, stretch, z.split(program.slots.sizes, -1), 0)
        return np.hstack([u for u, _ in drawn]).ravel()

    mean = slow(0 * z)
    factor = np.column_stack([slow(unit.view_as(z)) - mean for unit in torch.eye(z.numel())])
    result = engine.evaluate(program, stretch, [Values(u, None) for u in noise], state, scores=False)
    expected = stats.multivariate_normal(mean, factor @ factor.T).logpdf(z.ravel())
    assert float(sum(terms.sum() for terms in result.log_densities)) == pytest.approx(expected, rel=1e-9)


def test_a_series_is_the_same_to_the_last_bit_in_any_lane_and_however_time_is_cut(program):
    stretch, noise, state = random_series(program, 2 * WIDTH + 1)
    together, _ = draw(compiled, program, stretch, noise, state)
    for member in range(len(state)):
        members, own = slice(member, member + 1), state[:1]
        for steps in (slice(0, 1), slice(1, 4), slice(4, 8)):
            alone, own = draw(compiled, program, part(stretch, members, steps), [z[members, steps] for z in noise], own)
            assert all(torch.equal(a.u, b.u[members, steps]) for a, b in zip(alone, together, strict=True))


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1e300])
def test_a_bad_series_leaves_the_other_lanes_alone(program, bad):
    stretch, noise, state = random_series(program, 2, fixed=False)
    drawn, _ = draw(compiled, program, stretch, noise, state)
    before = compiled.evaluate(program, stretch, drawn, state, scores=False).log_densities[0]
    drawn[0].u[0, 2] = abs(bad) if program.slots.atoms[0] else bad
    after = compiled.evaluate(program, stretch, drawn, state, scores=False).log_densities[0]
    assert torch.equal(after[1], before[1]) and not after[0].sum() > -1e100


def test_arrays_that_do_not_fit_are_refused_before_a_kernel_reads_them(program):
    stretch, noise, state = random_series(program, 2)
    with pytest.raises(ValueError, match="need an array of shape"):
        compiled.draw(program, stretch, [z[:, 1:] for z in noise], state)
    first, *others = program.stages
    damaged = replace(program, stages=(replace(first, inputs=first.inputs + program.slots.size), *others))
    with pytest.raises(ValueError, match="damaged"):
        compiled.draw(damaged, stretch, noise, state)
