"""What the user hands over, with tables turned into Datasets before anything else sees them."""

from collections.abc import Sequence
from typing import Any, TypeAlias, Unpack

import xarray as xr

from ..io.layout import Layout
from ..io.messages import option
from ..io.reading import Source
from ..io.tables import Table, TableOptions, as_fills, is_table, read_like, read_table, with_numbers
from ..io.tables.names import name_key
from ..io.training import Intake

Data: TypeAlias = Source | Table


def training_source(
    data: Data, var: str | Sequence[str] | None, missing: Any, roles: dict[str, Any], **table: Unpack[TableOptions]
) -> tuple[Any, str | Sequence[str] | None, list[float], dict[str, Any]]:
    """Return the source, and what `var`, the fill values and the options of `find_axes` are once a table is read."""
    fills = as_fills(missing)
    numbers = [fill for fill in fills if not isinstance(fill, str)]
    if _is_table(data, table):
        dataset = read_table(data, var=var, missing=fills, **roles, **table)  # type: ignore[arg-type]
        found = _as_asked(dataset, names_of(var))
        var = found[0] if isinstance(var, str) else var and found
        return dataset, var, numbers, dict.fromkeys(roles) | {"space": roles.get("space")}
    source = with_numbers(data, names_of(var), fills)
    if source is data and len(numbers) < len(fills):
        raise ValueError(f"only tables have words for gaps; set {option('missing')} to numbers")
    return source, var, numbers, roles


def held_out_source(
    data: Data, layout: Layout, intake: Intake, var: str | Sequence[str] | None = None, **table: Unpack[TableOptions]
) -> Any:
    """Return data for a fitted model. A table is read as the training table was, at the model's stations."""
    names = [part.name for part in layout.parts]
    if not _is_table(data, table):
        return with_numbers(data, names_of(var) or names, intake.missing)
    axes = layout.axes
    places: dict[str, Any] = {"space_dims": axes.space_dims, "space": axes.space}
    return read_like(data, layout.grid, variables=names, missing=intake.missing, var=var, **places, **table)  # type: ignore[arg-type]


def observed_source(data: Any, layout: Layout, intake: Intake, **table: Unpack[TableOptions]) -> Any:
    """Return observations. A table's stations are the model's, unless it gives their positions itself."""
    if not _is_table(data, table):
        return data
    try:
        return read_table(data, var=None if layout.variables else layout.name, missing=intake.missing, **table)
    except ValueError:
        if len(layout.axes.space_dims) > 1:
            raise
        return held_out_source(data, layout, intake, **table)


def names_of(var: str | Sequence[str] | None) -> list[str]:
    """Return the names of the variables, of which there must be at least one if any are named, and no two alike."""
    names = [] if var is None else [var] if isinstance(var, str) else list(var)
    if var is not None and not (
        names and all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    ):
        raise ValueError(f"{option('var')} is {var!r}; pass a name, or a list that names each variable once")
    return names


def _as_asked(table: xr.Dataset, names: list[str]) -> list[str]:
    """The table's own spellings of the variables, in the order in which they were named."""
    found = [str(name) for name in table.data_vars]
    own = {name_key(name): name for name in found}
    return [own[name_key(name)] for name in names] if all(name_key(name) in own for name in names) else found


def _is_table(data: Data, options: TableOptions) -> bool:
    if unknown := set(options) - set(TableOptions.__annotations__):
        raise TypeError(f"got an unexpected keyword argument {unknown.pop()!r}")
    if is_table(data):
        return True
    if given := [name for name, value in options.items() if value is not None]:
        flag = f"--{given[0].replace('_', '-')} ({given[0]}= in Python)"
        raise ValueError(f"{flag} is for DataFrames and text tables, whose names end in .csv or .txt; leave it out")
    return False
