"""Wording shared by the messages, which read the same in Python and on the command line."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

NOTES = "stargp_read_as"


def option(name: str) -> str:
    """Return an option as both of its audiences spell it."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Return the first few items, separated by commas."""
    names = [str(item) for item in items]
    return ", ".join(names[:limit]) + (f" and {len(names) - limit:,} more" if len(names) > limit else "")


def count(number: int, noun: str) -> str:
    """Return a number with its noun: "1 place", "2,000 places"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def one_line(text: object) -> str:
    """Return the text with its line breaks and indents closed up."""
    return " ".join(str(text).split())


def with_note(dataset: xr.Dataset, *texts: str) -> xr.Dataset:
    """Return the dataset with a record of how it was read, which the model's summary will show."""
    return dataset.assign_attrs({NOTES: list(dict.fromkeys([*notes_of(dataset), *texts]))}) if texts else dataset


def notes_of(dataset: xr.Dataset) -> list[str]:
    return [str(note) for note in np.atleast_1d(dataset.attrs.get(NOTES, []))]
