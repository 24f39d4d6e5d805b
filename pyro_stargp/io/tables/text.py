"""From the bytes of a file to a sheet: its encoding, its separator, its header and its rows.

The rows are split by the csv module, since pandas fills up a short row in silence and keeps no line numbers.
"""

import codecs
import csv
import gzip
import re
import zlib
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from ..._warn import warn
from ..messages import count, one_line, option
from .names import name_key, usual_role
from .sheet import Column, Sheet, as_texts, quoted, tidy

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEAD_LINES = 2000  # a weather service may list all of its stations above the header
_ROWS_CHECKED = 8  # below a header, to see whether they are as wide
_BLOCK_CELLS = 2**18  # held as Python strings at one time: about 20 MB
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_REMARKS = ("#", "```")
_DATE_LIKE = re.compile(r"\s*(\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}|\d{4}-\d\d\s*$)")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def read_sheet(path: Path, encoding: str | None = None, named: Collection[str] = ()) -> Sheet:
    """Read a text table. `named` are column names to know the header by, besides the usual ones."""
    try:
        with _open(path, "rb") as raw:
            chosen = _encoding_of(raw.read(4), encoding)
        guessed = encoding is None and chosen.startswith("utf-8")
        with _open(path, "rt", encoding=chosen, errors="surrogateescape" if guessed else "strict") as file:
            strays: list[int] = []
            lines = _mend(file, strays)
            head = list(islice(lines, _HEAD_LINES))
            separator, start = _find_header(head, {name_key(name) for name in named}, path)
            columns = _read_columns(chain(head[start:], lines), separator, start, path)
    except UnicodeError as error:
        raise ValueError(f"{path} is not in {chosen}; name its encoding with {option('encoding')}") from error
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"cannot read {path} ({one_line(error)}); check its permissions, or copy it again") from error
    if strays:
        chosen = "cp1252"
        warn(f"{path}, line {strays[0]} is not UTF-8 and was read as cp1252; name another with {option('encoding')}")
    return Sheet(str(path), columns, path.name.partition(".")[0], "".join(head[:start]), separator, chosen)


def _open(path: Path, mode: str, **options: str) -> IO[Any]:
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    return opener(path, mode, **options)


def _encoding_of(start: bytes, declared: str | None) -> str:
    if marked := [name for mark, name in _MARKS.items() if start.startswith(mark)]:
        return marked[0]
    if declared is not None:
        try:
            "".encode(declared)
        except LookupError:
            raise ValueError(f"there is no encoding {declared!r}; set {option('encoding')} to, say, cp1250") from None
        return declared
    return "utf-16-be" if start[::2] == b"\0\0" else "utf-16-le" if start[1::2] == b"\0\0" else "utf-8"


def _mend(lines: Iterable[str], strays: list[int]) -> Iterator[str]:
    """Read the bytes that are no UTF-8 as Windows does in the West, and note the first line with one."""
    for number, line in enumerate(lines, 1):
        if not line.isascii():
            line, found = _STRAY_BYTE.subn(_as_cp1252, line.replace("\ufeff", ""))
            if found and not strays:
                strays.append(number)
        yield line


def _as_cp1252(match: re.Match) -> str:
    byte = match[0].encode("ascii", "surrogateescape")
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1")


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.strip().removeprefix("# ").lstrip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_header(head: list[str], named: set[str], path: Path) -> tuple[str, int]:
    """Return the separator, and the index of the line that names most columns above rows of its own width."""
    if not any(line.strip() for line in head):
        raise ValueError(f"{path} is empty; export the table again")
    found = []
    for separator in (separator for separator in _SEPARATORS if any(separator in line for line in head)):
        rows = [(index, row) for index, line in enumerate(head) if any(row := _split(line, separator))]
        for position, (index, row) in enumerate(rows):
            below = [cells for _, cells in rows[position + 1 : position + 1 + _ROWS_CHECKED]]
            if len(row) < 2 or any(map(_DATE_LIKE.match, row[:2])):
                continue
            words = [cell for cell in row if not cell.lstrip("-")[:1].isdigit()]
            known = sum(bool(usual_role(word)[0]) or name_key(word) in named for word in words)
            if known or (below and _DATE_LIKE.match(below[0][0])):
                fits = 2 * sum(_width(cells) <= _width(row) <= len(cells) for cells in below) >= len(below)
                found.append(((fits and separator != " ", fits, known, _width(row), -index), separator, index))
    if not found:
        raise ValueError(
            f"{path} has no header that names its columns; start the table with a line such as date,station,lon,lat,pr "
            f"or, for positions, station,lon,lat; or name the column of dates with {option('time')}"
        )
    return max(found)[1:]


