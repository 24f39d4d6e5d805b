"""The map inside Pyro: costs, and recovery of θ.

python -m tests.perf.pyro_use [--only costs series recovery]
"""

import argparse
from unittest import mock

import arviz as az
import numpy as np
import pyro
import torch
from pyro.infer import MCMC, NUTS

import pyro_stargp as sg
from tests.perf.common import seconds, show

THETA = torch.tensor([-1.0, 0.0, -0.5, -0.3, 0.0, -0.5], dtype=torch.float64)


def random_structure(places, times, neighbors):
    sites = torch.rand(places, 2, dtype=torch.float64)
    return sg.build_structure(sites, 0.2 * np.arange(times)[:, None], ordering="time", num_neighbors=neighbors)


def costs():
    structure, members = random_structure(1000, 10, 22), 80
    y = torch.randn(members + 1, *structure.shape, dtype=torch.float64)
    theta, value = THETA.clone().requires_grad_(), y[-1].clone().requires_grad_()
    field = sg.TransportMap(structure, sg.Hyperparameters.from_tensor(THETA), y[:-1])

    def joint(structure, members):
        return sg.IntegratedTransportMap(structure, sg.Hyperparameters.from_tensor(theta), members)

    likelihood = seconds(lambda: joint(structure, members).log_prob(y[:-1]).backward())
    density = seconds(lambda: field.log_prob(value).backward())
    draw = seconds(lambda: field.transform(value).sum().backward())
    print(f"Processor time for each point, N = {structure.size:,}, n = {members}, m = 22")
    show("likelihood and gradient", f"{1e6 * likelihood / structure.size:.1f} µs")
    show("log_prob and gradient", f"{1e6 * density / structure.size:.1f} µs", "below that", density < likelihood)
    show("draw and backward sweep", f"{draw / density:.2f} times that", "3 or less", draw <= 3 * density)

    def subsampled_step(times):
        structure = random_structure(1000, times, 22)
        y = torch.randn(20, *structure.shape, dtype=torch.float64)
        return seconds(
            lambda: joint(structure, 20).subsample(torch.randint(structure.size, (256,))).log_prob(y).sum().backward()
        )

    small, large = subsampled_step(10), subsampled_step(500)
    print("Likelihood and gradient of 256 subsampled points, n = 20")
    show("N = 10,000", f"{1e3 * small:.1f} ms")
    show("N = 500,000", f"{1e3 * large:.1f} ms", "less than twice that", large < 2 * small)


def series():
    structure = random_structure(200, 300, 22)
    weather = sg.MaternMap(structure, space=0.5, time=0.4, nugget=0.02).sample((1,))
    print("The default model for time series, on 5 steps of 200 places: processor milliseconds")
    for name, data in (("temperature", weather), ("rain", weather.clamp(min=0) ** 2)):
        field = sg.fit(structure, data).extend(5)
        value, noise = field.sample().requires_grad_(), torch.randn(5, 200).double().requires_grad_()
        density = seconds(lambda field=field, value=value: field.log_prob(value).backward())
        draw = seconds(lambda field=field, noise=noise: field.transform(noise).sum().backward(), 1)
        show(f"{name}: log_prob and gradient; draw and backward", f"{1e3 * density:.0f}; {1e3 * draw:.0f}")


def likelihood_model(structure, y):
    pyro.sample("y", sg.IntegratedTransportMap(structure, sg.sample_hyperparameters(), len(y)), obs=y)


def recovery():
    structure, truth = random_structure(40, 5, 8), sg.Hyperparameters.from_tensor(THETA)
    y = sg.IntegratedTransportMap(structure, truth, 20).sample()
    sg.fit(structure, y, method="paper")  # Starting processes must be safe once the engine's threads have run.
    # Pyro keeps one core for itself, and would run the chains in turn on a machine with two.
    with mock.patch("torch.multiprocessing.cpu_count", return_value=3):
        kernel = NUTS(likelihood_model, full_mass=True)
        mcmc = MCMC(kernel, 300, 200, num_chains=2, mp_context="spawn", disable_progbar=True)
    mcmc.run(structure, y)
    data = sg.to_arviz(mcmc, structure, y, num_draws=150)
    print(f"NUTS on simulated data, N = {structure.size}, n = 20, two chains in processes of their own")
    for name, true in truth.as_dict().items():
        draws, r_hat = data.posterior[name].values, float(az.rhat(data, var_names=[name])[name])
        figure = f"{draws.mean():.2f} ± {draws.std():.2f}, r-hat {r_hat:.3f}"
        met = r_hat < 1.05 and abs(draws.mean() - true) < 3 * draws.std()
        show(name, figure, f"{true:.1f} within 3 sd, r-hat below 1.05", met)
    show("divergences", str(int(data.sample_stats["diverging"].sum())))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parts = {"costs": costs, "series": series, "recovery": recovery}
    parser.add_argument("--only", nargs="+", choices=parts)
    arguments = parser.parse_args()
    for name in arguments.only or parts:
        torch.manual_seed(0)
        parts[name]()


if __name__ == "__main__":
    main()
