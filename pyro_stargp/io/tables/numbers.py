"""Cells as numbers: decimal marks, gaps and traces."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._warn import warn
from ..messages import count, option
from .sheet import Column

# A dash is not among them: in many rain tables it means a dry day.
_GAPS = frozenset({"", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "<na>"})
_TRACES = frozenset({"t", "tr", "trace"})
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NUMBER = {
    mark: re.compile(rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?")
    for mark, group in (".,", ",.")
}
_WITHOUT_GROUPS = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
_DECLARED = re.compile(r"(?i)(?:missing|no.?data|fill)[a-z _]{0,20}[\s:=,;\"]+(-9{2,}(?:[.,]\d+)?|9{3,}(?:[.,]9+)?)\b")


@dataclass
class Numerals:
    """How one table writes its numbers."""

    mark: str | None = None  # the decimal mark, if anything tells it
    is_certain: bool = False  # a user's word holds against a column's own evidence
    fills: Sequence[float] = ()
    gap_words: frozenset[str] = _GAPS
    traces: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        columns: Iterable[Column],
        decimal: str | None = None,
        missing: Sequence[float | str] = (),
        *,
        separator: str = ",",
        title: str = "",
    ) -> "Numerals":
        """Find the decimal mark from the columns of numbers, and the fill values that the title lines declare."""
        if decimal not in (None, *_NUMBER):
            raise ValueError(f"{decimal!r} is no decimal mark; set {option('decimal')} to '.' or ','")
        shown = {decimal} if decimal else {_mark_shown(column) for column in columns} - {None}
        mark = shown.pop() if len(shown) == 1 else None
        fills = [float(fill) for fill in missing if not isinstance(fill, str)]
        fills += [float(fill.replace(",", ".")) for fill in _DECLARED.findall(title)]
        words = _GAPS | {word.strip().casefold() for word in missing if isinstance(word, str)}
        return (
            cls(mark, decimal is not None, fills, words) if mark or separator != ";" else cls(";", False, fills, words)
        )

    def read(self, column: Column, variable: str | None = None) -> np.ndarray:
        """Return each row's number, NaN for a gap. Only the column of a `variable` may hold traces."""
        if column.numbers is None:
            values, traces = self._parse(column, variable is not None)
        else:
            values, traces = column.numbers.copy(), []
        for fill in self.fills:
            values[np.isclose(values, fill, rtol=1e-6, atol=0)] = np.nan
        if np.isinf(values).any():
            raise column.fault(int(np.argmax(np.isinf(values))), "is infinite; mend it, or leave it empty as a gap")
        if traces and variable is not None:
            if (values < 0).sum() > max(1, (values == 0).sum() - len(traces)):
                raise column.fault(traces[0], "marks a trace, but the column holds negative values; mend one of them")
            self.traces[variable] = self.traces.get(variable, 0) + int(np.isin(column.codes, traces).sum())
        return values[column.codes]

    def warn_of_traces(self) -> None:
        for variable, number in self.traces.items():
            warn(f"{variable!r} holds {count(number, 'trace')} (T), read as 0: too little to measure")

    def _parse(self, column: Column, with_traces: bool) -> tuple[np.ndarray, list[int]]:
        mark = self.mark if self.is_certain else _mark_shown(column) or self.mark
        if mark == ";":  # nothing but the separator tells, and it goes with a decimal comma
            mark = "," if _has(column, ",") else "."
        values, traces = np.full(len(column.texts), np.nan), []
        for entry, text in enumerate(column.texts):
            if mark != "," and _PLAIN.fullmatch(text):
                values[entry] = float(text)
            elif (word := text.casefold()) in self.gap_words:
                continue
            elif with_traces and word in _TRACES:
                values[entry] = 0.0
                traces.append(entry)
            elif mark and _NUMBER[mark].fullmatch(text := _plain(text)):
                values[entry] = float(text.translate(_WITHOUT_GROUPS[mark]))
            elif not mark and "," not in text and _NUMBER["."].fullmatch(text := _plain(text)):
                values[entry] = float(text.translate(_WITHOUT_GROUPS["."]))
            elif _is_number(text):
                doubt = f"is no number with the decimal mark {mark!r}" if mark else "may be thousands or a decimal"
                raise column.fault(entry, f"{doubt}; write all numbers alike, or set {option('decimal')}")
            else:
                raise column.fault(
                    entry, f"is not a number; write one, or if it marks a gap say so with {option('missing')}"
                )
        return values, traces


def holds_numbers(column: Column) -> bool:
    """Return whether a column is meant as numbers: it has one, or all its cells start like one, as in "3 mm"."""
    if column.numbers is not None:
        return not column.is_blank
    if any(map(_is_number, column.texts)):
        return True
    texts = [text for text in column.texts if text.casefold() not in _GAPS]
    return bool(texts) and all(re.fullmatch(r"[<>~(]?[-+]?[\d.,]+ ?[^\d]*", text) for text in texts)


def _plain(text: str) -> str:
    """Return a number with the digits, spaces and minus of ASCII. Powers and fractions stay, to be refused."""
    if text.isascii() or any(unicodedata.category(letter) == "No" for letter in text):
        return text
    return unicodedata.normalize("NFKC", text).replace("−", "-")


def _is_number(text: str) -> bool:
    return any(pattern.fullmatch(_plain(text)) for pattern in _NUMBER.values())


def _has(column: Column, mark: str) -> bool:
    return bool((np.strings.find(column.texts, mark) >= 0).any())


def _mark_shown(column: Column) -> str | None:
    """Return the decimal mark of the first number that can be read in one way only, as 1,5 can and 1,500 cannot."""
    if column.numbers is not None:
        return None
    marked = (np.strings.find(column.texts, ",") >= 0) | (np.strings.find(column.texts, ".") >= 0)
    for entry in np.flatnonzero(marked):
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(_plain(column.texts[entry]))]
        if len(marks) == 1:
            return marks[0]
    return None