def _split(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(_reader([line], separator), [])]
    except csv.Error:
        return []


def _width(row: list[str]) -> int:
    """Return the number of cells up to the last that holds anything."""
    return next((len(row) - index for index, cell in enumerate(reversed(row)) if cell.strip()), 0)


def _read_columns(lines: Iterable[str], separator: str, start: int, path: Path) -> list[Column]:
    rows = _rows(_reader(lines, separator), separator, start, path)
    _, header = next(rows)
    names = [tidy(name) for name in (header[0].removeprefix("#"), *header[1:])]
    units = [""] * len(names)
    texts: list[list[np.ndarray]] = [[] for _ in names]
    codes: list[list[np.ndarray]] = [[] for _ in names]
    sizes, numbers = [0] * len(names), []
    first = list(islice(rows, 1))
    if first and _holds_units(first[0][1]):
        units = [tidy(cell).strip("()[]") for cell in first.pop()[1]]
    for block_lines, block in _blocks(chain(first, rows), len(names)):
        numbers.append(block_lines)
        for index, cells in enumerate(block.T):
            own, distinct = pd.factorize(cells)
            codes[index].append((own + sizes[index]).astype(np.int32))
            texts[index].append(as_texts([text.strip() for text in distinct]))
            sizes[index] += len(distinct)
    if not numbers:
        raise ValueError(f"{path} has no rows below its header in line {start + 1}; export the table again")
    where = f"{path}, line", np.concatenate(numbers)
    return [
        Column(name, np.concatenate(texts.pop(0)), np.concatenate(codes.pop(0)), *where, units=unit)
        for name, unit in zip(names, units, strict=True)
    ]


def _blocks(rows: Iterator[tuple[int, list[str]]], width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield lines and cells (rows, width). A list kept for each row would keep the garbage collector busy."""
    while True:
        lines, cells = [], []
        for line, row in islice(rows, max(1, _BLOCK_CELLS // width)):
            lines.append(line)
            cells.extend(row)
        if not lines:
            return
        yield np.array(lines), np.array(cells, object).reshape(-1, width)


def _holds_units(row: list[str]) -> bool:
    """No row of data is without a cell that starts like a date or a number."""
    return not any(re.match(r"\s*[-+.,]?\d|.*\d{4}", cell) for cell in row)


def _rows(reader: Any, separator: str, start: int, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield the header and the rows with their lines, all of one width. Empty rows and remarks are passed over."""
    header, width, end = None, 0, start
    try:
        for row in reader:
            line, end = end + 1, start + reader.line_num
            if end > line and any("\n" in cell and separator in cell.partition("\n")[2] for cell in row):
                raise ValueError(f"{path}, line {line}: a quotation mark is not closed; close or remove it")
            if header is None:
                header, width = row[: _width(row)], _width(row)
                yield line, header
                continue
            if not (row and row[0].strip()) and not _width(row):
                continue
            if len(row) != width:
                if _width(row) <= width < len(row):
                    row = row[:width]
                elif row[0].startswith(_REMARKS) or row == ["\x1a"]:
                    continue
                else:
                    raise ValueError(
                        f"{path}, line {line} ({quoted(separator.join(row))}) has {count(len(row), 'cell')} and the "
                        f"header {width}; give it one for each column, or start it with # if it is a remark"
                    )
            if row != header:  # files that were joined end to end repeat it
                yield line, row
    except csv.Error as error:
        raise ValueError(f"{path}, line {end + 1}: {one_line(error)}; look for a stray quotation mark") from error
