"""The latent values behind gaps and atoms, drawn under a transport map's Gaussian approximation."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._progress import progress_bar
from ..autoregression import checks
from ..margins.limits import MISSING, OBSERVED, UNLIMITED, Limits
from ..margins.marginals import Marginal
from .gibbs import Chains, SparseGaussian
from .transport_map import TransportMap

_ANNEALING_STEPS = 200
_MOST_CHAINS = 32
_TABLE_VALUES = 2**18
# Draws of a past come in groups with seeds of their own, so that a draw does not depend on how many follow it.
_GROUP = 16
_RECENT_FRAMES, _RECENT_SWEEPS, _EARLY_SWEEPS = 4, 80, 20


@dataclass(frozen=True)
class Evidence:
    """What data (B, *field) say about a map's latent values, as arrays on the CPU.

    Attributes:
        latent: The latent value where it is observed, its limit where it is censored, 0 where it is missing.
        kinds: Which of those holds.
        log_stretch: (B,), the marginal's log |dy/dz| summed over the observed values that count.
    """

    latent: np.ndarray
    kinds: np.ndarray
    log_stretch: np.ndarray

    @classmethod
    def read(cls, field: TransportMap, limits: Limits, values: Tensor, name: str) -> "Evidence":
        """Read the first frames of the field, or all of them. Values that are not modelled count as observed."""
        data = values.detach().cpu().numpy()
        if field.marginal is None and limits.lower is None and limits.upper is None and np.isfinite(data).all():
            return cls(data, np.broadcast_to(np.int8(OBSERVED), data.shape), np.zeros(len(data)))  # with no copy
        checks.check_finite(values.nan_to_num(0.0, torch.inf, -torch.inf), name, "mark a gap with NaN")
        limits.check(np.fmin.reduce(data, None, initial=np.inf), np.fmax.reduce(data, None, initial=-np.inf))
        data, kinds = limits.censor(data)
        modelled = field.modelled[: data.shape[1]]
        log_stretch = np.zeros(len(data))
        if field.marginal is not None:
            given = torch.from_numpy(data).to(field.triangular.prototype.device)
            latent = field.marginal.inv(given)
            stretch = field.marginal.log_abs_det_jacobian(latent, given).cpu().numpy()
            log_stretch = np.where((kinds == OBSERVED) & modelled, stretch, 0.0).reshape(len(data), -1).sum(1)
            data = latent.cpu().numpy()
        data[kinds == MISSING] = 0.0
        return cls(data, kinds * modelled, log_stretch)

    def chains(self, field: TransportMap, members: np.ndarray, rng: np.random.Generator) -> Chains:
        """One chain, in standardised values, for each entry of `members`."""
        latent = torch.as_tensor(self.latent[members], device=field.triangular.prototype.device)
        u = field.triangular.standardize(latent).detach().cpu().numpy()
        return Chains(u.reshape(len(members), -1).T, self.kinds[members].reshape(len(members), -1).T, rng)


def open_limits(field: TransportMap) -> Limits:
    """The bounds of a map's support."""
    if not isinstance(field.marginal, Marginal):
        return UNLIMITED
    return Limits(*field.marginal.limits.open_ends, field.marginal.limits.scale)


def sparse_gaussian(field: TransportMap) -> SparseGaussian:
    """The Gaussian closest to the map, in its standardised values."""
    linear = field.linearize()
    inputs = np.where(np.isin(linear.inputs, linear.targets), linear.inputs, -1)
    offset = np.zeros(field.event_shape.numel())
    model = SparseGaussian.from_weights(linear.targets, inputs, linear.weights, linear.sd, offset)
    offset[linear.targets] = linear.offset / linear.sd
    return replace(model, offset=offset)


def _standardized(field: TransportMap, chains: Chains) -> Tensor:
    return torch.tensor(chains.values.T, device=field.triangular.prototype.device).reshape(-1, *field.event_shape)


