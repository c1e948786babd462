"""Numbers with either decimal mark, and with digits in groups."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

OTHER_MARK = {".": ",", ",": "."}


class Proof(NamedTuple):
    """A cell that is a number with only one of the decimal marks."""

    cell: str
    mark: str


def _pattern(mark: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{OTHER_MARK[mark]} ']\d{{3}})+"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d{{1,3}})?"
    return re.compile(rf"[-+]?(?:{plain}|{whole}(?:[{mark}]\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)


_PATTERNS = {mark: _pattern(mark) for mark in OTHER_MARK}


def plain_number(cell: str, mark: str) -> str | None:
    """The number as Python writes one, or None if the cell is not a number with this decimal mark."""
    if not cell.isascii():
        cell = "".join(map(_ascii, cell))
    if len(cell) > 400 or not _PATTERNS[mark].fullmatch(cell):
        return None
    return cell.replace(OTHER_MARK[mark], "").replace(" ", "").replace("'", "").replace(mark, ".")


def _ascii(character: str) -> str:
    if character == "\N{MINUS SIGN}":
        return "-"
    # Only spaces and wide forms: the full normalisation would make 102 of 10².
    wide = unicodedata.decomposition(character).startswith(("<wide>", "<noBreak>"))
    return unicodedata.normalize("NFKC", character) if wide else character


def first_proof(cells: Iterable[str]) -> Proof | None:
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in OTHER_MARK if plain_number(cell, mark)]
            if len(marks) == 1:
                return Proof(cell, marks[0])
    return None
