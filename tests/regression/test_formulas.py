"""Both engines against independent answers: the authors' numbers, SciPy, and finite differences."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from pyro_stargp.regression import Design, Prior, Regressions
from tests.regression.cases import random_case

ALPHA = 2 + 1 / 16


def published_model(reference, backend, device):
    """The regressions of the reference case, θ, and the constant part of the log evidence."""

    def tensor(values, **options):
        return torch.tensor(values, dtype=torch.float64, device=device, **options)

    theta = {name: tensor(value, requires_grad=True) for name, value in reference["theta"].items()}
    order, neighbors = np.array(reference["order"]), np.array(reference["neighbors"])
    table, log_spacing = tensor(reference["y_train"]).T.contiguous(), tensor(reference["spacing"]).log()
    size, n = table.shape
    noise = (theta["d1"] + theta["d2"].exp() * log_spacing).exp()
    linear = tensor(neighbors[:, 0] >= 0) / noise
    prior = Prior(
        linear=linear,
        nonlinear=linear * (theta["sigma1"] + theta["sigma2"].exp() * log_spacing).exp(),
        constant=tensor(0).expand(size),
        decay=(theta["q"].exp() / 2).expand(size),
        length=theta["gamma"].exp().expand(size),
        shape=tensor(ALPHA + n / 2).expand(size),
        rate=(ALPHA - 1) * noise,
    )
    constant = (
        ALPHA * prior.rate.log() + math.lgamma(ALPHA + n / 2) - math.lgamma(ALPHA) - n / 2 * math.log(2 * math.pi)
    )
    design = Design(order, np.where(neighbors >= 0, order[neighbors], -1))
    return Regressions(design, prior, table, backend=backend), theta, constant


def test_reference_evidence_and_gradient(reference, backend, device):
    regressions, theta, constant = published_model(reference, backend, device)
    log_evidence = (regressions.evidence() + constant).sum()
    log_evidence.backward()
    assert log_evidence.item() == pytest.approx(reference["log_evidence"], abs=1e-8)
    assert {name: value.grad.item() for name, value in theta.items()} == pytest.approx(reference["gradient"], abs=1e-8)


@torch.no_grad()
def test_reference_scores_and_draws(reference, backend, device):
    regressions, _, _ = published_model(reference, backend, device)
    order, df = reference["order"], 2 * ALPHA + len(reference["y_train"])
    test = np.transpose(reference["y_test"])
    loc, scale = (part[:, 0].cpu() for part in regressions.predict(torch.tensor(test, device=device)))
    scores = stats.t.logpdf(test[order], df, loc, scale).sum(0)
    np.testing.assert_allclose(scores, reference["log_prob_test"], rtol=0, atol=1e-8)

    noise = stats.t.ppf(stats.norm.cdf(np.transpose(reference["normal_noise"])), df)
    innovations = torch.tensor(noise[order, None], device=device)
    drawn = regressions.draw(torch.zeros_like(innovations[:, 0]), innovations)
    np.testing.assert_allclose(drawn.T.cpu(), reference["fields_from_noise"], rtol=0, atol=1e-8)


def test_evidence_is_a_multivariate_t(backend):
    n, m = 7, 3
    case = random_case(size=9, n=n, m=m, ranked=False)
    evidence, table = case.regressions(backend).evidence(), case.table.numpy()
    for p, (target, inputs) in enumerate(zip(case.design.targets, case.design.inputs, strict=True)):
        linear, nonlinear, constant, decay, length, shape, rate, weights = (t[p].numpy() for t in case.prior)
        x = np.where(inputs >= 0, table[inputs].T, 0)
        u = x * np.exp(-decay * case.design.remoteness[p])
        r = np.linalg.norm(u[:, None] - u, axis=2) / length
        gram = linear * u @ u.T + nonlinear * (1 + r) * np.exp(-r) + constant + np.eye(n)
        alpha = shape - n / 2
        expected = stats.multivariate_t(x @ weights, rate / alpha * gram, df=2 * alpha)
        normaliser = alpha * np.log(rate) + math.lgamma(shape) - math.lgamma(alpha) - n / 2 * np.log(2 * np.pi)
        assert evidence[p].item() + normaliser == pytest.approx(expected.logpdf(table[target]), abs=1e-10)


def test_leave_one_out_equals_refitting(backend):
    case = random_case(n=7)
    loc, scale = case.regressions(backend).leave_one_out()
    for row in range(7):
        others = case.table[:, np.delete(np.arange(7), row)]
        refit = replace(case, table=others, prior=case.prior._replace(shape=case.prior.shape - 0.5))
        expected = refit.regressions(backend).predict(case.table[:, [row]])
        torch.testing.assert_close((loc[:, row], scale[:, row]), tuple(part[:, 0, 0] for part in expected))


@pytest.mark.parametrize("nested", [False, True])
def test_prediction_recovers_the_innovations_of_a_draw(backend, nested):
    case = random_case(size=40, frames=12, ranked=False, nested=nested)
    regressions = case.regressions(backend)
    drawn = regressions.draw(case.values, case.innovations, case.shifts)
    loc, scale = regressions.predict(drawn, case.shifts)
    torch.testing.assert_close((drawn[case.design.targets[:, None] + case.shifts] - loc) / scale, case.innovations)
    assert torch.equal(drawn[:40], case.values[:40])


@pytest.mark.parametrize("data", ["random", "duplicate rows", "all zero", "queries are training rows"])
def test_gradients_match_finite_differences(backend, data):
    case = random_case(size=5, n=6, m=2, frames=2, ranked=data != "random")
    if data == "duplicate rows":
        case.table[:, 5] = case.table[:, 0]
    elif data == "all zero":
        case.table.zero_(), case.values.zero_()
    elif data == "queries are training rows":
        case.values[:10] = case.table[:, :2]

    def results(*tensors):
        moved = case.with_tensors(*tensors)
        regressions = moved.regressions(backend)
        drawn = regressions.draw(moved.values, moved.innovations, moved.shifts)
        return regressions.evidence(), *regressions.predict(moved.values, moved.shifts), drawn

    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert torch.autograd.gradcheck(results, case.tracked().tensors(), fast_mode=True, atol=1e-7, rtol=1e-5)


def test_a_flat_intercept_ignores_the_level_of_the_target(backend):
    case = random_case(size=1, n=20, m=0)
    case.prior.constant.fill_(1e6)
    loc, scale = case.regressions(backend).predict(case.values)
    moved_loc, moved_scale = replace(case, table=case.table + 1).regressions(backend).predict(case.values)
    torch.testing.assert_close((moved_loc - 1, moved_scale), (loc, scale), rtol=0, atol=1e-6)
