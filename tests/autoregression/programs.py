"""Random programs that use every part of a stage, and a slow draw from them that shares no code with the engines."""

import numpy as np
import torch
from scipy import special, stats
from scipy.interpolate import BSpline

from pyro_stargp.autoregression.stages import law, stage
from pyro_stargp.autoregression.stages.program import Program, Stretch
from pyro_stargp.autoregression.stages.slots import FIRST_GIVEN, MEMORIES, Slots, checkpoints, mean_before
from pyro_stargp.autoregression.stages.stage import ROOT, SOFT, SPREAD, Head, Pools, Process, Roughness, Stage
from pyro_stargp.margins import spline

GIVEN, LAGS, CYCLES, INPUTS = 2, 2, 2, 9
# Whether each variable has a lower and an upper atom.
ATOMS = {
    "plain": [(False, False)],
    "rain": [(True, False)],
    "several": [(False, True), (False, False), (True, True)],
}


def random_program(atoms, *, linear=False):
    rng = np.random.default_rng(0)
    slots = Slots(GIVEN, (7, 3, 5)[: len(atoms)], tuple(map(any, atoms)), LAGS)
    openings, stages = (
        tuple(random_stage(rng, slots, *pair, opens, linear) for pair in zip(slots.blocks, atoms, strict=True))
        for opens in (True, False)
    )
    return Program(slots, openings, stages, tuple(rng.normal(0, 0.2, len(atoms))))


