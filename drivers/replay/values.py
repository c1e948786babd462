"""A column's cells as the values of a record."""

import numpy as np

from stationioc.datafiles import Column
from stationioc.errors import Refused
from stationioc.layout.record_types import Fields
from stationioc.layout.values import Array

TYPES = ("ai", "longin", "int64in", "bi", "mbbi", "stringin", "lsi")


def values_for(fields: Fields, column: Column) -> Array:
    """NaN or None where a cell is missing. Raises `StationError` for a cell that the record cannot take."""
    if fields.type == "ai":
        return column.numbers()
    enumerated = fields.type in ("bi", "mbbi")
    cells = column.integers() if fields.type in ("longin", "int64in") else column.texts()
    if enumerated and not set(cells) & set(fields.value_type.labels):
        cells = column.integers()
    values = np.full(len(cells), None, object)
    for row, cell in enumerate(cells):
        if cell is not None:
            try:
                values[row] = _code(fields, cell) if enumerated else fields.value_type.convert(cell)
            except Refused as error:
                raise column.fault(row, f"does not fit the {fields.type} record: {error}") from None
    return values


def _code(fields: Fields, cell: str | int) -> int:
    """What a device would send for the state with this label or number."""
    if fields.codes and isinstance(cell, int):
        if cell not in fields.codes:
            raise Refused(f"its states have the codes {', '.join(map(str, fields.codes))}")
        return cell
    state = int(fields.value_type.convert(cell))
    return fields.codes[state] if fields.codes else state
