"""A fitted distribution as plain settings and arrays, which any file format can hold without pickle."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..autoregression.autoregression import DEFAULT_MEMORY_BUDGET, Autoregression
from ..autoregression.checks import as_values, check_engine, check_training_data
from ..autoregression.hyperparameters import Hyperparameters
from ..autoregression.priors import Variant
from ..autoregression.recipe import Recipe
from ..geometry import Structure
from ..margins.limits import Limits
from ..margins.marginals import LogMarginal, SplineMarginal
from ..margins.standardization import Standardization
from ..regression import Rows
from .censored import CensoredMap
from .summary import FitSummary
from .transport_map import TransportMap


@dataclass(frozen=True, eq=False)
class SavedMap:
    """The parts of a fitted distribution."""

    recipe: Recipe
    standardization: Standardization
    theta: Hyperparameters | None
    y: Tensor
    marginal: Any
    summary: FitSummary | None
    censoring: Limits | None


# The only classes that loading builds. Their names and constructor arguments are part of the model format.
_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (SavedMap, Recipe, Structure, Variant, Rows, Standardization, Hyperparameters, FitSummary)
} | {kind.__name__: kind for kind in (Limits, LogMarginal, SplineMarginal)}


def to_state(field: TransportMap | CensoredMap) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Split a distribution over its training window into settings that JSON can hold, and named arrays."""
    field, censoring = (field.latent, field.limits) if isinstance(field, CensoredMap) else (field, None)
    source = field.triangular.autoregression
    saved = SavedMap(
        source.recipe, source.standardization, source.theta, source.y, field.marginal, field.summary, censoring
    )
    arrays: dict[str, np.ndarray] = {}
    return _encode(saved, "map", arrays), arrays


def from_state(
    settings: dict[str, Any],
    arrays: dict[str, np.ndarray],
    *,
    device: torch.device | str = "cpu",
    backend: str = "auto",
    memory_budget: int = DEFAULT_MEMORY_BUDGET,
) -> TransportMap | CensoredMap:
    """Rebuild the distribution that `to_state` split."""
    check_engine(backend, memory_budget)
    saved = _decode(settings, arrays, device)
    check_training_data(saved.recipe.structure, saved.y)
    autoregression = Autoregression(
        saved.recipe, saved.standardization, saved.theta, saved.y, backend=backend, memory_budget=memory_budget
    )
    field = TransportMap.from_autoregression(autoregression, saved.summary).with_marginal(saved.marginal)
    return field if saved.censoring is None else CensoredMap(field, saved.censoring)


def _encode(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, Tensor):
        arrays[name] = value.detach().cpu().numpy()
        return {"tensor": name}
    if isinstance(value, np.ndarray):
        arrays[name] = value
        return {"array": name}
    if isinstance(value, tuple | list):
        return [_encode(item, f"{name}_{index}", arrays) for index, item in enumerate(value)]
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, f"{name}_{key}", arrays) for key, item in value.items()}}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    kind: Any = type(value)
    if kind not in _CLASSES.values():
        raise ValueError(f"A {kind.__name__} cannot go into a model file; save the distribution with torch.save.")
    names = ["shifts", "columns"] if kind is Rows else [field.name for field in fields(kind)]
    arguments = {key: _encode(getattr(value, key), f"{name}_{key}", arrays) for key in names}
    return {"class": kind.__name__, "arguments": arguments}


def _decode(value: Any, arrays: dict[str, np.ndarray], device: torch.device | str) -> Any:
    def decode_all(items: dict[str, Any]) -> dict[str, Any]:
        return {key: _decode(item, arrays, device) for key, item in items.items()}

    match value:
        case {"tensor": name}:
            return as_values(arrays[name], name).to(device)
        case {"array": name}:
            return arrays[name]
        case {"dict": items}:
            return decode_all(items)
        case {"class": name, "arguments": arguments}:
            return _CLASSES[name](**decode_all(arguments))
        case list():
            return tuple(_decode(item, arrays, device) for item in value)
    return value
