"""Reading a format as StreamDevice writes it. Each fault is a `ValueError`."""

import re
from dataclasses import replace
from functools import lru_cache

from stationioc.errors import unknown

from .checksums import FUNCTIONS, Checksum, own_name
from .converters import ENUM, Converter
from .escapes import ESCAPE, Wildcard, byte_of, c_integer, characters, to_bytes, unescaped
from .formats import LineFormat, Part
from .patterns import Substitution, compiled
from .timestamps import DEFAULT, reader

MAX_FORMAT = 16_384
MAX_WIDTH = 65_535

_CONVERTER = r"""
    % (?:\((?P<name>[^)]++)\))? (?P<flags>(?:[-*\ +0?=!]|(?P<other_form>\#))*+)
      (?P<width>[0-9]*+) (?:\.(?P<precision>[0-9]*+))?
      (?: <(?P<checksum>[^>]*+)> | \{(?P<choices>(?:\\.|[^\\}])*+)\} | \[(?P<charset>\^?+\]?+(?:\\.|[^\\\]])*+)\]
        | /(?P<expression>(?:\\.|[^\\/])*+)/ (?(other_form)(?P<replacement>(?:\\.|[^\\/])*+)/)
        | B(?P<bits>(?:CHARACTER){2}) | T\((?P<layout>[^)]*+)\) | (?P<kind>.?) )"""
_TOKENS = {
    as_stream: re.compile(f"(?P<literal>{literal}|%%) | {_CONVERTER.replace('CHARACTER', one)}", re.VERBOSE | re.DOTALL)
    for as_stream, literal, one in ((False, "[^%]++", "."), (True, r"(?:\\.?|[^\\%])++", f"{ESCAPE}|."))
}
_SIMPLE = "feEgGdiuoxXbscrRDmT"
_BRACKETED = {"choices": ENUM, "charset": "[", "expression": "/", "bits": "b", "layout": "T"}


@lru_cache(maxsize=1024)
def parse(text: str, *, sent: bool, as_stream: bool = False) -> LineFormat:
    """With `as_stream` it is from a protocol file, where a backslash escapes everywhere."""
    if len(text) > MAX_FORMAT:
        raise ValueError(f"a format has {MAX_FORMAT} characters at most")
    parts: list[Part] = []
    for token in _TOKENS[as_stream].finditer(text):
        if written := token["literal"] and token["literal"].replace("%%", "%"):
            part = unescaped(written, True) if as_stream else to_bytes(written)
            if isinstance(part, bytes) and parts and isinstance(before := parts[-1], bytes):
                parts[-1] = before + part
            else:
                parts.append(part)
            continue
        try:
            parts.append(_part(token, sent, as_stream))
        except ValueError as error:
            raise ValueError(f"{token[0]!r} in {text!r}: {error}") from None
    names = [part.name for part in parts if isinstance(part, Converter) and part.name is not None]
    if not sent and not as_stream and len(set(names)) < len(names):
        raise ValueError(f"{text!r} gives one record two values; skip one with %*f, or name its record: %(key)f")
    return LineFormat(str(text), tuple(parts))


def _part(token: re.Match[str], sent: bool, as_stream: bool) -> Part:
    flags, name = token["flags"], token["name"] or ""
    width = int(token["width"][:9]) if token["width"] else None
    precision = None if token["precision"] is None else int(token["precision"][:9] or 0)
    if max(width or 0, precision or 0) > MAX_WIDTH:
        raise ValueError(f"a width or precision is {MAX_WIDTH} at most")
    if (function := token["checksum"]) is not None:
        if (function := own_name(function)) not in FUNCTIONS:
            raise ValueError(unknown("checksum", function, FUNCTIONS))
        if name or set(flags) - set("#0-+" + " *?!" * as_stream):
            raise ValueError("a checksum takes no name, and only the flags # 0 - +")
        return Checksum(function, flags, width or 0, precision or 0, as_stream)
    if token["replacement"] is not None:
        if name:
            raise ValueError("a substitution takes no name")
        return Substitution(compiled(token["expression"]), token["replacement"], flags, width or 0, precision or 0)
    kind = next((kind for group, kind in _BRACKETED.items() if token[group] is not None), token["kind"])
    if token["kind"] in ("<", "{", "[", "/"):
        raise ValueError("the bracket is not closed" if kind != "/" else "a closing / is missing")
    if token["kind"] is not None and (not kind or kind not in _SIMPLE):
        others = "%B01 %[..] %{..} %<..> %/../"
        raise ValueError(f"not a converter; there are %{' %'.join(_SIMPLE)} {others}, and %% is a percent sign")
    _check_flags(kind, flags, width, sent)
    if not as_stream:
        _check_as_text(kind, flags, max(width or 0, precision or 0))
    if name and "*" in flags:
        raise ValueError("a value is either named or skipped")
    converter = Converter(kind, None if "*" in flags else name, flags, width, precision, as_stream=as_stream)
    return _completed(converter, token, sent)


