"""Reading what processes publish about themselves: a status, and a site's registry."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress

from stationioc.cells import Json
from stationioc.clients.sink import Watch


def said(watch: Watch) -> Json:
    """The JSON object that it gave last, even if it has gone since; empty if there is none."""
    with suppress(ValueError, RecursionError):
        if watch.latest and isinstance(text := watch.latest.value, str) and isinstance(found := json.loads(text), dict):
            return found
    return {}


def status_row(about: Json) -> Json:
    """Those of a registry's columns that a process announces in `ioc:status`."""
    address = f"{about['address']}:{about.get('ca')}" if "address" in about else ""
    return {key: str(about.get(key, "")) for key in ("kind", "status", "description")} | {"address": address}


def table_rows(columns: Mapping[str, Sequence[object] | None]) -> list[Json]:
    """Of an NTTable's value. p4p gives None for an empty column."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*(c or () for c in columns.values()), strict=False)]
