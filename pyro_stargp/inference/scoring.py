"""Scores of held-out fields that may hold gaps and atoms."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..autoregression import checks
from ..distributions.censored import CensoredMap, latent_field, unbatched
from ..distributions.transport_map import TransportMap
from ..hidden.annealing import integrate_hidden
from ..hidden.records import score_records
from ..margins.limits import MISSING


@dataclass(frozen=True)
class Score:
    """How well a distribution predicts B fields.

    Args:
        log_prob: (B,), in float64: the log likelihood of what each field shows.
        num_values: (B,): the values that count, which leaves out gaps, constants and exact copies.
        exact: False where a gap or a value at a bound makes `log_prob` an estimate. Under the default model for
            time series an atom, such as a dry day, does not.
        normal_scores: (B, *field): independent standard normals if the distribution is right; NaN where a value does
            not count. At an atom they are randomised.
    """

    log_prob: Tensor
    num_values: Tensor
    exact: bool
    normal_scores: Tensor


def score(field: TransportMap | CensoredMap, values: Tensor, *, seed: int = 0) -> Score:
    """Score fields, integrating out their gaps and the latent values behind those at a bound.

        log ∫ p(observed, hidden) d hidden,   over the hidden values that agree with the data

    Args:
        field: A distribution without batch axes.
        values: `(B, *field)`, with NaN for a gap.
        seed: For the Monte Carlo estimate, where one is needed.

    Example:
        >>> import pyro_stargp as sg
        >>> field = sg.fit(sg.build_structure(torch.rand(9, 2)), torch.randn(12, 9), method="paper")
        >>> held_out = torch.randn(2, 9)
        >>> held_out[0, 3] = torch.nan
        >>> result = sg.score(field, held_out)
        >>> result.num_values.tolist(), result.exact
        ([8, 9], False)
    """
    values = checks.as_values(values, "values")
    return score_into(field, values, torch.empty_like(values), seed)


@torch.no_grad()
def score_into(field: TransportMap | CensoredMap, values: Tensor, out: Tensor, seed: int) -> Score:
    """As `score`, with the normal scores in `out`, which may lie in a file or be `values` itself."""
    latent = unbatched(latent_field(field))
    if values.shape[1:] != field.event_shape or len(values) == 0:
        expected = ", ".join(map(str, field.event_shape))
        raise ValueError(f"values has shape {tuple(values.shape)}; pass one or more fields, as (members, {expected}).")
    if latent.triangular.has_log_terms:
        return Score(*score_records(latent, values, out, seed), out)
    reading = latent.read(values, "values")
    log_prob, normal_scores = integrate_hidden(latent, reading, seed)
    counted = torch.as_tensor((reading.kinds != MISSING) & field.modelled, device=log_prob.device)
    out.copy_(normal_scores.masked_fill_(~counted, torch.nan))
    num_values = torch.stack([member.count_nonzero() for member in counted])
    return Score(log_prob, num_values, not reading.kinds.any(), out)
