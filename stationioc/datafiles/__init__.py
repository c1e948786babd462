"""Recorded tables, read as people save them."""

from stationioc.datafiles.column import Column
from stationioc.datafiles.data_file import DataFile, read_table
from stationioc.datafiles.options import TableOptions

__all__ = ["Column", "DataFile", "TableOptions", "read_table"]
