"""Several files as one ensemble: a file for each member, period or experiment, or for each of all three."""

from pathlib import Path

import numpy as np
import xarray as xr

from ..axes import find_replicate_and_time, is_member_label, is_reference_time
from ..decoding.missing import PACKINGS, VALID, packings_of
from ..decoding.values import as_floats
from ..members import EXPERIMENT, MEMBER_START
from ..messages import count, listing, notes_of, with_note
from ..sizes import check_memory
from ..timing.calendars import holds_dates
from ..timing.times import sort_times
from .conforming import check_units_agree, conform, in_one_calendar, with_time_dimension
from .parts import Part, concatenate
from .runs import find_runs


def join_files(datasets: list[xr.Dataset], paths: list[Path]) -> xr.Dataset:
    """Join files of one variable each. Those that continue each other in time form one member's record.

    Where the members differ in them, the coordinates `experiment`, `variant` and `model` say what each is.
    """
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("a file is named twice, which would count its values twice; name each once")
    name = next(iter(datasets[0].data_vars))
    if datasets[0][name].chunks is None:
        check_memory(2 * sum(dataset.nbytes for dataset in datasets), "joining these files", "name fewer of them")
        datasets = [dataset.compute() for dataset in datasets]
    notes = [note for dataset in datasets for note in notes_of(dataset)]
    datasets = _each_by_its_own_attributes(datasets, paths, notes)
    units = check_units_agree(datasets, paths)
    datasets = in_one_calendar(with_time_dimension(datasets), paths)
    first = datasets[0]
    replicate, time = find_replicate_and_time(first[name])
    member = replicate or next((str(key) for key in first.coords if is_member_label(first, key)), "member")
    parts = []
    for dataset, path in zip(datasets, paths, strict=True):
        try:
            if dataset is not datasets[0]:
                dataset, first = conform(dataset, first, member)
        except ValueError as error:
            raise ValueError(f"{path} does not match {paths[0]}: {error}") from error
        if time is not None:
            dataset = dataset.isel({time: sort_times(dataset[name], time)})
        parts.append(Part.of(dataset, path, member, time))
    if time is not None and len({holds_dates(part.times) for part in parts}) > 1:
        undated = listing((part.paths[0] for part in parts if not holds_dates(part.times)), 3)
        raise ValueError(
            f"the times in {undated} are no dates, unlike the others'; give them units such as 'days since 2000-01-01'"
        )

    runs = find_runs(parts, notes)
    joined = runs[0].dataset if len(runs) == 1 else _as_members(runs, member, notes)
    grid = {
        key: axis.variable for key, axis in first.coords.items() if axis.ndim and not {member, time} & set(axis.dims)
    }
    joined = joined.assign_coords(grid)
    values = joined.variables[name]
    values.attrs = values.attrs | ({} if units is None else {"units": units})
    for key in VALID:  # each file has been held to its own
        if len({str(dataset[name].attrs.get(key)) for dataset in datasets}) > 1:
            values.attrs.pop(key, None)
    values.encoding = values.encoding | {
        PACKINGS: sorted({each for data in datasets for each in packings_of(data[name])})
    }
    return with_note(joined, f"{len(paths):,} files as {count(len(runs), 'run')}", *notes)


def _each_by_its_own_attributes(datasets: list[xr.Dataset], paths: list[Path], notes: list[str]) -> list[xr.Dataset]:
    results, masked = [], []
    for dataset, path in zip(datasets, paths, strict=True):
        ((name, data),) = dataset.data_vars.items()
        found: list[str] = []
        results.append(dataset.assign({name: as_floats(data, (), found).variable}))
        masked += [f"{note} in {path.name}" for note in found]
    notes += [listing(masked, 2)] if masked else []
    return results


def _as_members(runs: list[Part], member: str, notes: list[str]) -> xr.Dataset:
    joined = concatenate([run.dataset for run in runs], member)
    if member not in joined.indexes or not joined.indexes[member].is_unique:
        joined = joined.assign_coords({member: np.arange(joined.sizes[member])})
    each: dict[str, list] = {
        EXPERIMENT: [run.experiment for run in runs],
        "variant": [run.variant for run in runs],
        "model": [run.model for run in runs],
    }
    for key, axis in runs[0].dataset.coords.items():
        if not axis.ndim and is_reference_time(joined, key) and all(key in run.dataset.coords for run in runs):
            each[str(key)] = [run.dataset[key].values[()] for run in runs]
    if runs[0].time is not None and holds_dates(runs[0].times):
        each[MEMBER_START] = [run.times[0] for run in runs]
    differing = {key: values for key, values in each.items() if len(set(values)) > 1 and key != member}
    if "model" in differing:
        notes.append(f"runs of different models ({listing(dict.fromkeys(each['model']), 4)}) as members")
    sizes = [run.dataset.sizes.get(member, 1) for run in runs]
    attrs = {key: joined[key].attrs for key in differing if key in joined.coords}
    joined = joined.assign_coords(
        {key: (member, np.repeat(values, sizes), attrs.get(key)) for key, values in differing.items()}
    )
    # What is true of one run only must not be said of the draws.
    joined.attrs = {
        key: value
        for key, value in joined.attrs.items()
        if all(str(run.dataset.attrs.get(key)) == str(value) for run in runs)
    }
    return joined
