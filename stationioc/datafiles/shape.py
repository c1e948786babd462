"""What a table's typical row looks like, which tells its delimiter and tells rows from titles."""

import re
from collections import Counter, defaultdict
from typing import NamedTuple

from stationioc.datafiles.cells import FIGURES, CellKind, is_comment, kind_of, split_line

SAMPLE_LINES = 100


class Shape(NamedTuple):
    delimiter: str
    kinds: list[CellKind]
    """The usual kind of each column."""
    rows: list[list[str]]
    """The sampled rows that have this many cells."""

    @property
    def anchor(self) -> int:
        """The column by which a row is known: the first of times, or else of numbers."""
        return self.kinds.index(CellKind.TIME if CellKind.TIME in self.kinds else CellKind.NUMBER)

    def fits(self, cells: list[str]) -> bool:
        return len(cells) >= len(self.kinds) and not any(cells[len(self.kinds) :])

    def is_row(self, cells: list[str]) -> bool:
        """Whether the cells are a row beyond doubt."""
        if not self.fits(cells) or kind_of(cells[self.anchor]) is not self.kinds[self.anchor]:
            return False
        return CellKind.TIME in self.kinds or not self._has_words(cells)

    def resembles_row(self, cells: list[str]) -> bool:
        """Whether the cells are a row, perhaps a damaged one, rather than a title, a header or a footer."""
        anchor = "".join(cells[self.anchor : self.anchor + 1])
        if kind_of(anchor) in FIGURES or re.fullmatch(r"\d[-+\d/.,:TZ ]*|\d+[-/.]\d+[-/.]\d.*", anchor):
            return self.fits(cells) or not self._has_words(cells[: self.anchor])
        return not self._has_words(cells) and any(kind_of(cell) in FIGURES for cell in cells) and self.fits(cells)

    def _has_words(self, cells: list[str]) -> bool:
        pairs = zip(cells, self.kinds, strict=False)
        return any(usual in FIGURES and kind_of(cell) is CellKind.TEXT for cell, usual in pairs)


def find_shape(lines: list[str], delimiters: list[str]) -> Shape | None:
    """The shape under the delimiter that suits best. Of two that suit equally, the earlier wins."""
    lines = [line for line in lines if line.strip() and not is_comment(line)]
    sample = lines[:: len(lines) // SAMPLE_LINES + 1]
    shapes = [shape for delimiter in delimiters if (shape := _shape(sample, delimiter))]
    most = max((len(shape.rows) for shape in shapes), default=0)
    suitable: list[Shape] = []
    for shape in shapes:
        if 2 * len(shape.rows) >= most and not any(_leaves_unsplit(shape, other.delimiter) for other in suitable):
            suitable.append(shape)
    return min(
        suitable, key=lambda shape: (CellKind.TIME not in shape.kinds, shape.kinds.count(CellKind.TEXT)), default=None
    )


def _shape(sample: list[str], delimiter: str) -> Shape | None:
    by_width: dict[int, list[list[str]]] = defaultdict(list)
    figures: Counter[int] = Counter()
    for line in reversed(sample):
        cells = split_line(line, delimiter)
        if len(cells) > 1 and (count := sum(kind_of(cell) in FIGURES for cell in cells)):
            by_width[len(cells)].append(cells)
            figures[len(cells)] += count
    if not figures:
        return None
    rows = by_width[figures.most_common(1)[0][0]]
    kinds = [_usual_kind(column) for column in zip(*rows, strict=True)]
    return Shape(delimiter, kinds, rows) if any(kind in FIGURES for kind in kinds) else None


def _usual_kind(cells: tuple[str, ...]) -> CellKind:
    counts = Counter(kind for kind in map(kind_of, cells) if kind is not CellKind.MISSING)
    return counts.most_common(1)[0][0] if counts else CellKind.MISSING


def _leaves_unsplit(shape: Shape, delimiter: str) -> bool:
    unsplit = sum(any(delimiter in cell and kind_of(cell) is CellKind.TEXT for cell in row) for row in shape.rows)
    return 2 * unsplit >= len(shape.rows)
