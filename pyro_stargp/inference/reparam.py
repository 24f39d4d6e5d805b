"""Coordinates in which a latent field's posterior is nearly standard normal, for Pyro's samplers and guides."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer.reparam.reparam import Reparam
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints

from ..distributions.censored import CensoredMap, latent_field, split_limits
from ..distributions.transport_map import TransportMap
from ..hidden.covariance import MOST_DENSE, dense_matrix, table_width
from ..hidden.gaussian import SparseGaussian
from ..hidden.linearized import Linearized
from ..hidden.observations import Observations


class ConditionReparam(Reparam):
    """Makes NUTS and SVI practical on a latent field that is seen through stations, means or totals.

    The site `x` is replaced by `x_white`, which would be standard normal if the map were linear and the model's
    likelihood were the one described here. That is only a change of coordinates: the model keeps its own prior and
    likelihood, and inference stays exact however rough the description is. Build it once, outside the model.

    Args:
        field: The site's distribution or, if that has unknown parameters, a guess at it with the same support.
            For rain, pass the `CensoredMap`, and sample its `latent` at the site.
        observations: As for [`condition`][pyro_stargp.condition], and at most 4,096 of them.
        operator: Likewise.
        noise: About the standard deviation of each observation's error, above 0.

    Example:
        >>> import pyro_stargp as sg
        >>> field = sg.MaternMap(sg.build_structure(torch.linspace(0, 1, 12)), space=0.3)
        >>> operator, seen = torch.full((1, 12), 1 / 12).double(), torch.tensor([2.0])
        >>> @pyro.poutine.reparam(config={"x": sg.ConditionReparam(field, seen, operator=operator, noise=0.1)})
        ... def model():
        ...     pyro.sample("seen", dist.StudentT(4, operator @ pyro.sample("x", field), 0.1).to_event(1), obs=seen)
        >>> pyro.poutine.trace(model).get_trace().stochastic_nodes
        ['x_white']
    """

    def __init__(
        self, field: TransportMap | CensoredMap, observations: Tensor, *, operator: Any = None, noise: float | Tensor
    ) -> None:
        latent = latent_field(field)
        seen = Observations.read(latent.shape, observations, operator, noise).of_modelled(latent)
        if (seen.noise == 0).any():
            raise ValueError("noise is 0, which no sampler can reach; pass the noise of the model's likelihood.")
        if len(seen) > MOST_DENSE:
            raise ValueError(
                f"There are {len(seen):,} observations and ConditionReparam takes {MOST_DENSE:,}; "
                "describe them by averages over groups, which changes only the speed of inference."
            )
        with torch.no_grad():
            self._whitening = _Whitening(latent.gaussian(), Linearized(latent, seen))
        self._support, self._shape = split_limits(field)[0].support, field.event_shape

    def apply(self, msg: Any) -> Any:
        name, fn, value = msg["name"], msg["fn"], msg["value"]
        if fn.event_shape != self._shape or isinstance(fn, CensoredMap):
            raise ValueError(
                f"Site {name!r} has the distribution {fn}; ConditionReparam needs a map of shape {tuple(self._shape)} "
                "there. For rain, sample field.latent and apply field.clamp."
            )
        if not getattr(value, "_pyro_custom_init", True):
            value = None  # Pyro's default start for the field lies far out in the posterior; that for w does not.
        to_field = _ToField(self._whitening, biject_to(self._support))
        white = pyro.sample(
            f"{name}_white",
            dist.TransformedDistribution(fn, [to_field.inv]),
            obs=None if value is None else to_field.inv(value),
            infer={"is_observed": msg["is_observed"]},
        )
        value = to_field(white) if value is None else value
        return {"fn": dist.Delta(value, event_dim=fn.event_dim).mask(False), "value": value, "is_observed": True}


class _Whitening:
    """The affine map from standard normals w to the modelled u of a sparse Gaussian given observations.

    With B the prior's whitening matrix, G = H B⁻¹ / sd and G Gᵀ = V Λ Vᵀ, the posterior is that of

        u = mean + B⁻¹ (I + GᵀG)^(−1/2) w,    where  (I + GᵀG)^p = I + Gᵀ V ((1 + Λ)^p − 1) Λ⁻¹ Vᵀ G

    Its methods take and return tables with a row for each modelled value.
    """

    def __init__(self, prior: SparseGaussian, rows: Linearized) -> None:
        self._prior, self._modelled = prior, np.sort(prior.order)
        self._operator = rows.operator.multiply(1 / rows.sd[:, None]).tocsr()
        self._transposed = self._operator.T.tocsr()
        gram = dense_matrix(lambda x: self._observe(self._pull(x)), len(rows.sd), table_width(len(prior.offset)))
        gains, self._vectors = np.linalg.eigh(gram)
        roots = np.sqrt(1 + gains.clip(min=0))[:, None]
        self._shrink, self._grow = -1 / (roots * (1 + roots)), 1 / (1 + roots)
        offset = prior.offset[:, None]
        misfit = (rows.centre / rows.sd)[:, None] - self._observe(offset)
        self.mean = prior.solve(offset + self._pull(self._between(misfit, roots**-2)))[self._modelled, 0]
        self.log_det = float(-np.log(prior.diagonal[self._modelled]).sum() - np.log(roots).sum())

    def colour(self, white: np.ndarray, transpose: bool) -> np.ndarray:
        """The linear part of the map, or its transpose."""
        table = self._spread(white)
        if transpose:
            return self._power(self._prior.solve(table, transpose=True), self._shrink)[self._modelled]
        return self._prior.solve(self._power(table, self._shrink))[self._modelled]

    def whiten(self, deviation: np.ndarray, transpose: bool) -> np.ndarray:
        """The inverse of `colour`, or its transpose."""
        table, matrix = self._spread(deviation), self._prior.whiten
        if transpose:
            return (matrix.T @ self._power(table, self._grow))[self._modelled]
        return self._power(matrix @ table, self._grow)[self._modelled]

    def _power(self, table: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return table + self._pull(self._between(self._observe(table), factors))

    def _between(self, table: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return self._vectors @ (factors * (self._vectors.T @ table))

    def _observe(self, table: np.ndarray) -> np.ndarray:
        return self._operator @ self._prior.solve(table)

    def _pull(self, table: np.ndarray) -> np.ndarray:
        return self._prior.solve(self._transposed @ table, transpose=True)

    def _spread(self, table: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(self._prior.offset), table.shape[1]))
        whole[self._modelled] = table
        return whole


class _ToField(Transform):
    """From w to the field, by way of its modelled u. It remembers its last pair, which the density asks for again."""

    bijective = True
    domain = constraints.real_vector

    def __init__(self, whitening: _Whitening, from_modelled: Transform) -> None:
        super().__init__(cache_size=1)
        self._whitening, self._from_modelled = whitening, from_modelled.with_cache()
        self.codomain = from_modelled.codomain

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return self._from_modelled.forward_shape(shape)

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        return self._from_modelled.inverse_shape(shape)

    def _call(self, white: Tensor) -> Tensor:
        deviation = _Product.apply(white, self._whitening.colour, False)
        return self._from_modelled(deviation + deviation.new_tensor(self._whitening.mean))

    def _inverse(self, y: Tensor) -> Tensor:
        u = self._from_modelled.inv(y)
        return _Product.apply(u - u.new_tensor(self._whitening.mean), self._whitening.whiten, False)

    def log_abs_det_jacobian(self, white: Tensor, y: Tensor) -> Tensor:
        return self._from_modelled.log_abs_det_jacobian(self._from_modelled.inv(y), y) + self._whitening.log_det


class _Product(torch.autograd.Function):
    """A linear map of vectors (..., n) that NumPy applies to tables; its gradient is its transpose."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, multiply: Callable[[np.ndarray, bool], np.ndarray], transpose: bool) -> Tensor:
        ctx.adjoint = multiply, not transpose
        table = multiply(x.detach().reshape(-1, x.shape[-1]).T.cpu().numpy(), transpose)
        return x.new_tensor(table.T).reshape(x.shape)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(grad, *ctx.adjoint), None, None
