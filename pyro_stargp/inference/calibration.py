"""How far a map's likelihood can be trusted about the amplitude of a large-scale pattern."""

import math

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from ..autoregression import checks
from ..distributions.transport_map import TransportMap

# Each search narrows the grid about sevenfold, so this many find a posterior that is 1/3000 of the data's spread.
_SEARCHES, _SEARCH_POINTS = 4, 15
# The last grid reaches 27 posterior standard deviations, which holds five of a posterior tempered by the least weight.
_LAST_GRID, _LEAST_WEIGHT = torch.linspace(-4, 4, 41, dtype=torch.float64, device="cpu"), 1 / 30
# With fewer members the weight's own error passes a factor of two.
_FEWEST_MEMBERS = 5


@torch.no_grad()
def calibrate(field: TransportMap, held_out: Tensor, pattern: float | Tensor = 1.0) -> float:
    """The weight on a map's log likelihood that makes intervals for the amplitude β of a pattern honest.

        observed = β · pattern + field

    A map's small errors add up over a large-scale pattern, so such intervals come out too narrow. Held-out members
    have β = 0, and the weight, at most 1, is the one under which their posteriors give that the highest density. Use
    it as `pyro.poutine.scale(scale=weight)` around the site. It widens intervals by about `weight ** -0.5`.

    Args:
        field: A map with no batch axes, and no bounds that the pattern could push values past.
        held_out: Five or more complete fields `(B, *field)` that were not trained on; some dozens are better.
        pattern: It broadcasts to the field. The default is a uniform shift.

    Example:
        >>> import pyro_stargp as sg
        >>> field = sg.MaternMap(sg.build_structure(torch.linspace(0, 1, 20)), space=0.05)
        >>> sg.calibrate(field, field.sample((40,)) + torch.randn(40, 1)) < 0.5
        True
    """
    if not isinstance(field, TransportMap) or field.batch_shape:
        raise ValueError(f"field is {field!r}; pass one TransportMap, with no atoms such as dry days.")
    values, shift = checks.as_values(held_out, "held_out").double(), checks.as_values(pattern, "pattern")  # type: ignore[arg-type]
    if values.shape[1:] != field.event_shape or len(values) < _FEWEST_MEMBERS:
        expected = ", ".join(map(str, field.event_shape))
        raise ValueError(f"held_out has shape {tuple(values.shape)}; pass (members, {expected}), with five or more.")
    checks.check_finite(values, "held_out", "calibrate on complete fields")
    checks.check_finite(shift, "pattern", "pass finite numbers")
    try:
        shift = shift.to(values).expand(field.event_shape) * field.triangular.mask(values.device)
    except RuntimeError:
        raise ValueError(
            f"pattern has shape {tuple(shift.shape)}; broadcast it to {tuple(values.shape[1:])}."
        ) from None
    if not shift.any():
        raise ValueError("pattern is 0 at every modelled value; pass the pattern whose amplitude you infer.")

    def profile(amplitudes: Tensor) -> Tensor:
        """The log likelihood on a grid (points, B)."""
        rows, column = [], (-1, *[1] * field.event_dim)
        for row in amplitudes.to(values):
            moved = values - row.view(column) * shift
            possible = field.support.check(moved)
            log_prob = field.log_prob(moved.where(possible.view(column), values))
            rows.append(log_prob.where(possible, -math.inf).cpu())
        return torch.stack(rows)

    centre = torch.zeros(len(values), dtype=torch.float64, device="cpu")
    at_truth, sd = profile(centre[None])[0], centre + float(values.std(dim=0).max() / shift.abs().max())
    for _ in range(_SEARCHES):
        grid = centre + sd * torch.linspace(-4, 4, _SEARCH_POINTS, device="cpu")[:, None]
        weights = profile(grid).softmax(dim=0)
        centre = (weights * grid).sum(dim=0)
        sd = (weights * (grid - centre).square()).sum(dim=0).sqrt().maximum(sd / 7)
    gains, log_widths = profile(centre + sd * _LAST_GRID.sinh()[:, None]) - at_truth, _LAST_GRID.cosh().log()[:, None]

    def loss(log_weight: float) -> float:
        return float((math.exp(log_weight) * gains + log_widths).logsumexp(dim=0).mean())

    return math.exp(minimize_scalar(loss, bounds=(math.log(_LEAST_WEIGHT), 0.0)).x)
