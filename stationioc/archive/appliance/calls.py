"""The routes by which `Archive` and `stationioc query` read from another host."""

from collections.abc import Iterator
from typing import Annotated, Literal

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from stationioc.archive.appliance.retrieval import MAX_PATTERN
from stationioc.archive.appliance.streams import Streams
from stationioc.archive.query import wire
from stationioc.archive.query.local import LocalSource
from stationioc.archive.query.question import LONGEST_BIN, Query, parse_range
from stationioc.errors import StationError
from stationioc.times import EARLIEST, LATEST, SECOND

MAX_NAMES = 100_000
_Time = Annotated[int, Field(ge=EARLIEST, le=LATEST)] | None
_Period = Literal[0] | Annotated[int, Field(ge=SECOND // 1000, le=LONGEST_BIN * SECOND)]


class Arguments(BaseModel):
    """Of any call. Times and the period are in nanoseconds; bins of a calendar have a `unit` and a `zone` instead."""

    model_config = ConfigDict(extra="forbid", defer_build=True)

    pvs: Annotated[list[Annotated[str, Field(max_length=MAX_PATTERN)]], Field(max_length=MAX_NAMES)] = ["*"]
    first: _Time = None
    last: _Time = None
    period: _Period = 0
    unit: Literal["day", "month", "year"] | None = None
    zone: str | None = None
    where: dict[str, str | bool | int | float] | None = None
    median: bool = False
    points: Annotated[int, Field(ge=1)] = 1000


class Calls:
    def __init__(self, source: LocalSource, streams: Streams) -> None:
        self._source = source
        self._streams = streams

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post(wire.ROUTE + "hello", self._hello),
            web.post(wire.ROUTE + "{call:pvs|select|metadata|span|scans}", self._answer),
        ]

    async def _hello(self, request: web.Request) -> web.Response:
        """It waits for no turn, so that a busy archiver is not taken for a dead one."""
        return web.Response(body=wire.json_frame("stationioc"), content_type=wire.CONTENT_TYPE)

    async def _answer(self, request: web.Request) -> web.StreamResponse:
        try:
            asked = Arguments.model_validate_json(await request.read())
        except ValidationError as error:
            fault = error.errors()[0]
            raise web.HTTPBadRequest(text=f"{(fault['loc'] or ['the body'])[0]}: {fault['msg']}") from None
        call = request.match_info["call"]
        if (call in ("pvs", "span") and len(asked.pvs) != 1) or (asked.median and not (asked.period or asked.unit)):
            raise web.HTTPBadRequest(text="pvs and span take one name, and a median needs bins")
        return await self._streams.send(request, wire.CONTENT_TYPE, self._frames(call, asked))

    def _frames(self, call: str, asked: Arguments) -> Iterator[bytes]:
        source = self._source
        try:
            if call == "pvs":
                yield wire.json_frame(source.pvs(asked.pvs[0]))
            elif call == "select":
                yield wire.json_frame(source.select(asked.where or {}))
            elif call == "metadata":
                yield wire.json_frame(source.metadata(asked.pvs, asked.where))
            elif call == "span":
                yield wire.json_frame(source.span(asked.pvs[0], asked.first, asked.last, asked.points))
            else:
                yield from self._scans(asked)
        except StationError as error:
            yield wire.error_frame(str(error).removeprefix(f"{source.place}: "))

    def _scans(self, asked: Arguments) -> Iterator[bytes]:
        period = parse_range(None, None, asked.unit, asked.zone)[2] or asked.period
        with self._source.scans(Query(asked.pvs, asked.first, asked.last, period, asked.where, asked.median)) as scans:
            yield wire.json_frame({pv: scan.versions for pv, scan in scans.items()})
            for scan in scans.values():
                for table in scan.tables:
                    yield from wire.table_frames(table)
                yield wire.json_frame(None)
