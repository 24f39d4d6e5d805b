"""Fields as one standardised number a value, which is how gaps and observations are solved for.

Without atoms that *score* is u. With them it is the normal score of the latent value under the site's climate, so that
it runs on through the atom. Fields and scores are (B, T, places, variables).
"""

from torch import Tensor

from ...margins.basis import Conditions
from ...margins.constants import on_device
from ...margins.limits import OBSERVED
from .law import LOG_NORMAL_PEAK, Chances
from .model import StagedModel, Variable
from .program import Stretch, Values


def split(model: StagedModel, scores: Tensor) -> list[Values]:
    """Each variable's values as the stages see them."""
    parts = [(variable, variable.at_sites(scores[..., k])) for k, variable in enumerate(model.variables)]
    return [Values(*_chances(v, z).split(z)) if v.margin.has_atom else Values(z, None) for v, z in parts]


def from_fields(model: StagedModel, fields: Tensor, conditions: Conditions, stretch: Stretch) -> Tensor:
    """The scores, 0 where a value is not modelled."""
    pairs = zip(model.variables, model.standardize(fields, conditions)[0], strict=True)
    return model.spread([u if kinds is None else _chances(v, u).merge(u, kinds) for v, (u, kinds) in pairs], stretch)


def to_fields(model: StagedModel, scores: Tensor, conditions: Conditions, stretch: Stretch) -> Tensor:
    """The latent fields."""
    return model.to_data(split(model, scores), conditions)


def log_stretch(model: StagedModel, scores: Tensor, conditions: Conditions, stretch: Stretch) -> Tensor:
    """log d field / d score."""
    values = split(model, scores)
    _, stretches = model.standardize(model.to_data(values, conditions), conditions)
    for number, (variable, (inner, kinds)) in enumerate(zip(model.variables, values, strict=True)):
        if kinds is not None:  # The score is standard normal, and so is the inner one; a depth is exponential.
            density = (LOG_NORMAL_PEAK - inner.square() / 2).where(kinds == OBSERVED, -inner)
            normal = LOG_NORMAL_PEAK - variable.at_sites(scores[..., number]).square() / 2
            stretches[number] = stretches[number] + normal - density - _chances(variable, inner).of(kinds)
    return model.spread([part.expand_as(own.u) for part, own in zip(stretches, values, strict=True)], stretch)


def log_terms(
    model: StagedModel, scores: Tensor, values: list[Values], log_densities: list[Tensor], stretch: Stretch
) -> Tensor:
    """Each score's log density, or its atom's log chance, from the log densities of the `values` it splits into."""
    terms = list(log_densities)
    for number, (variable, (inner, kinds)) in enumerate(zip(model.variables, values, strict=True)):
        if kinds is not None:  # Inside, from the inner score to the score; at an atom, without the depth's density.
            change = (inner.square() - variable.at_sites(scores[..., number]).square()) / 2
            change = change - _chances(variable, inner).inside
            terms[number] = terms[number] + change.where(kinds == OBSERVED, inner)
    return model.spread(terms, stretch)


def _chances(variable: Variable, like: Tensor) -> Chances:
    return Chances(*on_device(variable, "shares", like.device).log())
