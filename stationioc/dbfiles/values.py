"""How base reads the text of a field: escapes, numbers, constants and links."""

import re

from stationioc.dbfiles.scanner import QUOTED

_ESCAPE = re.compile(rb"\\(x[0-9a-fA-F]{1,2}|u[0-9a-fA-F]{4}|.)", re.DOTALL)
_CONTROLS = dict(zip(b"abfnrtv0", b"\a\b\f\n\r\t\v\0", strict=True))
_NUMBER = r"(?i:[-+]?(?:0x[0-9a-f]{1,32}|(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]+)?|nan|inf(?:inity)?))"
_ITEM = rf"{QUOTED}|{_NUMBER}"
_ARRAY = rf"\[\s*(?:(?:{_ITEM})\s*(?:,\s*|(?=\])))*+\]"
_CONST = re.compile(rf"""\{{\s*["']?const["']?\s*:\s*({_ITEM}|{_ARRAY})\s*,?\s*\}}""")


def unquote(token: str) -> str:
    """The text in quotes, with its escapes worked out. As in C, it ends at a NUL."""
    data = _ESCAPE.sub(_unescape, token[1:-1].encode(errors="replace")).partition(b"\0")[0]
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def unescape(text: str) -> bytes:
    """As asyn reads a terminator or a command, where `\\015` is octal and a NUL is a byte like any other."""
    coded = re.sub(r"\\([0-3][0-7]{2}|[0-7]{1,2})|\\.", lambda m: rf"\x{int(m[1], 8):02x}" if m[1] else m[0], text)
    return _ESCAPE.sub(_unescape, coded.encode(errors="replace"))


def _unescape(match: re.Match[bytes]) -> bytes:
    kind, digits = match[1][0], match[1][1:]
    if not digits:
        return bytes([_CONTROLS.get(kind, kind)])
    return bytes([int(digits, 16)]) if kind == ord("x") else chr(int(digits, 16)).encode(errors="replace")


def number(text: str, whole: bool) -> str:
    """A C number as our files write it: nothing is 0, and a whole number that starts with 0 is octal."""
    text = text.strip() or "0"
    if whole and re.fullmatch(r"[-+]?0[0-7]{1,30}", text):
        return str(int(text, 8))
    if not whole and re.fullmatch(r"[-+]?0[xX][0-9a-fA-F]{1,32}", text):
        return str(int(text, 16))
    return text


def constant(text: str) -> str | list[str] | None:
    """What a link gives if it is `1.5`, `[1, 2]` or `{const: ...}`."""
    if match := _CONST.fullmatch(text):
        text = match[1]
    elif not re.fullmatch(f"{_NUMBER}|{_ARRAY}", text):
        return None
    items = [unquote(item) if item[0] in "\"'" else item for item in re.findall(_ITEM, text)]
    return items if text.startswith("[") else items[0]
