"""Which column of a sheet holds the dates, the stations, their positions and the members."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from ..messages import listing, option
from .dates import Times, read_dates, read_parts, with_clock
from .names import DATE_PARTS, SHORT_PARTS, name_key, usual_role
from .sheet import Column, Sheet, quoted, station_key


@dataclass(frozen=True, eq=False)
class Roles:
    """The columns of a sheet by role, and the rest: variables, stations of a wide table, or remarks."""

    sheet: Sheet
    columns: dict[str, Column]
    rest: list[Column]

    @classmethod
    def of(cls, sheet: Sheet, named: Mapping[str, str], values: Collection[str] = ()) -> "Roles":
        """Find the roles. `named` gives the column of some; the names in `values` have none, whatever they suggest."""
        free = [column for column in sheet.columns if column.name or not column.is_blank]
        _refuse_repeats(sheet)
        found = {}
        for role, name in named.items():
            matches = [column for column in free if name_key(column.name) == name_key(name)]
            if not matches:
                raise ValueError(f"{sheet.name} has no column {name!r}; its columns are {headers(sheet.columns)}")
            found[role] = matches[0]
            free.remove(matches[0])
        for column in sorted(free, key=lambda column: usual_role(column.name)[1]):
            role = usual_role(column.name)[0]
            if role == "time" and role in found and name_key(column.name) in ("time", "zeit", "timeutc", "obstime"):
                role = "hour"
            if role and role not in found and station_key(column.name) not in values:
                found[role] = column
        if "time" in found and "year" in found and "hour" not in found and _holds_clock(found["time"]):
            found["hour"] = found.pop("time")
        for column in free if "time" not in found else ():
            role, after = SHORT_PARTS.get(name_key(column.name), ("", ""))
            if after in found and role not in found:
                found[role] = column
        if "lon" in found or not {"x", "y"} <= set(found):
            found = {role: column for role, column in found.items() if role not in ("x", "y") or role in named}
        if "time" not in found and "year" not in found:
            # Dates under a name of their own, or under none, as pandas and R write an index.
            if "day" in found and "month" not in found:
                found["time"] = found.pop("day")
            elif "month" in found and "day" not in found:
                found["time"] = found.pop("month")
        return cls(sheet, found, [column for column in free if column not in found.values()])

    def with_time(self) -> "Roles":
        """Take the first column for the dates if no name tells them and it looks so, as an unnamed index may."""
        if "time" in self.columns or "year" in self.columns:
            return self
        first = self.sheet.columns[0]
        if first not in self.rest or first.texts[0].lstrip("-").replace(".", "", 1).replace(",", "", 1).isdigit():
            raise ValueError(
                f"{self.sheet.name} has no column of dates among {headers(self.sheet.columns)}; "
                f"call it date, give year, month and day, or name it with {option('time')}"
            )
        return Roles(self.sheet, self.columns | {"time": first}, self.rest[1:])

    def times(self, order: str | None, usual: str | None, calendar: str | None) -> Times:
        """Return the time of each row."""
        parts = {part: self.columns[part] for part in DATE_PARTS if part in self.columns}
        calendar = self.sheet.calendar or calendar
        if "time" in self.columns:
            times = read_dates(self.columns["time"], order, usual, calendar)
        else:
            times = read_parts(parts, calendar)
        if "hour" not in parts or times.has_clock:
            return times
        if times.values.dtype.kind in "if":
            raise parts["hour"].fault_at(0, "is a time of day beside times that are no dates; give dates")
        return with_clock(times, parts)


def headers(columns: Collection[Column]) -> str:
    return listing(quoted(column.name) for column in columns)


def _holds_clock(column: Column) -> bool:
    return ":" in column.texts[0][:3]


def _refuse_repeats(sheet: Sheet) -> None:
    seen = set()
    for name in (column.name for column in sheet.columns if column.name):
        if station_key(name) in seen:
            raise ValueError(f"{sheet.name} has two columns {quoted(name)}; give each a name of its own")
        seen.add(station_key(name))
