"""Where the modules of earlier releases went. Pickles store module paths, so the old ones must still import."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# Old path: new path, both within the package.
_MOVED = {
    "distributions.censoring": "margins.limits",
    **{f"distributions.{name}": f"margins.{name}" for name in ("marginals", "standardization")},
    **{
        f"distributions.{name}": f"autoregression.{name}"
        for name in ("autoregression", "hyperparameters", "linear", "priors", "recipe", "transform", "window")
    },
    "distributions.scoring": "inference.scoring",
    "fitting.bounds": "fitting.margins.bounds",
    **{f"fields.{name}": f"io.{name}" for name in ("axes", "layout", "times", "training")},
}


class _MovedModule(ModuleType):
    """Stands for a module that has moved, and imports it only when one of its names is asked for."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(import_module(f"{__package__}.{_MOVED[self.__name__.partition('.')[2]]}"), name)


def register_moved_modules() -> None:
    """Make the old paths importable."""
    for old in _MOVED:
        sys.modules.setdefault(f"{__package__}.{old}", _MovedModule(f"{__package__}.{old}"))
