"""The names of other servers' PVs, as files write them."""

import re
from collections.abc import Callable
from fnmatch import translate
from typing import Annotated

from pydantic import AfterValidator

from stationioc.yamlfile.macros import range_length

MAX_SEARCH = 300  # characters


def split_protocol(pv: str, default: str = "ca") -> tuple[str, str]:
    """`pva://X` as ("pva", "X")."""
    protocol, separator, name = pv.partition("://")
    return (protocol, name) if separator else (default, pv)


def plain_name(pv: str) -> str:
    """The one spelling by which an archive knows a PV: with no protocol, and NAME for NAME.VAL."""
    return split_protocol(pv.strip())[1].removesuffix(".VAL")


def spellings(name: str) -> tuple[str, str]:
    """Those under which a store may hold a plain name's samples."""
    return name, f"{name}.VAL"


def check_pv(text: str) -> str:
    protocol, name = split_protocol(text)
    if protocol not in ("ca", "pva"):
        raise ValueError(f"unknown protocol {protocol!r}; write NAME, ca://NAME or pva://NAME")
    if not 0 < len(name.encode()) <= 200 or not name.isprintable() or " " in name:
        raise ValueError(f"{name!r} is not a PV name")
    if "*" in name or "?" in name:
        raise ValueError(
            f"{name!r} is a pattern, and servers cannot be searched by one; list the names, or use a range"
        )
    range_length(text)
    return text


PvName = Annotated[str, AfterValidator(check_pv)]


def matcher(text: str) -> Callable[[str, str], bool]:
    """Whether a name and its description fit a search, in either case.

    Each word must be in one of them, but a word with * or ? is a glob, which must fit the whole name.
    """
    words = text[:MAX_SEARCH].lower().split()
    plain = [word for word in words if "*" not in word and "?" not in word]
    globs = [re.compile(translate(word)).match for word in words if word not in plain]

    def matches(name: str, description: str) -> bool:
        both = f"{name} {description}".lower()
        return all(word in both for word in plain) and all(glob(name.lower()) for glob in globs)

    return matches
