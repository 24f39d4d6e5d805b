"""Speed and memory of the vector engine: python -m tests.perf.engine [--yardstick PATH] [--memory]

The sides of each ratio run in turn, and the best time of each counts. On a busy machine use `--threads 1`, which
counts CPU time.
"""

import argparse
import resource
import runpy
import sys
import time
from dataclasses import replace

import numpy as np
import torch

from pyro_stargp._threads import run_in_pieces
from pyro_stargp.autoregression.recipe import design_of
from pyro_stargp.geometry import build_structure
from pyro_stargp.geometry.stencils import match_resolution
from pyro_stargp.regression import Design, FactorCache, Prior
from pyro_stargp.regression.simd.target import TILE, WIDTH
from tests.regression.cases import Case, random_case

M = 22
TORCH_POINTS = 400


def clock():
    return time.process_time() if torch.get_num_threads() == 1 else time.perf_counter()


def race(*sides, rounds=5):
    """The best microseconds per item of each side, a pair of a function and its number of items."""
    best = [np.inf] * len(sides)
    for _ in range(rounds):
        for i, (function, items) in enumerate(sides):
            start = clock()
            function()
            best[i] = min(best[i], (clock() - start) / items * 1e6)
    return best


def show(label, value, unit, target=""):
    print(f"{label:<68}{value:>10.2f} {unit:<4}{target}", flush=True)


def grid(width, height, frames, m):
    places = np.stack(np.meshgrid(np.arange(width), np.arange(height), indexing="ij"), -1).reshape(-1, 2)
    return build_structure(places, 1.5 * np.arange(frames)[:, None], ordering="time", num_neighbors=m)


def case_on(design, n, columns):
    size, points = len(design), design.span[1] + 1
    prior = Prior(*(torch.tensor(x).double().expand(size) for x in (3.0, 0.7, 0.0, 0.2, 1.0, 2 + n / 2, 0.3)))
    table, values, innovations = (
        torch.randn(shape, dtype=torch.float64) for shape in [(points, n), (points, columns), (size, 1, columns)]
    )
    return Case(design, prior, table, values, innovations, np.array([0]))


def likelihood(case, backend="simd"):
    tracked = replace(case, prior=Prior(*(tensor.detach().requires_grad_() for tensor in case.prior[:-1])))
    return lambda: tracked.regressions(backend).evidence().sum().backward(), len(case.design)


def score(case, backend="simd", cache=None):
    def run():
        loc, scale = case.regressions(backend, cache).predict(case.values)
        if loc.requires_grad:
            (loc + scale).sum().backward()

    return run, len(case.design)


def draw(case, backend="simd", cache=None):
    def run():
        drawn = case.regressions(backend, cache).draw(case.values, case.innovations, case.shifts)
        if drawn.requires_grad:
            drawn.sum().backward()

    return run, len(case.design) * len(case.shifts)


def show_share_of_peak(n, microseconds, size=2048):
    """Compare the likelihood's multiply-adds with those of a large matrix multiply, in the faster of two libraries."""
    a = torch.randn(size, size, dtype=torch.float64)
    peak = min(race((lambda: a @ a, size**3), (lambda: a.numpy() @ a.numpy(), size**3), rounds=3))
    share = (n**3 / 2 + n * n * M) * peak / microseconds
    show(f"  multiply-adds (n³/2 + n²m), of the peak's {1e-3 / peak:.0f} G/s", 100 * share, "%")


