"""A fitted distribution as plain settings and arrays, which any file format can hold without pickle."""

from dataclasses import dataclass, fields, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..autoregression.autoregression import DEFAULT_MEMORY_BUDGET, Autoregression
from ..autoregression.checks import as_values, check_engine, check_training_data
from ..autoregression.hyperparameters import Hyperparameters
from ..autoregression.priors import Variant
from ..autoregression.recipe import Recipe
from ..autoregression.stages.model import Predictors, StagedModel, Variable
from ..autoregression.stages.program import Program
from ..autoregression.stages.slots import Slots
from ..autoregression.stages.stage import Head, Pools, Process, Roughness, Stage
from ..autoregression.stages.transform import StagedTransform
from ..autoregression.transform import AutoregressiveTransform
from ..geometry import Structure
from ..geometry.frames import RepeatingStructure
from ..margins.basis import Basis, Domain, Nodes
from ..margins.context import Calendar, Context
from ..margins.limits import Limits
from ..margins.link import Floor, Link
from ..margins.margin import Field, Margin, Schedule, Shape
from ..margins.marginals import LogMarginal, SplineMarginal
from ..margins.standardization import Standardization
from ..regression import Rows
from .censored import CensoredMap
from .hurdle import staged_distribution
from .summary import FitSummary
from .transport_map import TransportMap

_DTYPES = {name: getattr(torch, name) for name in ("float16", "bfloat16", "float32", "float64")}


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


@dataclass(frozen=True, eq=False)
class SavedStages:
    """The parts of one whose regressions are stages. `y` is None where the training data were left out."""

    model: StagedModel
    y: Tensor | None
    dtype: str
    marginal: Any
    summary: FitSummary | None


# The only classes that loading builds. Their names and constructor arguments are part of the model format.
_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kinds in (
        (SavedMap, Recipe, Structure, Variant, Rows, Standardization, Hyperparameters, FitSummary),
        (Limits, LogMarginal, SplineMarginal),
        (SavedStages, StagedModel, RepeatingStructure, Variable, Predictors, Program, Slots),
        (Stage, Head, Pools, Process, Roughness),
        (Margin, Link, Floor, Field, Shape, Schedule, Basis, Nodes, Domain, Context, Calendar),
    )
    for kind in kinds
}


def to_state(field: TransportMap | CensoredMap, *, data: bool = True) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Split a distribution over its training window into settings that JSON can hold, and named arrays.

    The training data are the array "map_y". Without `data` it is left out, which only a staged model allows.
    """
    field, censoring = (field.latent, field.limits) if isinstance(field, CensoredMap) else (field, None)
    triangular, saved = field.triangular, cast(Any, None)
    if isinstance(triangular, StagedTransform):
        model, dtype = triangular.model, str(triangular.dtype).removeprefix("torch.")
        saved = SavedStages(replace(model, y=None), model.y if data else None, dtype, field.marginal, field.summary)
    else:
        source = cast(AutoregressiveTransform, triangular).autoregression
        if not data:
            raise ValueError(
                "This model's regressions predict from the training data, so it cannot be saved without them; only "
                'method="auto" with regressions shared across time can.'
            )
        parts = source.recipe, source.standardization, source.theta, source.y
        saved = SavedMap(*parts, field.marginal, field.summary, censoring)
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
    if isinstance(saved, SavedStages):
        dtype = _DTYPES[saved.dtype]
        transform = StagedTransform(replace(saved.model, y=saved.y), dtype, torch.device("cpu"), backend)
        staged = staged_distribution(transform.to(device), saved.summary)
        return staged if isinstance(staged, CensoredMap) else staged.with_marginal(saved.marginal)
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
    given = value.arguments if kind is RepeatingStructure else {key: getattr(value, key) for key in names}
    arguments = {key: _encode(item, f"{name}_{key}", arrays) for key, item in given.items()}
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
