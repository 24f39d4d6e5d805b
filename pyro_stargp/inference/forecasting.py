"""Forecasts from a past that may hold gaps and atoms."""

from collections.abc import Iterable, Iterator

import numpy as np
from torch import Tensor

from ..distributions.censored import CensoredMap, latent_field
from ..distributions.transport_map import TransportMap
from ..hidden.past import continue_past


def forecast(
    field: TransportMap | CensoredMap, past: Tensor, noise: Iterable[Tensor], *, seed: int = 0
) -> Iterator[Tensor]:
    """Continue a past that may hold gaps (NaN) and values at a bound, such as dry days.

    Given a complete past the conditioning is exact. Otherwise each draw starts from its own completion of the past,
    sampled under the Gaussian autoregression closest to the map. Under the default model for time series, the gaps in
    the last two steps are then corrected toward the map's own posterior.

    Args:
        field: A distribution under time ordering.
        past: The first times, `(t, *rest)`, or one past for each draw.
        noise: Consecutive pieces of standard normals, each `(draws, times, *rest)`; each yields a piece of the
            forecast. Unless `field.can_extend`, there is one piece, which covers all the remaining times.
        seed: For the completion of the past.

    Example:
        >>> import torch
        >>> import pyro_stargp as sg
        >>> structure = sg.build_structure(torch.rand(9, 2), torch.arange(4.0)[:, None], ordering="time")
        >>> field = sg.fit(structure, torch.randn(12, 4, 9), method="paper")
        >>> past = torch.randn(1, 9)
        >>> past[0, 3] = torch.nan
        >>> next(sg.forecast(field, past, [torch.randn(50, 3, 9)])).shape
        torch.Size([50, 3, 9])
    """
    latent = latent_field(field)
    if isinstance(noise, Tensor | np.ndarray) or not isinstance(noise, Iterable):
        raise ValueError("noise must hold pieces of standard normals; pass [torch.randn(draws, times, *places)].")
    return continue_past(latent, past, iter(noise), seed)
