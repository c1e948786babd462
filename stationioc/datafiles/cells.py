"""Splitting a line into cells, and telling what kind of thing a cell holds."""

import csv
import re
from collections.abc import Iterable, Iterator
from enum import Enum

from stationioc.datafiles.clock import STAMP, TIME_OF_DAY

COMMENT_MARKS = ("#", "%", "//")
NOT_A_NUMBER = frozenset(
    ("", "null", "nan", "-nan", "na", "n/a", "none", "-", "--", "---", "#n/a", "#div/0!", "#value!", "#num!", "#ref!")
)

_BLANK_SEPARATED = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([^ \t]+)')
_NUMBER = re.compile(r"[-+\u2212]?(?:[.,]?\d+(?:[.,]\d+|[ '\xa0\u202f]\d{3})*\.?(?:e[-+]?\d+)?|inf|infinity)", re.I)


class CellKind(Enum):
    MISSING = "missing"
    NUMBER = "number"
    TIME = "time"
    TEXT = "text"


FIGURES = (CellKind.NUMBER, CellKind.TIME)


def kind_of(cell: str) -> CellKind:
    if len(cell) > 64:
        return CellKind.TEXT
    if cell.lower() in NOT_A_NUMBER:
        return CellKind.MISSING
    stamp = STAMP.fullmatch(cell)
    if (stamp and not cell.isdigit() and not stamp["date"].isdigit()) or TIME_OF_DAY.fullmatch(cell):
        return CellKind.TIME
    if _NUMBER.fullmatch(cell):
        return CellKind.NUMBER
    return CellKind.TIME if stamp else CellKind.TEXT


def is_comment(line: str) -> bool:
    line = line.lstrip()
    return line.startswith(COMMENT_MARKS) and re.split(r"[,;\s]", line, maxsplit=1)[0].lower() not in NOT_A_NUMBER


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Each row's cells. A quoted cell may run over several lines. Raises `csv.Error`."""
    if delimiter == " ":
        for line in lines:
            yield [quoted.replace('""', '"') or bare for quoted, bare in _BLANK_SEPARATED.findall(line.strip())]
    else:
        for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True):
            yield [cell.strip() for cell in row]


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line, even if its quotes do not pair up."""
    try:
        return next(split_rows([line], delimiter))
    except csv.Error:
        return [cell.strip(' "') for cell in line.split(delimiter)]
