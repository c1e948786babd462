"""What a console asks of a process: its tree, its forms, and puts in a user's name. JSON each way."""

import asyncio
import json
from functools import partial
from itertools import islice

from p4p import Value

from stationioc.cells import Json, json_value
from stationioc.errors import Refused, unknown
from stationioc.layout.files import DeviceKeys
from stationioc.layout.names import matcher
from stationioc.layout.plan import Plan
from stationioc.records.channel import Channel
from stationioc.serve.gate import Client
from stationioc.serve.pva.extras import CallPv, as_bytes, bytes_of
from stationioc.station.alarm_log import AlarmLog
from stationioc.station.outline import Folder, entry, outline
from stationioc.station.service import Host, Service, completion

PAGE = 100
MAX_TEXT = 300


class Browser(Service):
    def __init__(self, host: Host, alarms: AlarmLog) -> None:
        super().__init__(host)
        self._alarms = alarms
        host.answers |= {
            "list": self._list,
            "search": self._search,
            "form": self._form,
            "put": self._put,
            "archived": self._archived,
        }
        self._call = CallPv(self._answer)

    def apply(self, plan: Plan) -> None:
        self._plan, self.host.extras[plan.own("browse")] = plan, self._call
        self._outline: asyncio.Future[dict[str, Folder]] | None = None

    async def _answer(self, request: Value, client: Client) -> Value:
        try:
            question = json.loads(bytes_of(request))
            if question["ask"] not in self.host.answers:
                raise Refused(unknown("question", question["ask"], self.host.answers))
            return as_bytes(json.dumps(await self.host.answers[question["ask"]](question, client)).encode())
        except (KeyError, TypeError, AttributeError, OverflowError, RecursionError) as error:
            raise Refused(f"the question is malformed: {error!r}") from None

    async def _list(self, question: Json, client: Client) -> Json:
        self._outline = self._outline or asyncio.ensure_future(
            asyncio.to_thread(outline, self._plan, self.host.table.rows)
        )
        nodes, path, start = await asyncio.shield(self._outline), question["path"], max(int(question["offset"]), 0)
        if not (node := nodes.get(path)):
            raise Refused(f"there is no branch {path}")
        severities, after = self._alarms.severities(), max(start - len(node.branches), 0)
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
            "records": list(map(entry, node.records[after : after + PAGE - len(branches)])),
        }

    async def _search(self, question: Json, client: Client) -> Json:
        matches = matcher(question["text"])
        found = (record for record in self._plan.records.values() if matches(record.name, record.fields.desc))
        first = await asyncio.to_thread(lambda: list(islice(found, PAGE + 1)))
        return {"records": list(map(entry, first[:PAGE])), "more": len(first) > PAGE}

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
