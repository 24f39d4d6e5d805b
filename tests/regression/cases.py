"""Random problems for the tests and benchmarks of the engines."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from pyro_stargp.regression import Design, Prior, Regressions, Rows


@dataclass
class Case:
    design: Design
    prior: Prior
    table: torch.Tensor
    rows: Rows | None
    values: torch.Tensor
    innovations: torch.Tensor
    shifts: np.ndarray

    def regressions(self, backend, cache=None):
        return Regressions(self.design, self.prior, self.table, self.rows, backend=backend, cache=cache)

    def tensors(self):
        return [self.table, self.values, self.innovations, *(t for t in self.prior if t is not None)]

    def with_tensors(self, table, values, innovations, *prior):
        return replace(self, table=table, values=values, innovations=innovations, prior=Prior(*prior))

    def map(self, function):
        return self.with_tensors(*map(function, self.tensors()))

    def tracked(self):
        return self.map(lambda tensor: tensor.detach().clone().requires_grad_())


def random_case(size=11, n=6, m=3, columns=2, frames=1, *, shared=False, weights=True, seed=0):
    """Regressions for `size` places that read earlier places of their frame, any place of the frame before, or nothing.

    With `shared`, the training rows come from several frames; otherwise they are the columns of the table.
    """
    rng = np.random.default_rng(seed)
    order = rng.permutation(size)
    candidates = np.concatenate([np.arange(size), size + order])
    inputs = candidates[(rng.random((size, m)) * (size + np.arange(size))[:, None]).astype(int)]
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
    picks = rng.permutation(3 * n)[:n]
    return Case(
        Design(size + order, inputs),
        prior,
        normal((4 if shared else 2) * size, n),
        Rows(picks % 3 * size, picks // 3) if shared else None,
        normal((frames + 1) * size, columns),
        normal(size, frames, columns),
        size * np.arange(frames),
    )
