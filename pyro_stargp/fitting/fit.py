"""The public entry to fitting."""

import numpy as np
from torch import Tensor

from ..distributions import TransportMap
from ..distributions.autoregression import DEFAULT_MEMORY_BUDGET
from ..distributions.checks import as_values
from ..geometry import Structure
from .latent import fit_latent


def fit(
    structure: Structure,
    y: Tensor | np.ndarray,
    method: str = "auto",
    *,
    share: bool | None = None,
    shrink: bool | None = None,
    pool: bool | None = None,
    neighbors: str | None = None,
    period: float | None = None,
    backend: str = "auto",
    memory_budget: int = DEFAULT_MEMORY_BUDGET,
) -> TransportMap:
    """Fit a transport map to replicates of a field, and return the distribution of a new one in the units of `y`.

    Values that never vary, and exact copies at one place (as at a pole), are drawn constant or equal and left out of
    `log_prob`. Options left at `None` are chosen from `y`; print the result's `summary` to see how.

    Args:
        structure: The order and the conditioning sets, from `build_structure`.
        y: The replicates, `(n, *field)`.
        method: "auto", the default, needs the fewest replicates and gives the best draws. "paper" is the published
            method. "gaussian" is the baseline, a Matérn Vecchia Gaussian process.
        share: Whether each place keeps one regression at all times. It needs time ordering and fixed places, and allows
            training on one record and series of any length.
        shrink: Whether the regressions are shrunk toward the Gaussian baseline.
        pool: Whether means and scales are pooled over time.
        neighbors: "resolution" lets a value see, in earlier times, only places at its own resolution or coarser, which
            keeps large-scale variability under time ordering. "nearest" keeps the structure's own sets.
        period: The length of a year, or other cycle, in time steps.
        backend: The engine: "simd" (CPU), "torch" (any device), or "auto" for the faster one.
        memory_budget: Bytes that the result may spend on keeping factors between calls.

    Example:
        >>> import pyro_stargp as sg, torch
        >>> structure = sg.build_structure(torch.linspace(0, 1, 30))
        >>> field = sg.fit(structure, torch.randn(20, 30).cumsum(dim=1))
        >>> field.sample((4,)).shape
        torch.Size([4, 30])
    """
    choices = {"share": share, "shrink": shrink, "pool": pool, "neighbors": neighbors, "period": period}
    return fit_latent(structure, as_values(y, "y"), method, backend=backend, memory_budget=memory_budget, **choices)