def random_stage(rng, slots, block, atoms, opens, linear):
    sites, inputs, rough = block.num_sites, [], []
    for site, mean in enumerate(mean_before(sites)):
        earlier = np.array([*range(site), *[mean] * int(mean >= 0)], int)
        present = [*range(block.values), *(block.values + earlier), *(block.flags + earlier if any(atoms) else ())]
        past = present if opens else range(slots.width, (LAGS + 1) * slots.width)
        # A root is taken of the first input, so that is 1 or a flag.
        first = block.flags + site - 1 if any(atoms) and site else 1
        inputs.append([first, *rng.choice(present, INPUTS // 2), *rng.choice(past, INPUTS // 2)])
        rough.append([0, rng.choice([0, *(1 + earlier)]), 1 + block.size + rng.integers(block.size)])

    def head(features, varying, size):
        return Head(rng.normal(0, size, (sites, features)), rng.normal(0, size / 2, (sites, CYCLES, varying)))

    inputs, rough, curves = np.array(inputs), np.array(rough), np.tile(spline.GRID, (sites, 1))
    if linear:
        pools = Pools(np.zeros((0, INPUTS)), np.zeros(0, int), np.zeros(0))
        level = Roughness(rough[:, :1], np.ones((sites, 1)))
        return Stage(inputs, pools, head(1 + INPUTS, 3, 0.2), head(1, 1, 0.1), None, None, None, level, curves, None)
    weights = np.zeros((3, INPUTS))
    weights[0, 0], weights[1, 1:4], weights[2, 3:8] = 1.0, rng.normal(size=3), rng.dirichlet(np.ones(5))
    return Stage(
        inputs,
        Pools(weights, np.array([ROOT, SOFT, SPREAD]), rng.uniform(0.5, 1.5, 3)),
        head(4 + INPUTS, 6, 0.15),
        head(4, 1, 0.2),
        head(4 + INPUTS, 4 + INPUTS, 0.3) if atoms[0] else None,
        head(5, 0, 0.3) if atoms[1] else None,
        Process(rng.uniform(0.3, 1, 3), rng.normal(size=(sites, 4, 3)), rng.normal(0, 0.3, (sites, 4))),
        Roughness(rough, rng.dirichlet(np.ones(3), sites)),
        spline.through(curves + rng.uniform(-0.05, 0.05, (sites, 1)) * curves**2),
        None,
    )


def random_series(program, count, length=8, *, fixed=True):
    """A stretch that opens twice and has dictated values, its noise, and a state with no past."""
    rng, slots = np.random.default_rng(1), program.slots
    masks = tuple(rng.random((length, size)) < 0.1 if fixed else None for size in slots.sizes)
    given, cycles = torch.from_numpy(rng.normal(size=(count, length, GIVEN))), rng.uniform(-1, 1, (length, CYCLES))
    noise = [torch.from_numpy(rng.normal(size=(count, length, size))) for size in slots.sizes]
    stretch = Stretch(given, cycles, np.isin(np.arange(length), [0, 5]), masks)
    return stretch, noise, torch.zeros(count, slots.size, dtype=torch.float64)


def draw_slowly(program, stretch, noise, member):
    """Each variable's u and kinds (T, sites), one value at a time."""
    slots, history, last_sizes = program.slots, [], {}
    drawn = [np.zeros((2, *z.shape[1:])) for z in noise]
    for time, opens in enumerate(stretch.opens):
        now = np.zeros(slots.width)
        now[1], now[FIRST_GIVEN : FIRST_GIVEN + GIVEN] = 1, stretch.given[member, time]
        for number, block in enumerate(slots.blocks):
            own, sizes = (program.openings if opens else program.stages)[number], np.ones(block.size)
            before = np.ones(block.size) if opens else last_sizes[number]
            for site in range(block.num_sites):
                x = np.concatenate([now, *history])[own.inputs[site]]
                rough = own.roughness.weights[site] @ np.concatenate([[1], sizes, before])[own.roughness.slots[site]]
                u, kind, size = _value(
                    own, site, x, stretch.cycles[time], rough, float(noise[number][member, time, site])
                )
                if stretch.fixed[number] is not None and stretch.fixed[number][time, site]:
                    u, kind, size = 0.0, -1 * (block.flags >= 0), 1.0
                drawn[number][:, time, site] = u, kind
                _store(sizes, site, size, block.num_sites)
                if block.flags >= 0:
                    _store(now[block.flags :], site, kind + 1, block.num_sites)
                    u = [0.0, np.clip(1 + law.SLOPE * u, 0, law.HIGHEST), law.HIGHEST][kind + 1]
                _store(now[block.values :], site, u, block.num_sites)
            running = slice(block.running, block.running + len(MEMORIES))
            old, area = 0 if opens else history[0][running], now[block.values :][: block.num_sites].mean()
            now[running] = old + (area - program.centres[number] - old) / np.array(MEMORIES)
            last_sizes[number] = np.ones(block.size) if opens else sizes
        history = [now] * LAGS if opens else [now, *history[:-1]]
    return drawn


def _store(channel, site, value, num_sites):
    channel[site] = value
    channel[num_sites + np.flatnonzero(checkpoints(num_sites) == site + 1)] = channel[: site + 1].mean()


def _value(own, site, x, cycles, rough, z):
    """u or the depth, the kind, and the error's size."""
    features = np.array([1, *(_pool(*parts, x) for parts in zip(*vars(own.pools).values(), strict=True)), *x])

    def head(part):
        weights, cyclic = part.weights[site], cycles @ part.cyclic[site]
        return weights @ features[: len(weights)] + cyclic @ features[: len(cyclic)]

    lower = 0 if own.lower is None else special.expit(head(own.lower))
    upper = 0 if own.upper is None else (1 - lower) * special.expit(head(own.upper))
    chance = stats.norm.cdf(z)
    if chance < lower:
        return np.log(lower / chance), -1, 1.0
    if 1 - chance < upper:
        return np.log(upper / (1 - chance)), 1, 1.0

    mean = head(own.mean)
    if (process := own.process) is not None:
        r = np.linalg.norm(process.relevance * x[: len(process.relevance)] - process.centres[site], axis=1)
        mean += process.amplitudes[site] @ ((1 + r) * np.exp(-r))
    knots = spline.GRID[0] + spline.SPACING * (np.arange(len(spline.GRID) + 3) - 1.5)
    error = rough**2 * BSpline(knots, own.errors[site], 2)(stats.norm.ppf((chance - lower) / (1 - lower - upper)))
    size = (1 / (error**2 + law.SIZE_FLOOR) + law.LARGEST_ERROR**-2) ** -0.25
    return mean + np.exp(min(head(own.log_scale), stage.LARGEST_LOG_SCALE)) * error, 0, size


def _pool(weights, kind, gain, x):
    mean = weights @ x
    if kind == ROOT:
        return np.sqrt(gain * mean + stage.ROOT_FLOOR)
    summary = gain * (np.sqrt(weights @ (x - mean) ** 2 + stage.ROOT_FLOOR) if kind == SPREAD else mean)
    return summary / np.hypot(1, summary / stage.SOFT_LIMIT)
