"""Errors meant for the user: the command line prints them with no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice

MAX_CHOICES = 40

# The plain words for EPICS's short ones.
_SYNONYMS = {"units": "egu", "unit": "egu", "description": "desc", "precision": "prec", "decimals": "prec"}
_SYNONYMS |= {"value": "val", "default": "val", "initial": "val", "deadband": "mdel", "hysteresis": "hyst"}
_SYNONYMS |= {"min": "drvl", "max": "drvh", "choices": "states", "labels": "states", "period": "scan", "length": "nelm"}


class StationError(Exception):
    """Something the user can put right. The message names the cause and the place."""


class Refused(StationError):
    """A value that a record, or its device, cannot take. Nothing has changed."""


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
    """An exception as one short line."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    text = " ".join(str(error).split())
    if text and isinstance(error, StationError | OSError | ValueError):
        return text
    return f"{type(error).__name__}: {text}" if text else type(error).__name__
