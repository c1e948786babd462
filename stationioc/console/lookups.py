"""The console's routes that only look, which anyone may use."""

import asyncio
import glob
from contextlib import suppress

from aiohttp import web

from stationioc.cells import Json
from stationioc.console.alarm_history import alarm_history
from stationioc.console.alarm_store import AlarmStore
from stationioc.console.members import Member, Members
from stationioc.errors import Refused, StationError
from stationioc.layout.names import MAX_SEARCH, plain_name
from stationioc.times import EARLIEST, LATEST, SECOND

MAX_PVS = 24  # in one download
LONGEST_SEARCH = 5.0


class Lookups:
    def __init__(self, members: Members, store: AlarmStore) -> None:
        self._members, self._store = members, store

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/{ask:list|form|groups|main}", self._pass_on),
            web.get("/api/search", self._search),
            web.get("/api/record", self._record),
            web.get("/api/alarms", self._alarms),
            web.get("/api/history", self._history),
            web.get("/api/history.csv", self._csv),
        ]

    async def _pass_on(self, request: web.Request) -> web.Response:
        member = self._members.get(request.query.get("ioc", ""))
        return web.json_response(await member.ask({"path": "", "offset": 0, **request.query, **request.match_info}))

    async def _search(self, request: web.Request) -> web.Response:
        members, text = self._members, request.query.get("text", "")
        ours = [start for member in members.by_prefix.values() for start in member.starts if start]
        (replies, failures), (archived, _) = await asyncio.gather(
            members.ask_all({"ask": "search", "text": text}, LONGEST_SEARCH),
            members.ask_all({"ask": "names", "text": text, "besides": ours}, LONGEST_SEARCH, "archiver"),
        )
        records = [record | {"ioc": member.prefix} for member, reply in replies.items() for record in reply["records"]]
        others = {pv for reply in archived.values() for pv in reply["pvs"]} - {record["pv"] for record in records}
        records += [{"pv": pv, "desc": "In the archive", "way": "input", "numeric": True} for pv in sorted(others)]
        more = any(reply["more"] for reply in (*replies.values(), *archived.values()))
        return web.json_response({"records": records, "more": more, "silent": list(failures)})

    async def _record(self, request: web.Request) -> web.Response:
        """Null for a PV of another IOC."""
        pv = plain_name(request.query.get("pv", ""))
        member, reply = await _first_answer(self._members.owners(pv), {"ask": "record", "pv": pv})
        return web.json_response(member and reply and reply | {"ioc": member.prefix})

    async def _alarms(self, request: web.Request) -> web.Response:
        """Of one `pv`, or of the names that have `text` in them or fit it as a glob."""
        text, times = request.query.get("text", "").strip(), _range(request)
        pattern = text.replace("[", "[[]") if "*" in text or "?" in text else f"*{glob.escape(text)}*"
        pattern = glob.escape(plain_name(request.query["pv"])) if "pv" in request.query else pattern
        found = await alarm_history(
            self._store, self._members, pattern[:MAX_SEARCH].lower(), times["from"], times["to"]
        )
        return web.json_response(found)

    async def _history(self, request: web.Request) -> web.Response:
        question = {"ask": "history", "pv": request.query.get("pv", ""), "points": request.query.get("points", "1000")}
        _, reply = await _first_answer(self._members.of_kind("archiver"), question | _range(request))
        return web.json_response(reply)

    async def _csv(self, request: web.Request) -> web.StreamResponse:
        headers = {
            "Content-Type": "text/csv; charset=utf-8",
            "Content-Disposition": 'attachment; filename="history.csv"',
        }
        questions = [{"ask": "csv", "pv": pv} | _range(request) for pv in request.query.getall("pv", [])[:MAX_PVS]]
        firsts = [await _first_answer(self._members.of_kind("archiver"), question) for question in questions]
        response = web.StreamResponse(headers=headers)
        await response.prepare(request)
        with suppress(ConnectionError, TimeoutError, StationError):
            await response.write(b"pv,time,value,severity,status\n")
            for question, (archiver, page) in zip(questions, firsts, strict=True):
                while archiver and page:
                    async with asyncio.timeout(60):
                        await response.write(page["text"].encode(errors="replace"))
                    page = page["next"] and await archiver.ask(question | {"from": page["next"]})
            return response
        if request.transport:  # with no last chunk, so that the browser knows that it has not had it all
            request.transport.abort()
        return response


async def _first_answer(members: list[Member], question: Json) -> tuple[Member | None, Json | None]:
    """That of the first that has the PV."""
    failure = None
    for member in members:
        try:
            if reply := await member.ask(question):
                return member, reply
        except StationError as error:
            failure = error
    if failure:
        raise failure
    return None, None


def _range(request: web.Request) -> dict[str, int]:
    with suppress(KeyError, ValueError, OverflowError):
        times = {key: round(float(request.query[key]) * SECOND) for key in ("from", "to")}
        if EARLIEST < times["from"] <= times["to"] < LATEST:
            return times
    raise Refused("give from and to, in Unix seconds, and in that order")
