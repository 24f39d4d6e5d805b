"""Random problems for the tests and benchmarks of the engines."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from pyro_stargp.regression import Design, Prior, Regressions


@dataclass
class Case:
    design: Design
    prior: Prior
    table: torch.Tensor
    values: torch.Tensor
    innovations: torch.Tensor
    shifts: np.ndarray

    def regressions(self, backend, cache=None):
        return Regressions(self.design, self.prior, self.table, backend=backend, cache=cache)

    def tensors(self):
        return [self.table, self.values, self.innovations, *(t for t in self.prior if t is not None)]

    def with_tensors(self, table, values, innovations, *prior):
        return replace(self, table=table, values=values, innovations=innovations, prior=Prior(*prior))

    def map(self, function):
        return self.with_tensors(*map(function, self.tensors()))

    def tracked(self):
        return self.map(lambda tensor: tensor.detach().clone().requires_grad_())


def random_case(size=11, n=6, m=3, columns=2, frames=1, *, ranked=True, weights=True, nested=False, seed=0):
    """Regressions for `size` places that read earlier places of their frame, any place of the frame before, or nothing.

    Unless `ranked`, each input of each regression has a remoteness of its own.
    With `nested`, all but the first three places read no later place in the frame before either.
    """
    rng = np.random.default_rng(seed)
    order = rng.permutation(size)
    candidates = np.concatenate([np.arange(size), size + order])
    inputs = candidates[(rng.random((size, m)) * (size + np.arange(size))[:, None]).astype(int)]
    if nested:
        rank = (rng.random((size, m)) * np.maximum(np.arange(1, size + 1), min(3, size))[:, None]).astype(int)
        inputs = np.where(inputs < size, order[rank], inputs)
    inputs[rng.random((size, m)) < 0.15] = -1

    def uniform(low, high, *shape):
        return torch.from_numpy(rng.uniform(low, high, shape or size))

    def normal(*shape):
        return torch.from_numpy(rng.standard_normal(shape))

    prior = Prior(
        *(uniform(*limits) for limits in [(0.1, 2), (0.1, 2), (0, 3), (0.05, 0.6), (0.5, 3)]),
        shape=uniform(2, 3) + n / 2,
        rate=uniform(0.2, 2),
        weights=uniform(-0.3, 0.3, size, m) if weights else None,
    )
    return Case(
        Design(size + order, inputs, None if ranked else rng.uniform(0, 5, (size, m))),
        prior,
        normal(2 * size, n),
        normal((frames + 1) * size, columns),
        normal(size, frames, columns),
        size * np.arange(frames),
    )


def everything(case, backend, *, cache=None, known=None):
    """Every result of the interface, with the gradients of a random sum of its entries."""
    results = {}
    calls = {
        "evidence": lambda r, c: r.evidence(),
        "predict": lambda r, c: torch.stack(r.predict(c.values, c.shifts)),
        "draw": lambda r, c: r.draw(c.values, c.innovations, c.shifts, known),
    }
    names = ["table", "values", "innovations", *Prior._fields]
    for name, call in calls.items():
        tracked = case.tracked()
        results[name] = result = call(tracked.regressions(backend, cache), tracked)
        mix = torch.from_numpy(np.random.default_rng(1).standard_normal(result.shape)).to(result.device)
        if result.requires_grad:
            result.backward(mix)
        for of, tensor in zip(names, tracked.tensors(), strict=False):
            results[f"{name} by {of}"] = torch.zeros_like(tensor) if tensor.grad is None else tensor.grad

    fixed_data = replace(case, prior=case.tracked().prior)
    fixed_data.regressions(backend).evidence().sum().backward()
    results["fused gradient"] = torch.column_stack([t.grad for t in fixed_data.prior if t is not None])

    results["leave one out"] = torch.stack(case.regressions(backend).leave_one_out())
    return {name: result.detach() for name, result in results.items()}


def assert_all_close(actual, expected, tolerance=1e-9):
    for name, value in expected.items():
        size = float(value.nan_to_num(0, 0, 0).abs().max()) if value.numel() else 0
        torch.testing.assert_close(
            actual[name], value, rtol=0, atol=tolerance * max(size, 1), msg=lambda text, name=name: f"{name}: {text}"
        )
