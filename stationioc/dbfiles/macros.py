"""The macros of EPICS base, which apply to lines of text before any parsing."""

import re
from collections import ChainMap

MAX_NESTING = 32
MAX_LINE = 2**20
MAX_REFERENCES = 10_000

Macros = ChainMap[str, str | None]  # unexpanded values, the innermost scope first; None hides a macro

_PIECE = re.compile(r"""\\.|"(?:\\.|[^"\\])*"?|'(?:\\.|[^'\\])*'?|.""", re.DOTALL)
_PLAIN = re.compile(r"""[^"'\\$=,)}]+""")
_COMMENT = re.compile(r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[^"'#])*#""")


class MacroError(ValueError):
    pass


def parse_definitions(text: str) -> dict[str, str | None]:
    """`A=1, B="x, y"` as a mapping. A value keeps its quotes until it is used, and a name alone unsets."""
    entries: list[list[str]] = [[]]
    for piece in _PIECE.findall(text):
        if piece == ",":
            entries.append([])
        else:
            entries[-1].append(piece)
    parts = ("".join(entry).partition("=") for entry in entries)
    return {
        name.strip().strip("\"'"): value.strip() if equals else None for name, equals, value in parts if name.strip()
    }


def expand(line: str, macros: Macros) -> str:
    """Raises `MacroError`, except for a macro in a comment, where the line then ends."""
    if "$" not in line:
        return line
    done: list[str] = []
    try:
        _Expander().text(line, 0, "", macros, 0, done)
    except MacroError:
        if not _COMMENT.match("".join(done)):
            raise
    return "".join(done)


class _Expander:
    def __init__(self) -> None:
        self._references = 0
        self._open: set[tuple[int, str]] = set()

    def text(self, text: str, at: int, ends: str, macros: Macros | None, depth: int, done: list[str]) -> int:
        """Add the text up to any of `ends` to `done`, and give the position there. With no macros, only find it.

        Inside a reference or a macro's value, quotes and backslashes are used up; those of the line itself stay.
        """
        quote, size = "", 0
        while at < len(text) and text[at] not in ends:
            piece = text[at]
            if plain := _PLAIN.match(text, at):
                piece, at = plain[0], plain.end()
            elif text.startswith(("$(", "${"), at) and quote != "'":
                piece, at = self._reference(text, at, macros, depth + 1)
            elif piece == "\\" and at + 1 < len(text):
                piece, at = text[at + bool(depth) : at + 2], at + 2
            else:
                at += 1
                if piece in (quote or "\"'"):
                    quote, piece = "" if quote else piece, "" if depth else piece
            if (size := size + len(piece)) > MAX_LINE:
                raise MacroError(f"macros make this line longer than {MAX_LINE:,} characters")
            done.append(piece)
        return at

    def _part(self, text: str, at: int, ends: str, macros: Macros | None, depth: int) -> tuple[str, int]:
        done: list[str] = []
        at = self.text(text, at, ends, macros, depth, done)
        if ends and at == len(text):
            raise MacroError(f"a macro has no closing {ends[-1]}")
        return "".join(done), at

    def _reference(self, text: str, at: int, macros: Macros | None, depth: int) -> tuple[str, int]:
        """`$(NAME=default,LOCAL=value)`."""
        self._references += 1
        if depth > MAX_NESTING or self._references > MAX_REFERENCES:
            raise MacroError(f"macros nest more than {MAX_NESTING} deep, or are used over {MAX_REFERENCES:,} times")
        close = ")" if text[at + 1] == "(" else "}"
        name, at = self._part(text, at + 2, "=," + close, macros, depth)
        default = None
        if text[at] == "=":
            default = at + 1
            _, at = self._part(text, default, "," + close, None, depth)
        while text[at] == ",":
            local, at = self._part(text, at + 1, "=," + close, macros, depth)
            if text[at] == "=":
                value, at = self._part(text, at + 1, "," + close, macros, depth)
                macros = None if macros is None else macros.new_child({local: value})
        if macros is None:
            return "", at + 1
        if (found := self._value(name, macros, depth)) is not None:
            return found, at + 1
        if default is not None:
            return self._part(text, default, "," + close, macros, depth)[0], at + 1
        if any(name == other for _, other in self._open):
            raise MacroError(f"macro {name} is defined by itself; give -m {name}=...")
        raise MacroError(f"macro {name} is not set; give -m {name}=...")

    def _value(self, name: str, macros: Macros, depth: int) -> str | None:
        # msi leaves `P=$(P)` for dbLoadRecords to fill in. Nothing comes after us, so it means the P further out.
        for scope in macros.maps:
            if name in scope and (id(scope), name) not in self._open:
                if (raw := scope[name]) is None:
                    return None
                self._open.add((id(scope), name))
                value, _ = self._part(raw, 0, "", macros, depth)
                self._open.remove((id(scope), name))
                return value
        return None
