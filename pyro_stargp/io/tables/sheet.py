"""A table as named columns of text, whether it came from a file or from a DataFrame."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
FORMULA_STARTS = ("=", "+", "-", "@")

_SHOWN = 40  # characters of a cell that a message quotes
_UNSEEN = re.compile(r"[\x00-\x08\x0e-\x1f\u200b\ufeff]")


@dataclass(frozen=True, eq=False)
class Column:
    """Row k holds `texts[codes[k]]`, so that a text is parsed once however often it stands there."""

    name: str
    texts: np.ndarray
    codes: np.ndarray
    source: str  # what a message calls the table
    lines: np.ndarray  # for each row, its line in the file or its position in the DataFrame
    numbers: np.ndarray | None = None  # what `texts` stand for, where a DataFrame held numbers
    units: str = ""

    def place(self, row: int) -> str:
        return f"{self.source} {self.lines[row]}"

    def fault(self, entry: int, complaint: str) -> ValueError:
        """Return the error for `texts[entry]`, at the first row that holds it."""
        return self.fault_at(int(np.argmax(self.codes == entry)), complaint)

    def fault_at(self, row: int, complaint: str) -> ValueError:
        text = str(self.texts[self.codes[row]])
        return ValueError(f"{self.place(row)}, column {quoted(self.name)}: {quoted(text)} {complaint}")

    def labels(self, key: Callable[[str], str] = str) -> tuple[list[str], np.ndarray]:
        """Return the texts that differ by `key`, each as it was first spelled, and which of them each row holds."""
        texts = [tidy(text) for text in self.texts.tolist()]
        groups = pd.factorize(np.array([key(text) for text in texts], object))[0].astype(np.int32)
        return [texts[first] for first in np.unique(groups, return_index=True)[1]], groups[self.codes]

    @property
    def is_blank(self) -> bool:
        return not (self.texts != "").any()


@dataclass(frozen=True, eq=False)
class Sheet:
    """The columns of one table, and how its file was written."""

    name: str
    columns: list[Column]
    stem: str = ""
    title: str = ""  # what stands above the header
    separator: str = ","
    encoding: str = "utf-8"
    calendar: str | None = None


def from_frame(frame: pd.DataFrame) -> Sheet:
    """Return the sheet of a DataFrame. An index counts as columns if it has names or holds dates."""
    if frame.columns.nlevels > 1:
        raise ValueError("the DataFrame's columns have several levels; move the stations to the rows with .stack()")
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    levels = [level for level in levels if level.name is not None or level.dtype.kind not in "iu"]
    named = [(level.name, level) for level in levels if level.name is None or level.name not in frame.columns]
    lines = np.flatnonzero(frame.notna().any(axis=1) | bool(named))
    if not lines.size:
        raise ValueError("the DataFrame has no rows; check the selection that made it")
    columns, calendar = [], None
    for name, series in (*named, *frame.items()):
        codes, values = pd.factorize(series.take(lines), use_na_sentinel=False)
        numbers, absent = None, np.asarray(pd.isna(values))
        if values.dtype.kind in "iuf":
            numbers = values.to_numpy(np.float64, na_value=np.nan)
            texts = as_texts(values.to_numpy(np.float64, na_value=np.nan) if absent.any() else np.asarray(values))
        elif values.dtype.kind == "M":
            texts = as_texts(values.astype(str).tolist())  # without the clock, if that is midnight throughout
        else:
            texts = as_texts([str(value).strip() for value in values])
            calendar = calendar or getattr(values[0], "calendar", None)
        texts[absent] = ""
        label = "" if name is None else tidy(str(name))
        columns.append(Column(label, texts, codes, "the DataFrame, row", lines, numbers))
    return Sheet("the DataFrame", columns, calendar=calendar)


def as_texts(texts: Sequence[Any] | np.ndarray) -> np.ndarray:
    """Return an array of text that takes a quarter of the memory of Python's strings."""
    return np.asarray(texts, np.dtypes.StringDType())


def tidy(text: str) -> str:
    """Return a name without padding, unseen characters, or the apostrophe that guards a formula."""
    text = " ".join(unicodedata.normalize("NFC", _UNSEEN.sub("", text)).split())
    return text[1:] if text.startswith("'") and text[1:].startswith(FORMULA_STARTS) else text


def station_key(name: str) -> str:
    """Return what is left of a station's name when a spreadsheet has been at it: 0042, 42 and 42.0 are one."""
    whole = re.fullmatch(r"0*(\d+?)(?:[.,]0)?", name)
    return whole[1] if whole else name.casefold()


def quoted(text: str) -> str:
    return repr(text if len(text) <= _SHOWN else text[:_SHOWN] + "...")
