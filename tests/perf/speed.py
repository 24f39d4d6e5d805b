"""Speed beside the authors' packages, the torch engine and a matrix multiply: python -m tests.perf.speed

Every figure is a ratio within this run, with compilation reported apart. batram and veccs take part when they can be
imported. The fit beside batram and the exact scales take several minutes each; `--only` picks parts.
"""

import argparse
import time
from importlib.util import find_spec

import numpy as np
import torch
from scipy import ndimage

import pyro_stargp as sg
from pyro_stargp.autoregression.priors import Variant, evidence_normalizer
from pyro_stargp.autoregression.recipe import design_of
from pyro_stargp.regression import Prior, Regressions
from tests.perf import geometry
from tests.perf.engine import M, race, show, show_share_of_peak

# With this q the authors' package also keeps 22 neighbours.
THETA = {"d1": -1.0, "d2": 0.0, "sigma1": -1.5, "sigma2": 0.0, "q": -0.9, "gamma": 0.0}
SLOW_POINTS = 1024
BATCH, EPOCHS = 128, 20


def generate(num_members, shape):
    """A skewed space-time field, standardised in float64, and its maximin structure."""
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((num_members, *shape))
    smooth = ndimage.gaussian_filter(noise, (0, 0.8, 2, 2), mode="wrap")
    y = np.exp(0.5 * smooth / smooth.std()) + 0.1 * rng.standard_normal(noise.shape)
    places = np.stack(np.meshgrid(*map(np.arange, shape[1:]), indexing="ij"), axis=-1)
    structure = sg.build_structure(places, np.arange(shape[0])[:, None, None], scales=sg.Scales(2.0, 0.8))
    return structure, torch.from_numpy((y - y.mean(axis=0)) / y.std(axis=0, ddof=1))


def first_points(structure, y, count):
    """The map of the first points in the order, for the slow sides, whose cost is the same for every point."""
    part = sg.Structure(np.arange(count), structure.neighbors[:count], structure.spacing[:count])
    return part, y.flatten(1)[:, structure.order[:count].copy()]


def our_work(structure, y, backend):
    """Likelihood and gradient, score, and draw. Each call makes its distribution anew, so factoring is included."""
    training, held_out, size = y[10:], y[:10], len(structure.order)

    def likelihood():
        theta = sg.Hyperparameters(**THETA).as_tensor().requires_grad_()
        joint = sg.IntegratedTransportMap(
            structure, sg.Hyperparameters.from_tensor(theta), len(training), backend=backend
        )
        joint.log_prob(training).backward()

    def field():
        return sg.TransportMap(structure, sg.Hyperparameters(**THETA), training, backend=backend)

    return [(work, size) for work in (likelihood, lambda: field().log_prob(held_out), lambda: field().sample((10,)))]


def peer_model(structure, y, count, start=None):
    """batram's model of the first points, in its own float32."""
    from batram.legmods import Data, SimpleTM

    order = structure.order[:count].copy()
    places, neighbors = torch.tensor(structure.points(order)).float(), torch.tensor(structure.neighbors[:count]).long()
    return SimpleTM(Data.new(places, y.flatten(1)[:, order].float(), neighbors), start)


def peer_work(structure, y):
    model = peer_model(structure, y[10:], SLOW_POINTS, torch.tensor([-1.0, 1.0, THETA["q"], -0.75, 0.5, 0.0]))
    held_out = first_points(structure, y[:10], SLOW_POINTS)[1].float()

    def likelihood():
        for batch in torch.arange(SLOW_POINTS).split(BATCH):
            model(batch).backward()

    works = (likelihood, lambda: model.score(held_out), lambda: model.cond_sample(num_samples=10))
    return [(work, SLOW_POINTS) for work in works]


