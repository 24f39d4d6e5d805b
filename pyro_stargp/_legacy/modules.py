"""Where the modules of earlier releases went. Pickles store module paths, so the old ones must still import."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any


def _moved(old: str, new: str, names: str) -> dict[str, str]:
    return {f"{old}.{name}": f"{new}.{name}" for name in names.split()}


_ROOT = __name__.partition(".")[0]
# Old path: new path, both within the package.
_MOVED = {
    "distributions.censoring": "margins.limits",
    "fields.cluster": "cluster",
    "fields.joining": "io.files.joining",
    "fields.times": "io.timing.times",
    "fields.values": "io.decoding.values",
    "fields.limits": "io.sizes",
    **_moved("distributions", "autoregression", "autoregression batching checks guards hyperparameters linear"),
    **_moved("distributions", "autoregression", "priors recipe student transform window"),
    **_moved("distributions", "inference", "conditioning scoring"),
    **_moved("distributions", "hidden", "gibbs observations"),
    **_moved("distributions", "margins", "marginals standardization"),
    **_moved("fields", "io", "axes layout messages places reading records training writing"),
    **_moved("fitting", "fitting.margins", "bounds"),
    **_moved("diagnostics", "diagnostics.plots", "maps"),
    "diagnostics.field_plots": "diagnostics.plots.fields",
    "diagnostics.model_plots": "diagnostics.plots.model",
    "diagnostics.score_plots": "diagnostics.plots.scores",
}


class _MovedModule(ModuleType):
    """Stands for a module that has moved, and imports it only when one of its names is asked for."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(import_module(f"{_ROOT}.{_MOVED[self.__name__.partition('.')[2]]}"), name)


def register_moved_modules() -> None:
    """Make the old paths importable."""
    for old in _MOVED:
        sys.modules.setdefault(f"{_ROOT}.{old}", _MovedModule(f"{_ROOT}.{old}"))
