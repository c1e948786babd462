"""The routes that read: data, values at a time, and searches."""

import json
import time
from collections.abc import Callable, Generator
from fnmatch import fnmatchcase
from functools import partial
from importlib.metadata import version
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc
from aiohttp import web

from stationioc.archive.appliance import replies
from stationioc.archive.appliance.events import DataQuery, check, events, parse_pv
from stationioc.archive.appliance.streams import Streams
from stationioc.archive.query.reader import Archive, histories
from stationioc.errors import Refused, StationError
from stationioc.layout.names import plain_name
from stationioc.times import DAY, SECOND, parse_time

MAX_PATTERN = 1000
MAX_NAMES = 10_000
DEFAULT_LIMIT = 500

_TYPES = {"raw": "application/x-protobuf", "json": "application/json", "qw": "application/json", "csv": "text/csv"}

Body = Generator[bytes, None, None]


def instant(text: str) -> int:
    try:
        return parse_time(text[:11] + text[11:].replace(" ", "+"))  # a plus that the client did not escape
    except ValueError as error:
        raise web.HTTPBadRequest(text=str(error)) from None


def matching(names: list[str], request: web.Request, limit: int = DEFAULT_LIMIT) -> list[str]:
    """By `regex`, or by a glob in `pv`. RE2 takes time in proportion to the text, whatever the pattern."""
    regex, glob = request.query.get("regex"), request.query.get("pv", "*")
    try:
        limit = int(request.query.get("limit", limit))
        if len(regex or glob) > MAX_PATTERN:
            raise ValueError(f"a pattern has at most {MAX_PATTERN} characters")
        if regex is None:
            found = [name for name in names if fnmatchcase(name, glob.replace("[", "[[]"))]
        else:
            column = pa.array(names or [""], pa.string())
            found = column.filter(pc.match_substring_regex(column, f"^(?:{regex})$")).to_pylist() if names else []
    except (ValueError, pa.ArrowException) as error:
        raise web.HTTPBadRequest(text=str(error)) from None
    return found if limit < 0 else found[:limit]


class Retrieval:
    def __init__(self, archive: Archive, streams: Streams) -> None:
        self._archive = archive
        self._stream = streams.send

    def routes(self) -> list[web.RouteDef]:
        routes = []
        for base in ("/retrieval", "/gaps/retrieval"):
            routes += [
                web.get(base + "/data/getData.{format:raw|json|qw|csv}", self._data),
                web.get(base + "/data/getDataForPVs.{format:json}", self._data),
                web.post(base + "/data/getDataAtTime", self._at_time),
                web.get(base + "/bpl/getMatchingPVs", partial(self._search, as_json=True)),
                web.get(base + "/bpl/searchForPVsRegex", partial(self._search, as_json=False)),
                web.get(base + "/bpl/getVersion", self._version),
            ]
        return routes

    async def _version(self, request: web.Request) -> web.StreamResponse:
        body = _once(lambda: json.dumps({"version": f"stationioc {version('stationioc')}"}))
        return await self._stream(request, _TYPES["json"], body)

    async def _data(self, request: web.Request) -> web.StreamResponse:
        query, kind = request.query, request.match_info["format"]
        if not query.get("pv"):
            raise web.HTTPBadRequest(text="give a pv")
        last = instant(query["to"]) if "to" in query else time.time_ns() + 3600 * SECOND
        first = instant(query["from"]) if "from" in query else last - DAY
        if last < first:
            raise web.HTTPBadRequest(text="`to` is before `from`")
        many = "ForPVs" in request.path
        try:
            parsed = [parse_pv(text, query.get("pp", "")) for text in query.getall("pv")[: None if many else 1]]
        except Refused as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        except StationError as error:
            raise web.HTTPNotFound(text=str(error)) from None
        gaps = request.path.startswith("/gaps/")
        wanted = [
            DataQuery(pv, first, last, operator, argument, gaps, limit) for pv, operator, argument, limit in parsed
        ]
        return await self._stream(request, _TYPES[kind], self._bodies(wanted, kind, many))

    def _bodies(self, wanted: list[DataQuery], kind: str, many: bool) -> Body:
        with histories(self._archive, [request.pv for request in wanted], globs=False) as found:
            by_name = {history.pv: history for history in found}
            if not by_name and not many:
                raise web.HTTPNotFound(text=f"{wanted[0].pv} is not in the archive")
            wanted = [request for request in wanted if request.pv in by_name]
            try:
                for request in wanted:
                    check(by_name[request.pv], request)
            except Refused as error:
                raise web.HTTPBadRequest(text=str(error)) from None
            yield b"[" * (kind in ("json", "qw"))
            for index, request in enumerate(wanted):
                history = by_name[request.pv]
                number, stream = events(history, request)
                metadata = history.latest_metadata()
                if kind == "raw":
                    yield from replies.as_raw(request.pv, number, metadata, stream, request.first)
                elif kind == "json":
                    yield from chain([b"," * bool(index)], replies.as_json(request.pv, metadata, stream))
                elif kind == "qw":
                    yield from replies.as_quick_chart(request.pv, number, metadata, stream)
                else:
                    yield from replies.as_csv(stream)
            yield b"]" * (kind in ("json", "qw"))

    async def _at_time(self, request: web.Request) -> web.StreamResponse:
        at = instant(request.query["at"]) if "at" in request.query else time.time_ns()
        try:
            names = json.loads(await request.read())
        except (ValueError, RecursionError):
            names = None
        if not isinstance(names, list) or len(names) > MAX_NAMES or not all(isinstance(name, str) for name in names):
            raise web.HTTPBadRequest(text=f"the body is a JSON list of up to {MAX_NAMES} names")
        return await self._stream(request, _TYPES["json"], _once(partial(self._values_at, names, at)))

    def _values_at(self, names: list[str], at: int) -> str:
        """A PV whose value was unknown then is left out."""
        values = {}
        with histories(self._archive, [plain_name(name) for name in names], globs=False) as found:
            for history in found:
                stream = events(history, DataQuery(history.pv, at, at, gaps=True))[1]
                if (newest := [None, *stream][-1]) and newest.value is not None:
                    values[history.pv] = replies.json_event(newest)
        return json.dumps({name: values[plain_name(name)] for name in names if plain_name(name) in values})

    async def _search(self, request: web.Request, as_json: bool) -> web.StreamResponse:
        def search() -> str:
            names = matching(self._archive.pvs(), request, DEFAULT_LIMIT if as_json else -1)
            return json.dumps(names) if as_json else "".join(f"{name}\n" for name in names)

        return await self._stream(request, _TYPES["json"] if as_json else "text/plain; charset=utf-8", _once(search))


def _once(make: Callable[[], str]) -> Body:
    yield make().encode()
