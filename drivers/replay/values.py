"""A column's cells as the values of a record."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stationioc.datafiles import Column
from stationioc.errors import Refused

TYPES = ("ai", "longin", "int64in", "bi", "mbbi", "stringin", "lsi")


def values_for(fields: Any, column: Column) -> NDArray[Any]:
    """NaN or None where a cell is missing. Raises `StationError` for a cell that the record cannot take."""
    if fields.type == "ai":
        return column.numbers()
    enumerated = fields.type in ("bi", "mbbi")
    cells: list[Any] = column.integers() if fields.type in ("longin", "int64in") else column.texts()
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


def _code(fields: Any, cell: str | int) -> int:
    """What a device would send for the state with this label or number."""
    if fields.codes and isinstance(cell, int):
        if cell not in fields.codes:
            raise Refused(f"its states have the codes {', '.join(map(str, fields.codes))}")
        return cell
    state: int = fields.value_type.convert(cell)
    return int(fields.codes[state]) if fields.codes else state
