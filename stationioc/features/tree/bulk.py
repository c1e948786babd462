"""One request that reads or sets all matching records under a branch."""

import asyncio
import re
from fnmatch import translate
from functools import partial

import numpy as np
from p4p import Value

from stationioc.cells import as_text
from stationioc.epics import Severity
from stationioc.errors import Refused, unknown
from stationioc.layout.plan import Plan
from stationioc.layout.record import Record
from stationioc.records.channel import Channel
from stationioc.serve.gate import Client, Done
from stationioc.serve.pva.extras import CallPv, arguments_of, table_value
from stationioc.station.service import Host, completion

MAX_RECORDS = 10_000
MAX_PATTERN = 200
COLUMNS = {"name": "s", "value": "s", "severity": "s", "error": "s"}


def under(plan: Plan, branch: str, match: str) -> list[Record]:
    """`match` is a glob for the last part of a name, or for all that follows the branch. Raises `Refused`."""
    path = branch.removeprefix(plan.file.prefix).removesuffix(":") + ":" if branch else ""
    if path and path not in plan.branches and path[:-1] not in (*plan.devices, *plan.soft_devices):
        raise Refused(unknown("branch", branch, (*(path[:-1] for path in plan.branches), *plan.devices)))
    start, matches = plan.file.prefix + path, re.compile(translate(match[:MAX_PATTERN])).match
    return [
        record
        for name, record in plan.records.items()
        if name.startswith(start)
        and not (record.housekeeping or record.derived)
        and (matches(name, len(start)) or matches(name, max(name.rfind(":") + 1, len(start))))
    ]


class Bulk:
    def __init__(self, host: Host) -> None:
        self.host = host
        self._call = CallPv(self._answer)

    def apply(self, plan: Plan) -> None:
        self._plan, self.host.extras[plan.own("tree")] = plan, self._call

    async def _answer(self, request: Value, client: Client) -> Value:
        arguments = arguments_of(request, ("branch", "match", "value"))
        if "value" in arguments and not arguments.get("match"):
            raise Refused("to set records, say which with `match`")
        records = under(self._plan, arguments.get("branch", ""), arguments.get("match") or "*")
        if not 0 < len(records) <= MAX_RECORDS:
            raise Refused(f"{len(records):,} records match; a request takes from 1 to {MAX_RECORDS:,}")
        channels = [Channel(self.host.table, r.name, self.host.table.rows[r.name], "VAL", None, False) for r in records]
        errors: list[BaseException | None] = [None] * len(channels)
        if "value" in arguments:
            puts = (completion(partial(self._put, channel, arguments["value"], client)) for channel in channels)
            errors = await asyncio.gather(*puts, return_exceptions=True)
        rows = [
            (channel.name, *self._read(channel), str(error or ""))
            for channel, error in zip(channels, errors, strict=True)
        ]
        return table_value(COLUMNS, list(map(list, zip(*rows, strict=True))))

    def _put(self, channel: Channel, value: str, client: Client, done: Done) -> None:
        if channel.is_removed:
            raise Refused("the record has been removed")
        self.host.puts.put(channel, value, client, done)

    def _read(self, channel: Channel) -> tuple[str, str]:
        if channel.is_removed:
            return "", Severity.INVALID.name
        value, _, severity, _ = channel.read()
        text = f"[{len(value)} elements]" if isinstance(value, np.ndarray) else as_text(channel.kind.label(value)) or ""
        return text, Severity(severity).name
