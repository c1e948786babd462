"""Records that a process makes for itself, written as in a file."""

from collections.abc import Iterable, Mapping

Definition = dict[str, object]
Definitions = Mapping[str, Definition]
"""Records by name, each with the keys that it would have in a file, as in `{"temp": {"type": "ai"}}`."""

SEVERITY: Definition = {
    "type": "mbbi",
    "desc": "The worst severity under it",
    "states": ["OK", *({"label": name, "severity": name} for name in ("MINOR", "MAJOR", "INVALID"))],
    "archive": False,
}


def record(kind: str, desc: str, **more: object) -> Definition:
    return {"type": kind, "desc": desc, **more}


def button(desc: str) -> Definition:
    return record("bo", desc, val=0, command=True)


def counter(desc: str, **more: object) -> Definition:
    return record("int64in", desc, **more)


def text(desc: str, size: int = 1024, **more: object) -> Definition:
    return record("lsi", desc, sizv=size, **more)


def seconds(desc: str, prec: int = 4) -> Definition:
    return record("ai", desc, egu="s", prec=prec)


def vital(desc: str) -> Definition:
    """Yes or no, and no is an alarm."""
    return record("bi", desc, states=["No", "Yes"], zsv="MAJOR")


def under(prefix: str, names: Iterable[str], definitions: Definitions) -> dict[str, Definition]:
    """The same records for each name, as PREFIX:NAME:KEY."""
    return {f"{prefix}:{name}:{key}": each for name in names for key, each in definitions.items()}
