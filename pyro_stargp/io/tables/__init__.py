"""Station tables: text files and DataFrames to Datasets over (time, station), and back."""

from .arrays import with_numbers
from .form import TableOptions
from .reading import Table, as_fills, is_table, read_like, read_table
from .writing import check_fits_table, is_table_name, write_table

__all__ = [
    "Table",
    "TableOptions",
    "as_fills",
    "check_fits_table",
    "is_table",
    "is_table_name",
    "read_like",
    "read_table",
    "with_numbers",
    "write_table",
]