def _completed(converter: Converter, token: re.Match[str], sent: bool) -> Converter:
    """With what follows its letter."""
    as_stream = converter.as_stream
    if converter.kind == ENUM:
        return replace(converter, choices=_choices(token["choices"], converter.flags, as_stream))
    if converter.kind == "[":
        return replace(converter, charset=_charset(token["charset"], as_stream))
    if converter.kind == "/":
        if (converter.precision or 0) > (expression := compiled(token["expression"])).groups:
            raise ValueError(f"the expression has no group {converter.precision}")
        return replace(converter, expression=expression)
    if converter.kind == "T":
        layout = b"".join(map(byte_of, characters(token["layout"] or DEFAULT, as_stream))).decode("latin-1")
        if not sent:
            reader(layout)
        return replace(converter, layout=layout)
    if token["bits"]:
        return replace(
            converter, bits=b"".join(map(byte_of, characters(token["bits"], True) if as_stream else token["bits"]))
        )
    return converter


def _check_flags(kind: str, flags: str, width: int | None, sent: bool) -> None:
    if sent and (kind in "[/" or set(flags) & set("*?!=")):
        raise ValueError("this can only be in a reply")
    if "=" in flags and (kind in "[/" or "*" in flags):
        raise ValueError("the flag = compares with a value as it is sent, and this converter sends none")
    if "!" in flags and not width:
        raise ValueError("the flag ! needs a width")
    if kind == "R" and width not in (None, 4, 8):
        raise ValueError("a raw float has a width of 4 or 8")


def _check_as_text(kind: str, flags: str, size: int) -> None:
    if "?" in flags and "*" not in flags:
        raise ValueError("the flag ? would make up a value; it goes only with *, for a field that may be missing")
    if kind == "r" and size > 8:
        raise ValueError("a raw integer has 8 bytes at most")


def _choices(text: str, flags: str, as_stream: bool) -> tuple[tuple[bytes | Wildcard, int | None], ...]:
    choices: list[tuple[bytes | Wildcard, int | None]] = []
    number = -1
    for choice in re.findall(r"((?:\\.|[^\\|])*+)\|", text + "|", re.DOTALL):
        number += 1
        given = re.fullmatch(r"((?:\\.|[^\\=])*+)=(.*)", choice, re.DOTALL) if "#" in flags else None
        if given and given[2] != "?":
            try:
                number = c_integer(given[2]) if as_stream else int(given[2], 0)
            except ValueError:
                raise ValueError(f"{given[2]!r} is not a whole number") from None
        choices.append(
            (unescaped(given[1] if given else choice, as_stream), None if given and given[2] == "?" else number)
        )
    return tuple(choices)


def _charset(text: str, as_stream: bool) -> re.Pattern[bytes]:
    members: set[int] = set()
    one = f"{ESCAPE}|." if as_stream else r"\\.|."
    for first, last in re.findall(f"({one})(?:-({one}))?", text.removeprefix("^"), re.DOTALL):
        low, high = byte_of(first)[0], byte_of(last or first)[0]
        if high < low and not as_stream:
            raise ValueError(f"the range {first}-{last} runs backwards")
        members.update(range(low, high + 1) or (low, ord("-"), high))
    if not members:
        raise ValueError("the set is empty")
    listed = b"".join(rb"\x%02x" % member for member in sorted(members))
    return re.compile(b"[%s%s]*+" % (b"^" * text.startswith("^"), listed))
