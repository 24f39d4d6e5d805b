"""Space-time autoregressive Gaussian-process transport maps for Pyro and xarray."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._legacy.modules import register_moved_modules
from ._version import __version__

if TYPE_CHECKING:
    from .diagnostics import to_arviz
    from .distributions import (
        CensoredMap,
        Hyperparameters,
        IntegratedTransportMap,
        MaternMap,
        TransportMap,
        sample_hyperparameters,
    )
    from .fields import Emulator, split_record
    from .fitting import FitWarning, fit
    from .geometry import Scales, Structure, build_structure, estimate_scales, sphere_coordinates
    from .inference import ConditionReparam, calibrate, condition, forecast, score
    from .io.tables import read_table, write_table
    from .margins.context import Context

__all__ = [
    "CensoredMap",
    "ConditionReparam",
    "Context",
    "Emulator",
    "FitWarning",
    "Hyperparameters",
    "IntegratedTransportMap",
    "MaternMap",
    "Scales",
    "Structure",
    "TransportMap",
    "__version__",
    "build_structure",
    "calibrate",
    "condition",
    "estimate_scales",
    "fit",
    "forecast",
    "read_table",
    "sample_hyperparameters",
    "score",
    "sphere_coordinates",
    "split_record",
    "to_arviz",
    "write_table",
]

_LAYERS = ("geometry", "margins.context", "distributions", "inference", "fitting", "fields", "io.tables", "diagnostics")

register_moved_modules()


def __getattr__(name: str) -> Any:
    # Layers load on first use, so that `stargp --help` does not wait for torch.
    if name in __all__:
        for layer in _LAYERS:
            module = import_module(f"{__name__}.{layer}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
