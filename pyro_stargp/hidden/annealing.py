"""The density of fields whose hidden values are integrated out, by annealed importance sampling."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._progress import progress_bar
from ..margins.limits import OBSERVED
from .field import LatentField, Reading, as_table
from .gaussian import SparseGaussian

# With these the estimate's spread is a few tenths of a nat on small fields.
_EARLY_SWEEPS, _ANNEALING_STEPS = 20, 200
# Members at a time, and the most chains for each: as many as keep a table within a CPU's cache.
_GROUP, _MOST_CHAINS, _TABLE_VALUES = 16, 32, 2**18


def integrate_hidden(field: LatentField, reading: Reading, seed: int) -> tuple[Tensor, Tensor]:
    """Return each member's log density with its hidden values integrated out, and the normal scores of a completion."""
    latent = field.tensor(reading.latent)
    incomplete = np.flatnonzero(reading.kinds.reshape(len(latent), -1).any(axis=1))
    if len(incomplete) < len(latent):
        log_prob, normal_scores = field.triangular.log_prob_and_inverse(latent)
    else:
        log_prob, normal_scores = latent.new_empty(len(latent)), torch.empty_like(latent)
    if len(incomplete):
        model, rng = field.gaussian(), np.random.default_rng(seed)
        with progress_bar("Integrating out hidden values", len(incomplete)) as bar:
            for members in np.array_split(incomplete, -(-len(incomplete) // _GROUP)):
                log_prob[members], normal_scores[members] = _anneal(field, model, reading, members, rng)
                bar.update(len(members))
    return log_prob - field.tensor(reading.log_stretch), normal_scores


def _anneal(
    field: LatentField, model: SparseGaussian, reading: Reading, members: np.ndarray, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Integrate under the Gaussian approximation g, and weight the last draw by p / g: that is unbiased for the map p.

    A small field gets several chains a member, one of which is then picked by its weight.
    """
    repeats = int(np.clip(_TABLE_VALUES // (_GROUP * field.size), 1, _MOST_CHAINS))
    chains = field.chains(reading, np.repeat(members, repeats), rng)
    chains.start(model)
    chains.run(model, _EARLY_SWEEPS)
    log_weights = chains.anneal(model, _ANNEALING_STEPS) - model.log_prob(chains.values)

    u = field.fields(chains.values)
    log_prob, normal_scores = field.triangular.log_prob_and_inverse(field.triangular.unstandardize(u))
    # The hidden values are integrated over u, and the observed ones keep their density in x.
    stretch = as_table(field.triangular.log_stretch(u).expand(u.shape))
    log_weights += log_prob.cpu().numpy() + np.sum(stretch, axis=0, where=chains.kinds != OBSERVED)
    log_weights = log_weights.reshape(len(members), repeats)
    chosen = np.arange(len(members)) * repeats + (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=1)
    return log_prob.new_tensor(special.logsumexp(log_weights, axis=1) - np.log(repeats)), normal_scores[chosen]
