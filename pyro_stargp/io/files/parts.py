"""What one file of several says about itself: whose run it is, of which experiment, and when."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from ..axes import is_reference_time
from ..messages import listing
from ..timing.times import Clock, format_time, time_coordinate

# The attributes of CMIP6, CORDEX and CMIP5, and of our own draws.
_VARIANT = ("variant_label", "driving_variant_label", "driving_model_ensemble_member", "ensemble_member")
_COUNTERS = ("realization", "initialization_method", "physics_version")
_MODEL = ("source_id", "model_id", "driving_source_id", "driving_model_id")
EXPERIMENT_ATTRIBUTES = ("experiment_id", "driving_experiment_id", "driving_experiment_name", "experiment", "scenario")


@dataclass(frozen=True, eq=False)
class Part:
    """A stretch of one run, or of several members at once."""

    paths: tuple[Path, ...]
    dataset: xr.Dataset
    time: str | None
    model: str
    experiment: str
    variant: str  # the member's label; empty if the file gives none
    labels: tuple[str, ...]  # along a dimension of members, where they may be a mere count
    parent: tuple[str, str]  # the experiment and variant that it says it continues

    @classmethod
    def of(cls, dataset: xr.Dataset, path: Path, member: str, time: str | None) -> "Part":
        def first(keys: tuple[str, ...], pattern: str = "$^") -> str:
            scalars = {key: axis.item() for key, axis in dataset.coords.items() if key in keys and axis.size == 1}
            named = re.search(rf"(?<![a-zA-Z\d])({pattern})(?![a-zA-Z\d])", path.stem)
            found = (str(value) for key in keys if (value := scalars.get(key, dataset.attrs.get(key))) is not None)
            return next(found, named[0] if named else "")

        counters = [f"{key[0]}{dataset.attrs[key]}" for key in _COUNTERS if key in dataset.attrs]
        variant = first(_VARIANT) or "".join(counters) or first((), r"r\d+i\d+p\d+(f\d+)?")
        labels = tuple(map(str, dataset[member].values.ravel())) if member in dataset.coords else ()
        if len(labels) == 1:
            variant = labels[0] if variant in ("", labels[0]) else f"{variant} {labels[0]}"
        if "stargp_seed" in dataset.attrs:
            variant = f"{variant} seed {dataset.attrs['stargp_seed']}".strip()
        model = " ".join(str(dataset.attrs[key]) for key in _MODEL if key in dataset.attrs)
        experiment = first(EXPERIMENT_ATTRIBUTES, r"historical|ssp\d{3}(-over)?|rcp\d\d")
        parent = first(("parent_experiment_id",)), first(("parent_variant_label", "parent_experiment_rip"))
        return cls((path,), dataset, time, model, experiment, variant, labels if len(labels) > 1 else (), parent)

    @cached_property
    def clock(self) -> Clock:
        return Clock.of(time_coordinate(self.dataset, str(self.time)))

    @property
    def times(self) -> np.ndarray:
        return self.clock.values

    @property
    def values(self) -> xr.Variable:
        return next(iter(self.dataset.data_vars.values())).variable

    @property
    def reference_time(self) -> str:
        """When the forecast in this file was started; empty if it does not say."""
        coords = self.dataset.coords
        return listing(
            coords[key].values for key in coords if not coords[key].ndim and is_reference_time(self.dataset, key)
        )

    def before(self, time: object) -> "Part":
        return replace(self, dataset=self.dataset.isel({str(self.time): slice(np.count_nonzero(self.times < time))}))

    def __str__(self) -> str:
        span = "" if self.time is None else f" ({format_time(self.times[0])} to {format_time(self.times[-1])})"
        return f"{listing(self.paths, 2)}{span}"


def concatenate(datasets: list[xr.Dataset], dim: str) -> xr.Dataset:
    """Concatenate along `dim`; every other coordinate is the first dataset's."""
    (name,) = datasets[0].data_vars
    along = [key for key, axis in datasets[0].coords.items() if dim in (key, *axis.dims)]
    along = [key for key in along if all(key in part.coords and dim in (key, *part[key].dims) for part in datasets)]
    shared = {key: axis.variable for key, axis in datasets[0].coords.items() if dim not in (key, *axis.dims)}
    bare = [part.drop_vars(set(part.coords) - set(along)) for part in datasets]
    joined = xr.concat(bare, dim, data_vars=[name], coords="minimal", compat="override", join="override")
    return joined.assign_coords(shared)
