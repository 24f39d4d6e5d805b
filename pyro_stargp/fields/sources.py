"""What the user hands over, with tables turned into Datasets before anything else sees them."""

from collections.abc import Sequence
from typing import Any, TypeAlias, Unpack

from ..io.layout import Layout
from ..io.messages import option
from ..io.reading import Source
from ..io.tables import Table, TableOptions, as_fills, is_table, read_like, read_table, with_numbers
from ..io.training import Intake

Data: TypeAlias = Source | Table


def training_source(
    data: Data, var: str | None, missing: Any, roles: dict[str, Any], **table: Unpack[TableOptions]
) -> tuple[Any, str | None, list[float], dict[str, Any]]:
    """Return the source, and what `var`, the fill values and the options of `find_axes` are once a table is read."""
    fills = as_fills(missing)
    numbers = [fill for fill in fills if not isinstance(fill, str)]
    if _is_table(data, table):
        dataset = read_table(data, var=var, missing=fills, **roles, **table)  # type: ignore[arg-type]
        name = None if var is None else str(next(iter(dataset.data_vars)))
        return dataset, name, numbers, dict.fromkeys(roles) | {"space": roles.get("space")}
    source = with_numbers(data, [var] if var else [], fills)
    if source is data and len(numbers) < len(fills):
        raise ValueError(f"only tables have words for gaps; set {option('missing')} to numbers")
    return source, var, numbers, roles


def held_out_source(
    data: Data, layout: Layout, intake: Intake, var: str | None = None, **table: Unpack[TableOptions]
) -> Any:
    """Return data for a fitted model. A table is read as the training table was, at the model's stations."""
    names: Sequence[str] = [layout.name]
    if not _is_table(data, table):
        return with_numbers(data, [var] if var else names, intake.missing)
    axes = layout.axes
    places: dict[str, Any] = {"space_dims": axes.space_dims, "space": axes.space}
    return read_like(data, layout.grid, variables=names, missing=intake.missing, var=var, **places, **table)  # type: ignore[arg-type]


def _is_table(data: Data, options: TableOptions) -> bool:
    if unknown := set(options) - set(TableOptions.__annotations__):
        raise TypeError(f"got an unexpected keyword argument {unknown.pop()!r}")
    if is_table(data):
        return True
    if given := [name for name, value in options.items() if value is not None]:
        flag = f"--{given[0].replace('_', '-')} ({given[0]}= in Python)"
        raise ValueError(f"{flag} is for DataFrames and text tables, whose names end in .csv or .txt; leave it out")
    return False
