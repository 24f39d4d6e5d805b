import numpy as np
import pytest
import torch
from scipy import integrate, stats

import pyro_stargp as sg

THETA = {"d1": -0.3, "d2": 0.2, "sigma1": -0.8, "sigma2": -0.1, "q": -0.7, "gamma": 0.3}


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def plain_log_evidence(structure, y, d1, d2, sigma1, sigma2, q, gamma):
    """The published formula, point by point, through SciPy's multivariate t."""
    ordered, alpha, total = y.reshape(len(y), -1).numpy()[:, structure.order], 2 + 1 / 16, 0.0
    for position, (neighbors, spacing) in enumerate(zip(structure.neighbors, structure.spacing, strict=True)):
        neighbors = neighbors[neighbors >= 0]
        noise, size = np.exp(d1) * spacing ** np.exp(d2), np.exp(sigma1) * spacing ** np.exp(sigma2)
        u = ordered[:, neighbors] * np.exp(-np.arange(1, len(neighbors) + 1) * np.exp(q) / 2)
        r = np.linalg.norm(u[:, None] - u, axis=-1) / np.exp(gamma)
        gram = np.eye(len(y)) + (position > 0) * (u @ u.T + size * (1 + r) * np.exp(-r)) / noise
        total += stats.multivariate_t(shape=(alpha - 1) * noise / alpha * gram, df=2 * alpha).logpdf(
            ordered[:, position]
        )
    return total


@pytest.mark.parametrize(("size", "n", "m", "batch"), [(1, 1, 1, 1), (4, 4, 4, 4), (2, 1, 30, 3), (5, 3, 9, 2)])
def test_batches_agree_with_a_plain_loop(size, n, m, batch, backend):
    structure = sg.build_structure(randn(size, 2), num_neighbors=m)
    y, values, d1 = randn(batch, n, size, seed=1), randn(batch, 1, size, seed=2), randn(batch, seed=3)
    log_prob = sg.TransportMap(structure, sg.Hyperparameters(**THETA | {"d1": d1}), y, backend=backend).log_prob(values)
    for row, column in np.ndindex(batch, batch):
        theta = THETA | {"d1": d1[column].item()}
        both = plain_log_evidence(structure, torch.cat([y[column], values[row]]), **theta)
        assert log_prob[row, column] == pytest.approx(both - plain_log_evidence(structure, y[column], **theta))


def test_draws_follow_the_density(backend):
    field = sg.TransportMap(sg.build_structure([0.0, 1.0]), sg.Hyperparameters(**THETA), randn(6, 2), backend=backend)
    edges, per_cell = np.linspace(-2, 2, 5), 41
    axis = torch.from_numpy(np.linspace(edges[:-1], edges[1:], per_cell).T.ravel())
    density = field.log_prob(torch.cartesian_prod(axis, axis)).exp().reshape(4, per_cell, 4, per_cell).numpy()
    step = 1 / (per_cell - 1)
    chances = integrate.simpson(integrate.simpson(density, dx=step, axis=3), dx=step, axis=1).ravel()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = field.sample((20_000,)).numpy()
    counts = np.histogram2d(*draws.T, bins=[edges, edges])[0].ravel()
    observed, expected = np.append(counts, len(draws) - counts.sum()), np.append(chances, 1 - chances.sum())
    assert stats.chisquare(observed, len(draws) * expected).pvalue > 0.01


def test_shuffling_points_and_data_together_changes_nothing(backend):
    sites, y, z = randn(30, 2), randn(5, 30, seed=1), randn(2, 30, seed=2)
    shuffle, theta = torch.randperm(30, generator=torch.Generator().manual_seed(0)), sg.Hyperparameters(**THETA)
    field = sg.TransportMap(sg.build_structure(sites), theta, y, backend=backend)
    shuffled = sg.TransportMap(sg.build_structure(sites[shuffle]), theta, y[:, shuffle], backend=backend)
    torch.testing.assert_close(shuffled.log_prob(z[:, shuffle]), field.log_prob(z))
    torch.testing.assert_close(shuffled.transform(z[:, shuffle]), field.transform(z)[:, shuffle])


