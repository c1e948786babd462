"""Recorded tables, read as people save them."""

from stationioc.tables.column import Column
from stationioc.tables.options import TableOptions
from stationioc.tables.table import Table, read_table

__all__ = ["Column", "Table", "TableOptions", "read_table"]
