"""Reading a format as StreamDevice writes it. Each fault is a `ValueError`."""

import re
from functools import lru_cache

from stationioc.errors import unknown

from .checksums import ALIASES, FUNCTIONS, Checksum
from .converters import ENUM, FLOATS, INTEGERS, RAW, TEXTS, Converter
from .formats import LineFormat, Part

MAX_FORMAT = 4096
MAX_WIDTH = 65_535

_TOKEN = re.compile(
    r"""(?P<literal>[^%]++|%%)
    | % (?:\((?P<name>[^)]++)\))? (?P<flags>[-*\#\ +0?=!]*+) (?P<width>[0-9]*+) (?:\.(?P<precision>[0-9]*+))?
      (?: <(?P<checksum>[^>]*+)> | \{(?P<choices>(?:\\.|[^\\}])*+)\} | \[(?P<charset>\^?+\]?+(?:\\.|[^\\\]])*+)\]
        | (?P<kind>.?) )""",
    re.VERBOSE | re.DOTALL,
)
_SIMPLE = FLOATS + INTEGERS + TEXTS.replace("[", "") + RAW


def to_bytes(text: str) -> bytes:
    """Each character is the byte with its number, so that "\\x85" in YAML is that byte."""
    try:
        return text.encode("latin-1")
    except UnicodeEncodeError as error:
        raise ValueError(f'{text[error.start]!r} is not one byte; write its bytes as "\\xNN"') from None


@lru_cache(maxsize=1024)
def parse(text: str, *, sent: bool) -> LineFormat:
    if len(text) > MAX_FORMAT:
        raise ValueError(f"a format has {MAX_FORMAT} characters at most")
    parts: list[Part] = []
    for token in _TOKEN.finditer(text):
        if token["literal"]:
            before = parts.pop() if parts and isinstance(parts[-1], bytes) else b""
            assert isinstance(before, bytes)
            parts.append(before + to_bytes(token["literal"].replace("%%", "%")))
            continue
        try:
            parts.append(_part(token, sent))
        except ValueError as error:
            raise ValueError(f"{token[0]!r} in {text!r}: {error}") from None
    names = [part.name for part in parts if isinstance(part, Converter) and part.name is not None]
    if not sent and len(set(names)) < len(names):
        raise ValueError(f"{text!r} gives one record two values; skip one with %*f, or name its record: %(key)f")
    return LineFormat(str(text), tuple(parts))


def _part(token: re.Match[str], sent: bool) -> Converter | Checksum:
    flags, name = token["flags"], token["name"] or ""
    width = int(token["width"]) if token["width"] else None
    precision = None if token["precision"] is None else int(token["precision"] or 0)
    if max(width or 0, precision or 0) > MAX_WIDTH:
        raise ValueError(f"a width or precision is {MAX_WIDTH} at most")
    if (function := token["checksum"]) is not None:
        function = ALIASES.get(function.lower(), function.lower())
        if function not in FUNCTIONS:
            raise ValueError(unknown("checksum", function, FUNCTIONS))
        if name or set(flags) - set("#0-+"):
            raise ValueError("a checksum takes no name, and only the flags # 0 - +")
        return Checksum(function, flags, width or 0, precision or 0)
    kind = token["kind"] if token["kind"] is not None else ENUM if token["choices"] is not None else "["
    if token["kind"] in ("<", "{", "["):
        raise ValueError("the bracket is not closed")
    if token["kind"] is not None and (not kind or kind not in _SIMPLE):
        raise ValueError(
            f"not a converter; there are %{' %'.join(_SIMPLE)} %[..] %{{..}} %<..>, and %% is a percent sign"
        )
    _check_flags(kind, flags, width, precision, sent)
    if name and "*" in flags:
        raise ValueError("a value is either named or skipped")
    key = None if "*" in flags else name
    if kind == "[":
        return Converter(kind, key, flags, width, charset=_charset(token["charset"]))
    return Converter(kind, key, flags, width, precision, _choices(token["choices"], flags) if kind == ENUM else ())


def _check_flags(kind: str, flags: str, width: int | None, precision: int | None, sent: bool) -> None:
    if "=" in flags:
        raise ValueError("the flag = is not supported; without it, an echo gives the value that the device took")
    if sent and (kind == "[" or set(flags) & set("*?!")):
        raise ValueError("this can only be in a reply")
    if "?" in flags and "*" not in flags:
        raise ValueError("the flag ? would make up a value; it goes only with *, for a field that may be missing")
    if "!" in flags and not width:
        raise ValueError("the flag ! needs a width")
    if kind == "R" and width not in (None, 4, 8):
        raise ValueError("a raw float has a width of 4 or 8")
    if kind == "r" and max(width or 0, precision or 0) > 8:
        raise ValueError("a raw integer has 8 bytes at most")


def _unescaped(text: str) -> bytes:
    return to_bytes(re.sub(r"\\(.)", r"\1", text, flags=re.DOTALL))


def _choices(text: str, flags: str) -> tuple[tuple[bytes, int], ...]:
    choices, number = [], -1
    for choice in re.findall(r"((?:\\.|[^\\|])*+)\|", text + "|", re.DOTALL):
        number += 1
        if "#" in flags and (given := re.fullmatch(r"((?:\\.|[^\\=])*+)=(.*)", choice, re.DOTALL)):
            try:
                choice, number = given[1], int(given[2], 0)
            except ValueError:
                raise ValueError(f"{given[2]!r} is not a whole number") from None
        choices.append((_unescaped(choice), number))
    return tuple(choices)


def _charset(text: str) -> re.Pattern[bytes]:
    members: set[int] = set()
    for first, last in re.findall(r"(\\.|.)(?:-(\\.|.))?", text.removeprefix("^"), re.DOTALL):
        low, high = _unescaped(first)[0], _unescaped(last or first)[0]
        if high < low:
            raise ValueError(f"the range {first}-{last} runs backwards")
        members.update(range(low, high + 1))
    listed = b"".join(rb"\x%02x" % member for member in sorted(members))
    return re.compile(b"[%s%s]*+" % (b"^" * text.startswith("^"), listed))
