"""Match a spline's tails to the latent map's, which are heavier than the normal's that the spline was fitted to."""

import math
from typing import cast

import numpy as np
import torch

from ...autoregression.student import normal_to_student
from ...autoregression.transform import AutoregressiveTransform
from ...distributions import TransportMap
from ...margins.marginals import SplineMarginal

# A value sums its own Student-t error and those of the coarser values, which thins the tail by about this factor.
_ERRORS_SUMMED = 3
# Knots added past the last one, in normal scores, so that the spline can follow the heavier tail.
_FURTHER_SCORES = (0.8, 1.6, 2.4)
# One value in a billion; farther out, the Student-t quantile would run away.
_FARTHEST_SCORE = 6.0


def match_tails(spline: SplineMarginal, field: TransportMap) -> SplineMarginal:
    """Move each outer knot from its normal score to the same quantile of a Student-t with unit variance.

    Otherwise one rare error at a coarse point floods a whole region. Places with a constant keep their knots, and so
    their constant.
    """
    triangular = cast(AutoregressiveTransform, field.triangular)
    degrees = _ERRORS_SUMMED * triangular.autoregression.degrees_of_freedom
    if math.isinf(degrees):
        return spline
    latent, values = spline.latent, spline.values
    further = latent.new_tensor(_FURTHER_SCORES)
    if spline.limits.lower is None:
        scores = latent[..., :1] - further.flip(0)
        latent, values = torch.cat([scores, latent], -1), torch.cat([_at_knots(spline, scores), values], -1)
    if spline.limits.upper is None:
        scores = latent[..., -1:] + further
        latent, values = torch.cat([latent, scores], -1), torch.cat([values, _at_knots(spline, scores)], -1)

    inner = latent.clamp(-_FARTHEST_SCORE, _FARTHEST_SCORE)
    student = normal_to_student(inner, degrees) * math.sqrt(1 - 2 / degrees)
    moved = latent + torch.where(student.abs() > inner.abs(), student - inner, 0.0)

    constant = np.broadcast_to(triangular.window.units.scale == 0, field.event_shape)
    keep = torch.tensor(constant.reshape(-1, *latent.shape[:-1]).any(axis=0), device=latent.device)[..., None]
    return SplineMarginal(torch.where(keep, latent, moved), values, spline.limits)


def _at_knots(spline: SplineMarginal, scores: torch.Tensor) -> torch.Tensor:
    return spline(scores.movedim(-1, 0)).movedim(0, -1)