def integrate_hidden(field: TransportMap, evidence: Evidence, seed: int) -> tuple[Tensor, Tensor]:
    """Return each member's log density with its hidden values integrated out, and the normal scores of a completion."""
    if field.triangular.batch_shape.numel() != 1:
        raise ValueError(f"The distribution has batch shape {tuple(field.batch_shape)}; score with one at a time.")
    latent = torch.as_tensor(evidence.latent, device=field.triangular.prototype.device)
    incomplete = np.flatnonzero(evidence.kinds.reshape(len(latent), -1).any(axis=1))
    if len(incomplete) < len(latent):
        log_prob, normal_scores = field.triangular.log_prob_and_inverse(latent)
    else:
        log_prob, normal_scores = latent.new_empty(len(latent)), torch.empty_like(latent)
    if len(incomplete):
        model, rng = sparse_gaussian(field), np.random.default_rng(seed)
        with progress_bar("Integrating out hidden values", len(incomplete)) as bar:
            for members in np.array_split(incomplete, -(-len(incomplete) // _GROUP)):
                log_prob[members], normal_scores[members] = _anneal(field, model, evidence, members, rng)
                bar.update(len(members))
    return log_prob - torch.tensor(evidence.log_stretch, device=latent.device), normal_scores


def _anneal(
    field: TransportMap, model: SparseGaussian, evidence: Evidence, members: np.ndarray, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Integrate under the Gaussian approximation g, and weight the last draw by p / g: that is unbiased for the map p.

    A small field gets several chains a member, one of which is then picked by its weight.
    """
    repeats = int(np.clip(_TABLE_VALUES // (_GROUP * field.event_shape.numel()), 1, _MOST_CHAINS))
    chains = evidence.chains(field, np.repeat(members, repeats), rng)
    chains.start(model)
    chains.run(model, _EARLY_SWEEPS)
    log_weights = chains.anneal(model, _ANNEALING_STEPS) - model.log_prob(chains.values)

    u = _standardized(field, chains)
    log_prob, normal_scores = field.triangular.log_prob_and_inverse(field.triangular.unstandardize(u))
    # The hidden values are integrated over u, and the observed ones keep their density in y.
    stretch = field.triangular.log_stretch(u).expand(u.shape).flatten(1).cpu().numpy()
    log_weights += log_prob.cpu().numpy() + np.sum(stretch, axis=1, where=chains.kinds.T != OBSERVED)
    log_weights = log_weights.reshape(len(members), repeats)
    chosen = np.arange(len(members)) * repeats + (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=1)
    return log_prob.new_tensor(special.logsumexp(log_weights, axis=1) - np.log(repeats)), normal_scores[chosen]


def complete_past(field: TransportMap, limits: Limits, past: Tensor, num_draws: int, seed: int) -> Tensor:
    """Draw the latent values of the first frames given `past`, which is (t, *rest) or (num_draws, t, *rest).

    Returns:
        (num_draws, t, *rest) in float64, or (1, t, *rest) where one past is given and nothing in it is hidden.
    """
    past = checks.as_values(past, "past")
    checks.check_trailing_shape(past, field.event_shape[1:], "past")
    if past.dim() < field.event_dim or past.shape[: -field.event_dim] not in ((), (1,), (num_draws,)):
        raise ValueError(f"past has shape {tuple(past.shape)}; pass (times, ...), or one such past for each draw.")
    past = past[None] if past.dim() == field.event_dim else past
    num_frames = past.shape[1]
    if num_frames >= field.event_shape[0]:
        field = field.extend(num_frames + 1)
    evidence = Evidence.read(field, limits, past, "past")
    if not evidence.kinds.any():
        return torch.tensor(evidence.latent, dtype=torch.float64, device=field.triangular.prototype.device)

    field = field.extend(num_frames)
    model = sparse_gaussian(field)
    recent = max(num_frames - _RECENT_FRAMES, 0) * field.event_shape[1:].numel()
    groups = []
    for start in range(0, num_draws, _GROUP):
        chains = evidence.chains(
            field, np.arange(start, start + _GROUP) % len(past), np.random.default_rng([seed, start])
        )
        chains.start(model)
        chains.run(model, _EARLY_SWEEPS)
        chains.run(model, _RECENT_SWEEPS, first=recent)
        groups.append(field.triangular.unstandardize(_standardized(field, chains)))
    return torch.cat(groups)[:num_draws]
