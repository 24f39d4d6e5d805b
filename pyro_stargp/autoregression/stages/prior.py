"""A fitted model under other hyperparameters.

Stages learn from so many rows that a prior would hardly move them. So θ acts on the fitted regressions themselves, each
part in its published role. With Δ the change from the fitted θ, and l a site's spacing:

    the noise variance                  times  exp Δ(d1 + exp(d2) log l)
    the variance of the nonlinear part  times  exp Δ(sigma1 + exp(sigma2) log l)
    the weight of the k-th input        times  exp Δ(−k exp(q) / 2)
    the nonlinear part's length scale   times  exp Δ gamma
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...margins.constants import on_device
from ..hyperparameters import Hyperparameters
from .model import StagedModel
from .stage import Stage


def reweigh(model: StagedModel, theta: Hyperparameters) -> StagedModel:
    """The model under θ, differentiably."""
    if theta.batch_shape.numel() != 1:
        raise ValueError(
            f"theta has batch shape {tuple(theta.batch_shape)}, and regressions shared across time take one θ at a "
            "time; loop over the batch, and leave vectorize_particles off."
        )
    new = theta.as_tensor().reshape(6)
    old = model.theta.as_tensor(new.device).reshape(6)
    spacings = [on_device(variable, "spacing", new.device).log() for variable in model.variables]
    openings, stages = (
        tuple(_reweigh(stage, spacing, old, new) for stage, spacing in zip(own, spacings, strict=True))
        for own in (model.program.openings, model.program.stages)
    )
    return replace(model, theta=theta, program=replace(model.program, openings=openings, stages=stages))


def _reweigh(stage: Stage, log_spacing: Tensor, old: Tensor, new: Tensor) -> Stage:
    def own(owner: Any, name: str) -> Any:
        return on_device(owner, name, new.device)

    def log_sd_ratio(level: int) -> Tensor:
        return (new[level] - old[level] + (new[level + 1].exp() - old[level + 1].exp()) * log_spacing)[:, None] / 2

    ranks = (torch.arange(stage.mean.weights.shape[1], device=new.device) - len(stage.pools.kinds)).clamp(min=0)
    damping = torch.exp(-ranks * (new[4].exp() - old[4].exp()) / 2)
    cyclic = own(stage.mean, "cyclic") * damping[: stage.mean.cyclic.shape[2]]
    mean = replace(stage.mean, weights=own(stage.mean, "weights") * damping, cyclic=cyclic)
    shift = pad(log_sd_ratio(0), (0, stage.log_scale.weights.shape[1] - 1))
    log_scale = replace(stage.log_scale, weights=own(stage.log_scale, "weights") + shift)
    process = stage.process
    if process is not None:
        shrink = torch.exp(old[5] - new[5])
        relevance, centres = own(process, "relevance") * shrink, own(process, "centres") * shrink
        amplitudes = own(process, "amplitudes") * log_sd_ratio(2).exp()
        process = replace(process, relevance=relevance, centres=centres, amplitudes=amplitudes)
    return replace(stage, mean=mean, log_scale=log_scale, process=process)
