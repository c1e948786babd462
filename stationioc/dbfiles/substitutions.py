"""Substitution files: which templates to expand, and with which macros."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from stationioc.dbfiles.macros import Macros, parse_definitions
from stationioc.dbfiles.scanner import QUOTED, Scanner, fault
from stationioc.yamlfile.faults import Place

_WORD = rf"""{QUOTED}|(?:\$\{{[^\s{{}}]*\}}|=(?!['"])|[^\s",{{}}=])++=?|="""


class Instance(NamedTuple):
    template: str
    macros: Macros
    place: Place


def is_substitutions(scanner: Scanner) -> bool:
    return scanner.sees(r"(file|global|pattern)\b|\{")


def instances(scanner: Scanner, macros: Macros) -> Iterator[Instance]:
    macros = macros.new_child()
    while not scanner.ended:
        if scanner.take(r"global\b"):
            macros.update(_definitions(scanner))
            continue
        scanner.need(r"file\b", "file or global")
        template = re.sub(r"""^(["'])(.*)\1$""", r"\2", scanner.need(_WORD, "the name of a template"))
        scanner.need(r"\{", "{")
        pattern = None
        while not scanner.take(r"\}"):
            place = scanner.place
            if scanner.take(r"global\b"):
                macros.update(_definitions(scanner))
            elif scanner.take(r"pattern\b"):
                pattern = _words(scanner)
            elif not scanner.take(","):
                given = _definitions(scanner) if pattern is None else _row(scanner, pattern)
                yield Instance(template, macros.new_child(given), place)


def _words(scanner: Scanner) -> list[str]:
    scanner.need(r"\{", "{ or }")
    words = []
    while not scanner.take(r"\}"):
        if not scanner.take(","):
            words.append(scanner.need(_WORD, "a value or }"))
    return words


def _row(scanner: Scanner, pattern: list[str]) -> dict[str, str | None]:
    place, values = scanner.place, _words(scanner)
    if len(values) > len(pattern):
        raise fault(place, f"{len(values)} values for the {len(pattern)} names of the pattern; quote any with a space")
    return {name.strip("\"'"): value for name, value in zip(pattern, values, strict=False)}


def _definitions(scanner: Scanner) -> dict[str, str | None]:
    scanner.need(r"\{", "{ or }")
    text = ""
    while not scanner.take(r"\}"):
        # dbLoadTemplate needs no comma between definitions.
        if "\n" in scanner.gap or (scanner.gap and scanner.sees(r"\w+\s*=")):
            text += ","
        text += scanner.take(",") or scanner.need(_WORD, "NAME=value or }")
    return parse_definitions(text)