def per_point():
    start = time.perf_counter()
    structure, y = generate(12, (3, 6, 6))
    for work, _ in our_work(structure, y, "simd"):
        work()
    show("compiling or loading the kernels", time.perf_counter() - start, "s")

    names = ("likelihood and gradient", "score 10 fields", "draw 10 fields")
    for n in (80, 48, 20, 10):
        structure, y = generate(n + 10, (10, 37, 74))
        structure = structure.trim(M)
        sides = [our_work(structure, y, "simd"), our_work(*first_points(structure, y, SLOW_POINTS), "torch")]
        sides += [peer_work(structure, y)] if find_spec("batram") else []
        for name, target, works in zip(names, (40, 80, 80), zip(*sides, strict=True), strict=True):
            ours, plain, *peer = race(*works, rounds=5)
            show(f"n = {n}, {name}, per point", ours, "µs")
            show("  torch engine / ours", plain / ours, "×")
            for theirs in peer:
                show(f"  batram ({theirs:.0f} µs) / ours", theirs / ours, "×", f"at least {target}" * (n == 80))
            if name == names[0]:
                show_share_of_peak(n, ours)


def log_likelihood(structure, y, log_noise, log_nonlinear, q, gamma):
    """The integrated likelihood for any power laws: batram's exponents, unlike ours, may be negative."""
    size, n = len(structure.order), len(y)
    noise, later = torch.tensor(log_noise).exp(), torch.arange(size) > 0
    constants = (0.0, np.exp(q) / 2, np.exp(gamma), Variant().posterior_shape(n))
    prior = Prior(
        later / noise,
        later * torch.tensor(log_nonlinear).exp() / noise,
        *(torch.full((size,), value, dtype=torch.float64) for value in constants),
        (Variant().prior_shape - 1) * noise,
    )
    terms = Regressions(design_of(structure), prior, y.flatten(1).T.contiguous()).evidence()
    return float((terms + evidence_normalizer(prior, Variant(), n)).sum())


def peer_fit(structure, y):
    """batram's default recipe, without the full-batch loss that its own loop starts with and cannot hold in memory."""
    from batram.base_functions import compute_scale

    torch.manual_seed(0)
    model, start = peer_model(structure, y, len(structure.order)), time.perf_counter()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS)
    for _ in range(EPOCHS):
        for batch in torch.randperm(len(structure.order)).split(BATCH)[:-1]:
            optimizer.zero_grad()
            model(batch).backward()
            optimizer.step()
        schedule.step()
    seconds, kernel = time.perf_counter() - start, model.kernel
    log_spacing = compute_scale(model.data.locs, model.data.conditioning_sets).double().log().numpy()
    (d1, d2), (sigma1, sigma2) = model.nugget.nugget_params.tolist(), kernel.sigma_params.tolist()
    laws = d1 + d2 * log_spacing, 2 * (sigma1 + sigma2 * log_spacing)
    trimmed = structure.trim(int(kernel._determine_m(structure.num_neighbors)))
    return seconds, log_likelihood(trimmed, y, *laws, kernel.theta_q.item(), kernel.lengthscale.item())


def fit():
    structure, y = generate(80, (30, 37, 74))

    def timed_fit():
        start = time.perf_counter()
        return sg.fit(structure, y, "paper"), time.perf_counter() - start

    timed_fit()
    field, before = timed_fit()
    ours = sg.IntegratedTransportMap(field.structure, field.theta, len(y)).log_prob(y).item()
    show(f"fit θ at N = {structure.size:,}, m = {field.structure.num_neighbors}", before, "s")
    if find_spec("batram"):
        seconds, theirs = peer_fit(structure, y)
        show(
            f"  {EPOCHS} epochs of batram ({seconds:.0f} s) / ours",
            2 * seconds / (before + timed_fit()[1]),
            "×",
            "at least 100",
        )
        show("  our log likelihood minus batram's", ours - theirs, "nats", " at least 0")


def ordering():
    geometry.compilation()
    sg.build_structure(*geometry.globe(8, 5))
    geometry.beside_peer(time.perf_counter)


def scales():
    geometry.scales(time.perf_counter, None)


def main():
    parts = {part.__name__: part for part in (per_point, ordering, fit, scales)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--threads", type=int, default=2, help="1 counts CPU time, for a busy machine")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    for name in options.only:
        parts[name]()


if __name__ == "__main__":
    main()
