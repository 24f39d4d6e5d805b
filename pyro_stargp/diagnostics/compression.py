"""Keeping only the first coefficients of a field, like a nonlinear principal component analysis."""

from numbers import Integral

import torch
from torch import Tensor

from ..autoregression.checks import as_values
from ..distributions import TransportMap


def compress(field: TransportMap, values: Tensor, num_coefficients: int) -> Tensor:
    """Return the first k standard normal coefficients of fields, `(..., k)`.

        z = field.transform.inv(values), read along the order

    Under maximin ordering they run from coarse to fine, so any leading part of them is a compression too.

    Args:
        field: A distribution under maximin ordering.
        values: Fields without gaps, `(..., *field)`.
        num_coefficients: k, at most the number of modelled values.

    Example:
        >>> import pyro_stargp as sg
        >>> walks = torch.randn(22, 40).cumsum(dim=1)
        >>> field = sg.fit(sg.build_structure(torch.linspace(0, 1, 40)), walks[:20], method="paper")
        >>> coefficients = compress(field, walks[20:], 8)
        >>> coefficients.shape, decompress(field, coefficients).shape
        (torch.Size([2, 8]), torch.Size([2, 40]))
    """
    kept = _first_points(field, num_coefficients)
    values = as_values(values, "values")
    if not values.isfinite().all():
        raise ValueError("values has gaps or infinities; only whole fields can be compressed")
    return field.transform.inv(values).flatten(-field.event_dim)[..., kept]


def decompress(field: TransportMap, coefficients: Tensor) -> Tensor:
    """Rebuild fields `(..., *field)` from their first k coefficients, the others being 0.

    The first k values in the order come back exactly, and each later one is its median given those before it.

    Args:
        field: The distribution that `compress` was given.
        coefficients: `(..., k)`.
    """
    coefficients = torch.atleast_1d(as_values(coefficients, "coefficients"))
    kept = _first_points(field, coefficients.shape[-1])
    if not coefficients.isfinite().all():
        raise ValueError("coefficients holds NaN or infinity; pass what compress gave")
    z = coefficients.new_zeros((*coefficients.shape[:-1], field.event_shape.numel()))
    z[..., kept] = coefficients
    return field.transform(z.unflatten(-1, field.event_shape))


def _first_points(field: TransportMap, count: int) -> Tensor:
    if not isinstance(field, TransportMap):
        raise ValueError(
            f"a {type(field).__name__} has no invertible map; pass a TransportMap, fitted without an atom at a bound"
        )
    structure = field.structure
    if structure.ordering == "time":
        raise ValueError('under time ordering the first coefficients hold only the first times; use ordering="maximin"')
    if field.event_shape != structure.shape:
        raise ValueError("this field is conditioned on a past; pass the one that fit returned")
    order = structure.order[field.modelled.ravel()[structure.order]]
    if not isinstance(count, Integral) or not 0 <= count <= len(order):
        raise ValueError(f"got {count!r} coefficients; pass a whole number from 0 to {len(order):,}")
    return torch.as_tensor(order[:count])
