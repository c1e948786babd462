"""What a console asks of a process: its tree, its alarms, its forms, and puts in a user's name. JSON each way."""

import asyncio
import json
from functools import partial
from itertools import islice

import numpy as np
from p4p import Value

from stationioc.cells import Json, json_value
from stationioc.epics import Status
from stationioc.errors import Refused, unknown
from stationioc.layout.files import DeviceKeys
from stationioc.layout.plan import Plan
from stationioc.layout.record import Record
from stationioc.layout.values import Array
from stationioc.records.channel import Channel
from stationioc.serve.gate import Client
from stationioc.serve.pva.extras import CallPv, as_bytes, bytes_of
from stationioc.station.outline import Folder, outline
from stationioc.station.service import Host, Service, completion
from stationioc.station.severities import counted_severity, read_rows

PAGE = 100
MAX_ALARMS = 500
MAX_TEXT = 300


class Browser(Service):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        host.answers |= {
            "list": self._list,
            "search": self._search,
            "alarms": self._alarms,
            "form": self._form,
            "put": self._put,
            "archived": self._archived,
        }
        self._call = CallPv(self._answer)

    def apply(self, plan: Plan) -> None:
        self._plan, self.host.extras[plan.own("browse")] = plan, self._call
        self._outline: asyncio.Future[dict[str, Folder]] | None = None
        self._read: Array | None = None

    async def _answer(self, request: Value, client: Client) -> Value:
        try:
            question = json.loads(bytes_of(request))
            if question["ask"] not in self.host.answers:
                raise Refused(unknown("question", question["ask"], self.host.answers))
            return as_bytes(json.dumps(await self.host.answers[question["ask"]](question, client)).encode())
        except (KeyError, TypeError, AttributeError, OverflowError, RecursionError) as error:
            raise Refused(f"the question is malformed: {error!r}") from None

    def _severities(self) -> Array:
        """Without those that only repeat others."""
        if self._read is None:
            self._read = read_rows(self.host.table)
            own = (record for record in self._plan.records.values() if record.housekeeping or record.derived)
            self._echoes = [self.host.table.rows[r.name] for r in own if r.key.endswith(("severity", "status"))]
        severities = counted_severity(self.host.table, self._read)
        severities[self._echoes] = 0
        return severities

    async def _list(self, question: Json, client: Client) -> Json:
        self._outline = self._outline or asyncio.ensure_future(
            asyncio.to_thread(outline, self._plan, self.host.table.rows)
        )
        nodes, path, start = await asyncio.shield(self._outline), question["path"], max(int(question["offset"]), 0)
        if not (node := nodes.get(path)):
            raise Refused(f"there is no branch {path}")
        severities, after = self._severities(), max(start - len(node.branches), 0)
        branches = [
            {
                "path": each,
                "desc": nodes[each].description,
                "count": len(rows := nodes[each].rows),
                "severity": int(severities[rows].max()),
            }
            for each in node.branches[start : start + PAGE]
        ]
        return {
            "description": node.description,
            "device": node.device,
            "total": len(node.branches) + len(node.records),
            "trail": [each for n in range(len(path)) if (each := path[: n + 1]) in nodes],
            "branches": branches,
            "records": list(map(_entry, node.records[after : after + PAGE - len(branches)])),
        }

    async def _search(self, question: Json, client: Client) -> Json:
        words, records = question["text"][:MAX_TEXT].lower().split(), self._plan.records.values()
        found = (
            r for r in records if (text := f"{r.name} {r.fields.desc}".lower()) and all(word in text for word in words)
        )
        first = await asyncio.to_thread(lambda: list(islice(found, PAGE + 1)))
        return {"records": list(map(_entry, first[:PAGE])), "more": len(first) > PAGE}

    async def _alarms(self, question: Json, client: Client) -> Json:
        table, severities, alarms = self.host.table, self._severities(), list[Json]()
        rows = np.flatnonzero(severities)
        for row in rows[np.argsort(-severities[rows].astype(int), kind="stable")].tolist():
            record = table.records[row]
            if len(alarms) == MAX_ALARMS:
                return {"alarms": alarms, "more": True}
            if table.has(row):
                (value, _, severity, status), kind = table.sample(row), table.fields[row].value_type
                value = "" if kind.capacity else kind.label(value)
                about = {
                    "value": json_value(value[:MAX_TEXT] if isinstance(value, str) else value),
                    "severity": severity,
                }
                about |= {"status": Status(status).name, "egu": table.fields[row].units}
                alarms.append(_entry(record) | about | {"ack": f"{record.name}:ack" in self.host.puts.commands})
        return {"alarms": alarms, "more": False}

    async def _form(self, question: Json, client: Client) -> Json:
        if not (device := self._plan.devices.get(question["device"])):
            raise Refused(unknown("device", question["device"], self._plan.devices))
        schema, common = type(device.driver.options).model_json_schema(), DeviceKeys.model_json_schema()["properties"]
        schema["properties"] |= {
            "put_timeout": common["put_timeout"],
            "description": common["description"] | {"free": True},
        }
        return {"schema": schema, "config": json.loads(device.config), "driver": device.keys.driver}

    async def _archived(self, question: Json, client: Client) -> Json:
        """For an archiver that finds no journal: what one would hold."""
        return {"pvs": [name for name, record in self._plan.records.items() if record.archived]}

    async def _put(self, question: Json, client: Client) -> Json:
        """The user's name is a claim, as it is by any other way."""
        if not (channel := Channel.find(self.host.table, question["pv"])):
            raise Refused(f"there is no PV {question['pv']}")
        who, value = client._replace(user=str(question["user"])[:MAX_TEXT], protocol="console"), question["value"]
        if value == "" and channel.kind.element != "string":
            raise Refused("give a value")
        await completion(partial(self.host.puts.put, channel, value, who))
        is_number = not channel.is_removed and channel.kind.is_number
        return {"value": json_value(channel.read().value) if is_number else None}


def _entry(record: Record) -> Json:
    fields = record.fields
    way = "command" if fields.is_command and fields.type == "bo" else "setpoint" if fields.output else "input"
    return {
        "pv": record.name,
        "desc": fields.desc,
        "type": fields.type,
        "way": way,
        "numeric": fields.value_type.is_number,
        "prec": fields.precision,
    }
