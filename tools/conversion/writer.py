"""Drafts as YAML text: a record on a line where it fits, under its notes."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import yaml

from stationioc.dbfiles.database import Note

from .translation import Translation

WIDTH = 120

# What reads back as itself anywhere, with no quotes.
_PLAIN = re.compile(r"(?!null$)(?:[\w.(/]|[-+](?=[\w.]))(?:[\w.()/*+%<>=-]|:(?=\w)| (?=[\w(]))*", re.ASCII)


def write_yaml(top: Mapping[str, str], notes: Iterable[Note], drafts: Iterable[Translation]) -> str:
    lines = [f"{key}: {_flow(value)}" for key, value in top.items()]
    lines += [*(f"# {note}" for note in notes), "records:"]
    for draft in drafts:
        lines += [f"  # {note}" for note in draft.notes.values()]
        if draft.keys:
            start = f"  {_flow(draft.source.name.removeprefix(top.get('prefix', '')))}:"
            line = f"{start} {_flow(draft.keys)}"
            block = [start, *(f"    {key}: {_flow(value)}" for key, value in draft.keys.items())]
            lines += [line] if len(line) <= WIDTH else block
    return "\n".join(lines) + "\n"


def _flow(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow, value)) + "]"
    if _PLAIN.fullmatch(value):
        return str(value)
    return yaml.safe_dump(value, default_style='"', allow_unicode=True, width=2**31).strip()
