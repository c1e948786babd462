"""Errors meant for the user: the command line prints them with no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice
from traceback import walk_tb

MAX_CHOICES = 40
PLAIN_FILE = "__plain_file__"  # a global of each Python file that a YAML file names: its name

# The plain words for EPICS's short ones.
_SYNONYMS = {"units": "egu", "unit": "egu", "description": "desc", "precision": "prec", "decimals": "prec"}
_SYNONYMS |= {"value": "val", "default": "val", "initial": "val", "deadband": "mdel", "hysteresis": "hyst"}
_SYNONYMS |= {"min": "drvl", "max": "drvh", "choices": "states", "labels": "states", "period": "scan", "length": "nelm"}


class StationError(Exception):
    """A fault that the user can put right. Its message names the cause and the place."""


class Refused(StationError):
    """A record, or its device, cannot take a value. Nothing has changed."""


def unknown(what: str, name: object, valid: Iterable[str]) -> str:
    """A message for a name that does not exist, with the nearest one and the valid choices."""
    choices = list(islice(valid, 10_000))
    message = f"unknown {what} {name!r}"
    synonym = _SYNONYMS.get(str(name).lower())
    if close := [synonym] if synonym in choices else get_close_matches(str(name), choices, n=1):
        message += f" (did you mean {close[0]!r}?)"
    if not choices:
        return f"{message}; there are none"
    return f"{message}; valid: {', '.join(choices[:MAX_CHOICES])}{', ...' if len(choices) > MAX_CHOICES else ''}"


def check_format(stored: object, found: int, known: int) -> None:
    """What a later release has written is neither read nor written over."""
    if found != known:
        raise StationError(f"{stored} has format {found} and this stationioc knows {known}; upgrade it")


def reason(error: BaseException) -> str:
    """An exception as one short line. If it came through a user's own Python file, that ends with the place."""
    frames = () if isinstance(error, StationError) else walk_tb(error.__traceback__)
    places = [f" ({file}:{line})" for frame, line in frames if (file := frame.f_globals.get(PLAIN_FILE))]
    return _cause(error) + "".join(places[-1:])


def _cause(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    text = " ".join(str(error).split())
    if text and isinstance(error, StationError | OSError | ValueError):
        return text
    return f"{type(error).__name__}: {text}" if text else type(error).__name__