def yardstick(run, case):
    """The same work for a script with `run(Yt, nn, q, E, S, gamma, lo, hi, out, grad)`, which needs table order."""
    size = len(case.design) // 32 * 32
    inputs = case.design.inputs[np.argsort(case.design.targets)].astype(np.int64)
    data = case.table.numpy(), inputs, np.exp(-0.2 * np.arange(1, M + 1)), np.full(size, 0.3), np.full(size, 0.2), 1.0
    out, piece = np.zeros((size, 5)), -(-size // (16 * torch.get_num_threads())) * 16
    return lambda: run_in_pieces(lambda lo, hi: run(*data, lo, hi, out, True), size, piece), size


def compare_engines(design, yardstick_run):
    for n in (10, 20, 48, 80):
        case, small = case_on(design, n, 10), case_on(design.take(slice(TORCH_POINTS)), n, 10)
        ours, plain = race(likelihood(case), likelihood(small, "torch"))
        show(f"n = {n}: likelihood and gradient, per point", ours, "µs")
        show("  torch engine / vector engine", plain / ours, "×")
        show_share_of_peak(n, ours)
        if yardstick_run and n % 4 == 0:
            ours, theirs = race(likelihood(case), yardstick(yardstick_run, case))
            show("  vector engine / yardstick", ours / theirs, "×", "at most 1.25" if n == 80 else "")
        for work in (score, draw):
            ours, plain = race(work(case), work(small, "torch"), rounds=3)
            show(f"  {work.__name__} 10 fields, factoring included, per point", ours, "µs")
            show("    torch engine / vector engine", plain / ours, "×")


def cached_gradients(design):
    case, cache = case_on(design, 80, 1), FactorCache(2**32)
    case.values.requires_grad_(), case.innovations.requires_grad_()
    passed, scored, drawn = race(likelihood(case), score(case, cache=cache), draw(case, cache=cache), rounds=7)
    show("n = 80, cached: score and gradient / likelihood and gradient", scored / passed, "×", "below 1")
    show("n = 80, cached: draw and gradient / score and gradient", drawn / scored, "×", "at most 3")


def long_series(places=(28, 30), lags=2, shifts=200):
    size = places[0] * places[1]
    design = design_of(match_resolution(grid(*places, lags + 1, 30), lags)).take(slice(-size, None))
    for columns in (1, 20):
        case = case_on(design, 160, columns)
        case.values = torch.zeros((lags + shifts) * size, columns, dtype=torch.float64)
        case.innovations = torch.randn(size, shifts, columns, dtype=torch.float64)
        case.shifts = size * np.arange(shifts)
        (time_taken,) = race(draw(case, cache=FactorCache(2**30)), rounds=2)
        show(f"n = 160, m = 30, {size} places, {shifts} shifts: draw {columns}, per point", time_taken, "µs")


def tiny_calls():
    case, cache = case_on(random_case(size=50, m=8).design, 10, 1), FactorCache(2**20)
    case.values.requires_grad_(), case.innovations.requires_grad_()
    sides = {"likelihood": likelihood(case), "score": score(case, cache=cache), "draw": draw(case, cache=cache)}
    for name, each in zip(sides, race(*sides.values(), rounds=200), strict=True):
        show(f"50 points, n = 10: {name} and gradient, per call", 50 * each, "µs")


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def memory(size=1_658_880):
    inputs = np.arange(size, dtype=np.int32)[:, None] - 97 * np.arange(1, M + 1, dtype=np.int32)
    case = case_on(Design(np.arange(size), np.maximum(inputs, -1, out=inputs)), 80, 1)
    before = peak_bytes()
    for work in (draw, score, likelihood):
        work(case)[0]()
        label = f"{size:,} points, n = 80: peak beyond the data, after {work.__name__}"
        show(label, (peak_bytes() - before) / 1e9, "GB", "below 0.5")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--yardstick", metavar="PATH", help="a script whose `run` kernel is timed beside ours")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--memory", action="store_true", help="measure memory at 1.66 million points, not speed")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    torch.manual_seed(0)
    print(f"{WIDTH} lanes, {TILE} × {TILE} tiles, {options.threads} threads, m = {M}, float64")

    start, tiny = time.process_time(), case_on(random_case().design, 5, 1)
    for work in (likelihood, score, draw):
        work(tiny)[0]()
    show("compiling or loading the kernels to fit, score and draw (CPU)", time.process_time() - start, "s")
    if options.memory:
        return memory()
    design = design_of(grid(74, 37, 6, M))
    compare_engines(design, options.yardstick and runpy.run_path(options.yardstick)["run"])
    cached_gradients(design.take(slice(8000)))
    long_series()
    return tiny_calls()


if __name__ == "__main__":
    main()
