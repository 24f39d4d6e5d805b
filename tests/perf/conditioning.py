"""Conditioning and latent fields: stations, rain, a million unknowns, NUTS, and counts with no replicates.

python -m tests.perf.conditioning [--data DIR] [--release DIR] [--only million counts stations rain nuts]

`--release` is a checkout of the first release, which then conditions on the same places: 100 s for each of `--members`.
`nuts` takes up to 20,000 gradients, which is several minutes.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.infer.mcmc.util import initialize_model
from pyro.infer.reparam import TransformReparam
from pyro.ops.integrator import potential_grad
from pyro.ops.stats import split_gelman_rubin
from scipy import sparse

import pyro_stargp as sg
from tests.perf.common import load_task, peak_gigabytes, show

NOISE = 0.3


def racmo(folder, rows=slice(None), columns=slice(None), name="racmo_tas", **options):
    """A map of five days, and the held-out members."""
    training, held_out = load_task(folder, name)
    y, truth = (data.values[..., rows, columns].astype(float) for data in (training, held_out))
    lon, lat = (training[name].values[rows, columns].ravel() for name in ("lon", "lat"))
    y, truth = (values.reshape(*values.shape[:2], -1) for values in (y, truth))
    sites, days = sg.sphere_coordinates(lon, lat), np.arange(y.shape[1])[:, None]
    structure = sg.build_structure(sites, days, scales=sg.estimate_scales(sites, days, y), ordering="time")
    return sg.fit(structure, y, **options).extend(5), truth[:, :5]


def condition_members(folder, count, **options):
    """The mean squared error, the coverage and the processor seconds of each member, from 5% of the places."""
    (field, members), rng, results = racmo(folder, **options), np.random.default_rng(0), []
    for truth in members[:count]:
        hidden = np.ones(truth.shape, dtype=bool)
        hidden[:, rng.choice(truth.shape[1], truth.shape[1] // 20, replace=False)] = False
        observations = np.where(hidden, np.nan, truth + NOISE * rng.normal(size=truth.shape))
        start = time.process_time()
        draws = sg.condition(field, observations, noise=NOISE).numpy()[:, hidden]
        elapsed = time.process_time() - start
        # Of the sample quantiles, Weibull's give an interval that holds a further draw with the stated probability.
        low, high = np.quantile(draws, [0.05, 0.95], axis=0, method="weibull")
        covered = (low < truth[hidden]) & (truth[hidden] < high)
        results.append((np.mean((draws.mean(axis=0) - truth[hidden]) ** 2), covered.mean(), elapsed))
    return results


def stations(arguments):
    print(f"racmo_tas, 100 draws of five days; 5% of the places seen with noise {NOISE}")
    errors, coverage, seconds = np.transpose(condition_members(arguments.data, None))
    baseline = np.sqrt(np.mean(condition_members(arguments.data, None, method="gaussian"), axis=0)[0])
    error = np.sqrt(errors.mean())
    show("processor seconds", f"{np.median(seconds):.2f}")
    show("error elsewhere", f"{error:.3f}", f"below gaussian, {baseline:.3f}", error < baseline)
    show("90% intervals cover", f"{coverage.mean():.1%}", "85 to 95%", 0.85 <= coverage.mean() <= 0.95)
    if arguments.release:
        command = [
            sys.executable,
            "-Pm",
            "tests.perf.conditioning",
            "--data",
            arguments.data.resolve(),
            "--members",
            str(arguments.members),
        ]
        with tempfile.TemporaryDirectory() as folder:  # The release's package, beside these benchmarks.
            Path(folder, "pyro_stargp").symlink_to(arguments.release.resolve() / "pyro_stargp")
            Path(folder, "tests").symlink_to(Path(__file__).resolve().parents[1])
            environment = os.environ | {"PYTHONPATH": folder}
            output = subprocess.run([*command, "--raw"], env=environment, stdout=subprocess.PIPE, check=True).stdout
        old_errors, _, old_seconds = np.transpose(json.loads(output))
        ratio = np.median(old_seconds) / np.median(seconds)
        error, old = (np.sqrt(values[: len(old_errors)].mean()) for values in (errors, old_errors))
        show("times as fast as the release", f"{ratio:.0f}", "30 or more", ratio >= 30)
        show(f"error on its {len(old_errors)} members", f"{error:.3f}", f"at most its {old:.3f}", error <= old)


def rain(arguments):
    (field, members), rng, results = racmo(arguments.data, name="racmo_pr"), np.random.default_rng(0), []
    for truth in members:
        hidden = np.ones(truth.shape, dtype=bool)
        hidden[:, rng.choice(truth.shape[1], truth.shape[1] // 20, replace=False)] = False
        start = time.process_time()
        draws = sg.condition(field, np.where(hidden, np.nan, truth), num_draws=39).numpy()[:, hidden]
        elapsed, truth = time.process_time() - start, field.latent.triangular.snap(torch.tensor(truth)).numpy()[hidden]
        ranks = (draws < truth).sum(axis=0) + rng.random(len(truth)) * ((draws == truth).sum(axis=0) + 1)
        amounts = draws.mean(), truth.mean(), (draws == 0).mean(), (truth == 0).mean()
        results.append((elapsed, np.mean(np.abs(ranks - 20) < 18), *amounts))
    elapsed, coverage, drawn, true, drawn_dry, true_dry = np.mean(results, axis=0)
    print("racmo_pr, 39 draws of five days; 5% of the places seen exactly")
    show("processor seconds", f"{elapsed:.2f}")
    show("90% intervals cover", f"{coverage:.1%}", "85 to 95%", 0.85 <= coverage <= 0.95)
    show("mean rain elsewhere", f"{drawn:.2f}", f"{true:.2f} within 10%", abs(drawn / true - 1) < 0.1)
    show("dry share elsewhere", f"{drawn_dry:.1%}", f"{true_dry:.1%} within 5 points", abs(drawn_dry - true_dry) < 0.05)


def bilinear(positions, shape, times):
    """The operator of stations at fractional (row, column) positions of a grid, at each time."""
    corner, share = np.divmod(positions, 1)
    offsets = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    weights = np.where(offsets, share[:, None], 1 - share[:, None]).prod(axis=-1)
    cells = np.ravel_multi_index(np.moveaxis(corner.astype(int)[:, None] + offsets, -1, 0), shape)
    entries = weights.ravel(), cells.ravel(), 4 * np.arange(len(positions) + 1)
    return sparse.kron(sparse.eye_array(times), sparse.csr_array(entries, (len(positions), np.prod(shape))), "csr")


def million(_):
    sites = np.stack(np.meshgrid(np.arange(100.0), np.arange(100.0), indexing="ij"), axis=-1).reshape(-1, 2)
    structure = sg.build_structure(sites, np.arange(100.0)[:, None], scales=sg.Scales(15, 3), ordering="time")
    field, rng = sg.MaternMap(structure, space=15.0, time=3.0, nugget=0.01), np.random.default_rng(0)
    truth, operator = field.sample().numpy().ravel(), bilinear(rng.uniform(0, 99, (200, 2)), (100, 100), 100)
    seen = operator @ truth + NOISE * rng.normal(size=operator.shape[0])
    start = time.process_time()
    draws = sg.condition(field, seen, operator=operator, noise=NOISE, num_draws=8).numpy().reshape(8, -1)
    print("8 draws of 1,000,000 values, given 200 stations between the cells on 100 days")
    show("processor seconds", f"{time.process_time() - start:.0f}")
    peak = peak_gigabytes()
    show("peak memory", f"{peak:.2f} GB", "4 GB", peak <= 4)
    ratio = np.sqrt(draws.var(axis=0, ddof=1).mean() * (1 + 1 / 8) / np.mean((draws.mean(axis=0) - truth) ** 2))
    show("spread over error", f"{ratio:.3f}", "0.95 to 1.05", 0.95 < ratio < 1.05)


def nuts(arguments):
    (field, members), rng = racmo(arguments.data, slice(0, 28, 2), slice(0, 30, 2)), np.random.default_rng(0)
    operator = torch.tensor(bilinear(rng.uniform(0, (13, 14), (15, 2)), (14, 15), 5).toarray())
    seen = operator @ torch.tensor(members[0]).flatten() + NOISE * torch.randn(75)

    def model():
        pyro.sample("seen", dist.Normal(operator @ pyro.sample("x", field).flatten(), NOISE).to_event(1), obs=seen)

    point, potential, *_ = initialize_model(model)
    for repeats in (5, 200):
        start = time.process_time()
        for _ in range(repeats):
            potential_grad(potential, point)
    gradient, start = (time.process_time() - start) / repeats, time.process_time()

    whitened = pyro.poutine.reparam(model, {"x": sg.ConditionReparam(field, seen, operator=operator, noise=NOISE)})
    chains = []
    for _ in range(2):
        mcmc = MCMC(NUTS(whitened, adapt_mass_matrix=False, max_tree_depth=6), 150, 20, disable_progbar=True)
        mcmc.run()
        chains.append(mcmc.get_samples()["x_white"])
    cost = (time.process_time() - start) / gradient
    fields = torch.stack([Predictive(whitened, {"x_white": white}, return_sites=["x"])()["x"] for white in chains])
    r_hat = split_gelman_rubin(fields)
    print(f"NUTS on {field.event_shape.numel():,} latent values and 15 stations between the cells, two chains of 150")
    show("r-hat: median, largest", f"{r_hat.median():.3f}, {r_hat.max():.3f}", "below 1.05", r_hat.max() < 1.05)
    show("values whose r-hat is below 1.05", f"{(r_hat < 1.05).double().mean():.1%}")
    show("time, in plain gradients", f"{cost:,.0f} of {1e3 * gradient:.1f} ms", "20,000", cost <= 20_000)


def counts(_):
    sites = torch.rand(400, 2, dtype=torch.float64)
    structure = sg.build_structure(sites, num_neighbors=15)
    # Both processes have the same order, so that the two guides are of one family.
    order = torch.tensor(structure.order)
    distances, zero = torch.cdist(sites[order], sites[order]), sites.new_zeros(())

    def dense(length):
        x = 3**0.5 * distances / length
        root = torch.linalg.cholesky((1 + x) * torch.exp(-x) + 1e-4 * torch.eye(400))
        return (root @ pyro.sample("z", dist.Normal(zero, 1).expand([400]).to_event(1)))[order.argsort()]

    def vecchia(length):
        with pyro.poutine.reparam(config={"x": TransformReparam()}):
            return pyro.sample("x", sg.MaternMap(structure, space=length, nugget=1e-4))

    truth = dense(0.2)
    seen = torch.poisson((1 + truth).exp())

    def model(process):
        x = pyro.deterministic("field", process(pyro.sample("range", dist.LogNormal(zero - 1, 1))))
        pyro.sample("counts", dist.Poisson((1 + x).exp()).to_event(1), obs=seen)

    errors = {}
    print("Poisson counts at 400 places, with an unknown range of 0.2")
    for process in (dense, vecchia):
        pyro.clear_param_store()
        guide = AutoNormal(model)
        svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.08, "lrd": 0.997}), Trace_ELBO())
        for _ in range(1000):
            svi.step(process)
        draws = Predictive(model, guide=guide, num_samples=200, return_sites=["field", "range"])(process)
        errors[process] = (draws["field"].mean(dim=0) - truth).square().mean().sqrt()
        show(f"{process.__name__}: error, range", f"{errors[process]:.3f}, {draws['range'].mean():.2f}")
    ratio = errors[vecchia] / errors[dense]
    show("ratio of the errors", f"{ratio:.3f}", "at most 1.1", ratio <= 1.1)


def main():
    parts = {part.__name__: part for part in (million, counts, stations, rain, nuts)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="the folder that holds `tasks`; stations, rain and nuts need it")
    parser.add_argument("--release", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts)
    parser.add_argument("--members", type=int, default=1, help="how many the release conditions on")
    parser.add_argument("--raw", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    if arguments.raw:
        print(json.dumps(condition_members(arguments.data, arguments.members)))
        return
    names = arguments.only or list(parts)[: None if arguments.data else 2]
    if not arguments.data and {"stations", "rain", "nuts"} & set(names):
        parser.error("stations, rain and nuts need --data")
    for name in names:
        torch.manual_seed(0)
        parts[name](arguments)


if __name__ == "__main__":
    main()
