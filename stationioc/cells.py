"""Values as cells of CSV and JSON."""

import csv
import json
import math
import re
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

Json = dict[str, Any]  # an object that has been parsed, or is to be written

# What a spreadsheet would take for a formula, or whose own first character it would take for our mark.
_FORMULA = re.compile(r"\s*(?![-+][0-9.]+([eE][-+]?[0-9]+)?\Z)[-+=@]|['\t\r]")


def csv_cell(value: object) -> str | None:
    if isinstance(value, str):
        return f"'{value}" if _FORMULA.match(value) else value
    return as_text(value) if value is None or isinstance(value, int | float | list) else str(value)


def csv_lines(rows: Iterable[Iterable[object]]) -> str:
    """Python before 3.13 puts a cell with a carriage return in quotes only if lines end in one."""
    lines: list[str] = []
    csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n").writerows(rows)
    return "".join(f"{line[:-2]}\n" for line in lines)


def json_value(value: object) -> object:
    """JSON has no NaN or infinity, so those are null."""
    if isinstance(value, list):
        return [json_value(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_text(value: object) -> str | None:
    """Text from which the value can be had again exactly."""
    if value is None or isinstance(value, str):
        return value
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False) if isinstance(value, list) else repr(value)
