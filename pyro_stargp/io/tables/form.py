"""What a user can say about a table, and what is remembered of it so that draws are written alike."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any, TypedDict

import pandas as pd

FORM_ATTRIBUTE = "stargp_table"
TIME, STATION, MEMBER, PAST = "time", "station", "member", "past"


class TableOptions(TypedDict, total=False):
    """The keywords for station tables; see [`read_table`][pyro_stargp.read_table]."""

    stations: str | os.PathLike | pd.DataFrame | None
    date_order: str | None
    decimal: str | None
    encoding: str | None


@dataclass(frozen=True)
class Form:
    """How a table was laid out and written."""

    columns: Sequence[Sequence[str]] = ()  # each header, with the variable, coordinate or part of the date under it
    wide: bool = False  # a column for each station follows `columns`
    separator: str = ","
    decimal: str = "."
    encoding: str = "utf-8"
    dates: str = ""  # a template for `spell`
    date_order: str | None = None
    gap_words: Sequence[str] = ()

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "Form":
        """Return the form that a Dataset's attributes hold, or that of a plain long table."""
        stored = json.loads(attrs.get(FORM_ATTRIBUTE, "{}"))
        return cls(**{field.name: stored[field.name] for field in fields(cls) if field.name in stored})

    def as_attributes(self) -> dict[str, str]:
        return {FORM_ATTRIBUTE: json.dumps(asdict(self))}
