"""What a model was given, as plain settings and arrays for its file."""

from dataclasses import fields
from itertools import count
from typing import Any

import numpy as np

from .conservation import Conservation
from .periods import Pace, Steps
from .plan import Downscaling, Law, Matched
from .source import Aligned, Source

# The only classes that loading builds. Their names and arguments are part of the model format.
_PARTS = {kind.__name__: kind for kind in (Matched, Downscaling, Law, Conservation, Source, Aligned, Pace, Steps)}


def to_state(matched: Matched) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Settings that JSON can hold, and the arrays that they name."""
    arrays, names = {}, (f"downscaling_{number}" for number in count())

    def plain(part: Any) -> Any:
        if type(part) in _PARTS.values():
            return {"part": type(part).__name__} | {own.name: plain(getattr(part, own.name)) for own in fields(part)}
        if isinstance(part, np.ndarray):
            arrays[name := next(names)] = part
            return {"array": name}
        return list(map(plain, part)) if isinstance(part, tuple) else np.asarray(part).tolist()

    return plain(matched), arrays


def from_state(settings: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Undo `to_state`."""
    if isinstance(settings, list):
        return tuple(from_state(own, arrays) for own in settings)
    if not isinstance(settings, dict):
        return settings
    if "array" in settings:
        return arrays[settings["array"]]
    arguments = {key: from_state(own, arrays) for key, own in settings.items() if key != "part"}
    return _PARTS[settings["part"]](**arguments)
