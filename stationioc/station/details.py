"""What a console asks about single records: all that is known of one, and which are a station's main readings."""

import asyncio
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import chain, zip_longest
from typing import NamedTuple

from stationioc.cells import Json
from stationioc.layout.part import Part
from stationioc.layout.plan import Plan
from stationioc.layout.record import Record, Reference
from stationioc.records.channel import Channel
from stationioc.serve.gate import Client
from stationioc.station.outline import entry
from stationioc.station.service import Host, Service

MAX_LINKS = 50  # each way
MAIN_READINGS = 8
FAMILY = 4  # more records than this that differ only in their numbers are channels, of which none stands out


class _Survey(NamedTuple):
    outgoing: dict[str, list[Reference]]
    incoming: dict[str, list[Reference]]
    main: list[Record]


class Details(Service):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        host.answers |= {"record": self._record, "main": self._main}

    def apply(self, plan: Plan) -> None:
        self._plan = plan
        self._surveying: asyncio.Future[_Survey] | None = None

    async def _survey(self) -> _Survey:
        self._surveying = self._surveying or asyncio.ensure_future(asyncio.to_thread(_survey, self._plan))
        return await asyncio.shield(self._surveying)

    async def _main(self, question: Json, client: Client) -> Json:
        return {"records": list(map(entry, (await self._survey()).main))}

    async def _record(self, question: Json, client: Client) -> Json | None:
        """None for a name that is not of this process."""
        survey, table = await self._survey(), self.host.table
        if (row := table.rows.get(question["pv"].removesuffix(".VAL"))) is None:
            return None
        record = table.records[row]
        name, device = record.name, self._plan.devices.get(record.device or "")
        fields = {key: Channel.find(table, f"{name}.{key}") for key in ("DESC", "AMSG", "CALC")}
        outgoing, incoming = survey.outgoing.get(name, []), survey.incoming.get(name, [])
        return entry(record) | {
            **{key.lower(): str(channel.read().value) for key, channel in fields.items() if channel},
            "scan": record.scan,
            "device": device and {"name": device.key, "driver": device.keys.driver},
            "links": [{"role": each.role, "pv": each.target} for each in outgoing[:MAX_LINKS]],
            "linked": [{"role": each.role, "pv": each.record} for each in incoming[:MAX_LINKS]],
            "more": max(len(outgoing), len(incoming)) > MAX_LINKS,
            "puts": self.host.puts.log.recent(name),
        }


def _references(plan: Plan) -> Iterator[Reference]:
    for record in plan.records.values():
        for each in record.inputs:
            yield Reference(record.name, f"INP{each.letter.upper()}", each.source)
    for part in plan.every(Part):
        yield from part.references(plan)


def _survey(plan: Plan) -> _Survey:
    outgoing, incoming = defaultdict(list), defaultdict(list)
    for reference in dict.fromkeys(_references(plan)):
        target = reference.target.partition(".")[0]
        outgoing[reference.record].append(reference)
        incoming[plan.aliases.get(target, target)].append(reference)
    watched = {name for name, found in incoming.items() if any(plan.records[each.record].derived for each in found)}
    return _Survey(outgoing, incoming, _main_readings(plan, watched))


def _main_readings(plan: Plan, watched: set[str]) -> list[Record]:
    """The best of each device in turn. `watched` are those that an alert or an interlock depends on."""
    records = [r for r in plan.records.values() if not (r.housekeeping or r.fields.is_command or "." in r.name)]
    records = [record for record in records if not record.derived] or records
    stems = [re.sub(r"[0-9]+", "", record.name) for record in records]
    families = Counter(stems)

    def rank(index: int) -> tuple[bool, ...]:
        """False comes first."""
        record, fields = records[index], records[index].fields
        has_limits = any(getattr(fields, key, "NO_ALARM") != "NO_ALARM" for key in ("llsv", "lsv", "hsv", "hhsv"))
        return (
            record.name not in watched,
            families[stems[index]] > FAMILY,
            not fields.value_type.is_number,
            bool(fields.output),
            not has_limits,
            not fields.units,
            fields.type != "calc",
        )

    by_device = defaultdict(list)
    for index in sorted(range(len(records)), key=rank):
        by_device[records[index].beside].append(index)
    turns = chain.from_iterable(zip_longest(*(each[:MAIN_READINGS] for each in by_device.values())))
    chosen = [index for index in turns if index is not None][:MAIN_READINGS]
    return [records[index] for index in sorted(chosen)]