def test_prefix_condition_is_exact(backend):
    sites, theta, y, value = randn(6, 2), sg.Hyperparameters(**THETA), randn(5, 4, 6, seed=1), randn(3, 4, 6, seed=2)
    whole = sg.build_structure(sites, np.arange(4)[:, None], ordering="time", num_neighbors=8)
    start = sg.Structure(whole.order[:12], whole.neighbors[:12], whole.spacing[:12], shape=(2, 6))
    field = sg.TransportMap(whole, theta, y, backend=backend)
    rest = field.prefix_condition(value[:, :2])
    marginal = sg.TransportMap(start, theta, y[:, :2], backend=backend).log_prob(value[:, :2])
    torch.testing.assert_close(marginal + rest.log_prob(value[:, 2:]), field.log_prob(value))
    torch.testing.assert_close(rest.transform(field.transform.inv(value)[:, 2:]), value[:, 2:])


@pytest.mark.parametrize("where", ["a training member", "zero", "twin members"])
def test_gradients_are_right_where_distances_vanish(where, backend):
    structure, y = sg.build_structure(randn(5, 2), num_neighbors=3), randn(4, 5, seed=1)
    if where == "twin members":
        y[1] = y[0]
    value = torch.zeros_like(y[0]) if where == "zero" else y[0].clone()

    def log_prob(theta, y, value):
        return sg.TransportMap(structure, sg.Hyperparameters.from_tensor(theta), y, backend=backend).log_prob(value)

    inputs = [tensor.requires_grad_() for tensor in (sg.Hyperparameters(**THETA).as_tensor(), y, value)]
    assert torch.autograd.gradcheck(log_prob, inputs, atol=1e-4)


def test_places_at_one_spot_have_finite_scores(backend):
    sites = sg.sphere_coordinates([0.0, 360.0, 0.0, 90.0, 180.0, 40.0], [10.0, 10.0, 90.0, 90.0, 90.0, -20.0])
    field = sg.TransportMap(sg.build_structure(sites), sg.Hyperparameters(**THETA), randn(5, 6), backend=backend)
    assert field.log_prob(randn(3, 6, seed=1)).isfinite().all()


@pytest.mark.parametrize(("default", "dtype"), [(torch.float32, torch.float64), (torch.float64, torch.float32)])
def test_the_default_dtype_does_not_matter(default, dtype, backend):
    structure, y = sg.build_structure(randn(3000, 2)), randn(12, 3000, seed=1)
    expected = sg.TransportMap(structure, sg.Hyperparameters(**THETA), y[2:]).log_prob(y[:2])
    usual = torch.get_default_dtype()
    torch.set_default_dtype(default)
    try:
        field = sg.TransportMap(structure, sg.Hyperparameters(**THETA), y[2:].to(dtype), backend=backend)
        assert field.sample().dtype == dtype
        torch.testing.assert_close(field.log_prob(y[:2].to(dtype)), expected.to(dtype))
    finally:
        torch.set_default_dtype(usual)


def test_bad_input_is_named():
    structure, theta = sg.build_structure(randn(4, 2), np.arange(3)[:, None]), sg.Hyperparameters(**THETA)
    y = randn(5, 3, 4)
    field, holed = sg.TransportMap(structure, theta, y), y.clone()
    holed[2, 1, 3] = torch.nan
    cases = {
        r"needs \(replicates, 3, 4\)": lambda: sg.TransportMap(structure, theta, y[0]),
        r"y\[2, 1, 3\] is nan": lambda: sg.TransportMap(structure, theta, holed),
        "theta.q is inf": lambda: sg.TransportMap(structure, sg.Hyperparameters(**THETA | {"q": np.inf}), y),
        "backend='gpu' is unknown": lambda: sg.TransportMap(structure, theta, y, backend="gpu"),
        r"ends in \(3, 4\)": lambda: field.log_prob(y.mT),
        r"value\[2, 1, 3\] is nan": lambda: field.log_prob(holed),
        'ordering="time"': lambda: field.prefix_condition(y[0, :1]),
        "none remains": lambda: field.prefix_condition(y[0]),
        "share=True": lambda: field.extend(10),
        "at most 2,048 replicates": lambda: sg.TransportMap(structure, theta, randn(5000, 3, 4)).sample(),
    }
    for message, call in cases.items():
        with pytest.raises(ValueError, match=message):
            call()
