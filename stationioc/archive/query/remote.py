"""Answers from a running archiver, over HTTP."""

import json
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from datetime import tzinfo
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection, IncompleteRead
from typing import Any

import numpy as np
import pyarrow as pa

from stationioc.archive.query import wire
from stationioc.archive.query.question import Meaning, Query, Scan, Span
from stationioc.archive.store.grids import Calendar
from stationioc.archive.urls import ArchiverUrl
from stationioc.errors import StationError, reason
from stationioc.records.batch import PvMetadata

LONGEST_GREETING = 10.0  # also for each connection
_NOT_OURS = "this is not a stationioc archiver"


class RemoteSource:
    def __init__(self, url: ArchiverUrl, timeout: float) -> None:
        """`timeout` is the longest that the archiver may be silent in a reply."""
        self.url = url
        self._timeout = min(timeout, LONGEST_GREETING)
        self._ask("hello")
        self._timeout = timeout

    def pvs(self, pattern: str) -> list[str]:
        return list(self._ask("pvs", pvs=[pattern]))

    def select(self, meaning: Meaning) -> list[str]:
        return list(self._ask("select", where=meaning))

    def metadata(self, pvs: Sequence[str], where: Meaning | None) -> dict[str, list[PvMetadata]]:
        return dict(self._ask("metadata", pvs=pvs, where=where))

    def span(self, pv: str, first: int | None, last: int | None, points: int) -> Span:
        return Span(*self._ask("span", pvs=[pv], first=first, last=last, points=points))

    @contextmanager
    def scans(self, query: Query) -> Iterator[dict[str, Scan]]:
        """The PVs come one after another, each ended by a null. Those that are passed over wait in memory."""
        period = query.period
        bins = (
            {"unit": period.unit, "zone": _zone_name(period.zone)}
            if isinstance(period, Calendar)
            else {"period": period}
        )
        asked = {key: getattr(query, key) for key in ("pvs", "first", "last", "where", "median")}
        with self._call("scans", **asked, **bins) as next_frame:
            versions = next_frame()
            waiting: list[deque[pa.Table]] = [deque() for _ in versions]
            ended = 0

            def tables(index: int) -> Iterator[pa.Table]:
                nonlocal ended
                while waiting[index] or ended <= index:
                    if waiting[index]:
                        yield waiting[index].popleft()
                    elif (table := next_frame()) is None:
                        ended += 1
                    else:
                        waiting[ended].append(table)

            yield {pv: Scan(each, tables(index)) for index, (pv, each) in enumerate(versions.items())}

    def _ask(self, call: str, **arguments: object) -> Any:
        with self._call(call, **arguments) as next_frame:
            return next_frame()

    @contextmanager
    def _call(self, call: str, **arguments: object) -> Iterator[Callable[[], Any]]:
        def next_frame() -> Any:
            with self._explained("its reply was cut short"):
                return wire.read_frame(reply.read)

        with self._request("POST", wire.ROUTE + call, json.dumps(arguments, default=_plain)) as reply:
            if reply.status != 200 or reply.headers.get_content_type() != wire.CONTENT_TYPE:
                raise StationError(f"{self.url}: {self._refusal(reply)}")
            yield next_frame

    @contextmanager
    def _request(self, method: str, route: str, body: str | None = None) -> Iterator[HTTPResponse]:
        url, greeting = self.url, min(self._timeout, LONGEST_GREETING)
        with closing((HTTPSConnection if url.secure else HTTPConnection)(url.host, url.port, timeout=greeting)) as http:
            try:
                http.connect()
            except (OSError, UnicodeError) as error:
                hint = "is its archiver running, with an `http` address that this host can reach?"
                raise StationError(f"{url}: cannot connect ({reason(error)}); {hint}") from None
            http.sock.settimeout(self._timeout)
            with self._explained("it closed the connection without a reply"):
                http.request(method, url.path + route, body, {"Content-Type": "application/json"})
                reply = http.getresponse()
            with reply:
                yield reply

    def _refusal(self, reply: HTTPResponse) -> str:
        if reply.status in (404, 405):
            with self._request("GET", "/metrics") as metrics:
                if self._start_of(metrics).startswith("# HELP stationioc_"):
                    return "this archiver is too old to be read by its URL; upgrade it, or read its store"
        elif reply.status >= 400:
            is_text = reply.headers.get_content_type() == "text/plain"
            return f"the query was refused ({reply.status}): {self._start_of(reply) if is_text else reply.reason}"
        elif reply.status >= 300 and (other := reply.getheader("Location")):
            return f"it points to {other}; give the archiver's own address"
        return f"{_NOT_OURS}; give the address that `http` has in the archiver's file"

    def _start_of(self, reply: HTTPResponse) -> str:
        with self._explained("its reply was cut short"):
            return " ".join(reply.read(300).decode(errors="replace").split())

    @contextmanager
    def _explained(self, when_closed: str) -> Iterator[None]:
        try:
            yield
        except TimeoutError:
            raise StationError(f"{self.url}: no answer for {self._timeout:g} s") from None
        except (OSError, EOFError, IncompleteRead):
            raise StationError(f"{self.url}: {when_closed}; the archiver may have stopped") from None
        except HTTPException:
            raise StationError(f"{self.url}: {_NOT_OURS}, as it does not speak HTTP") from None
        except ValueError as error:
            raise StationError(f"{self.url}: its reply is damaged: {reason(error)}") from None
        except StationError as error:
            raise StationError(f"{self.url}: {error}") from None


def _plain(value: object) -> object:
    """What JSON cannot hold as it is: a number of numpy's, or a mapping that is no dict."""
    return value.item() if isinstance(value, np.generic) else dict(value) if isinstance(value, Mapping) else str(value)


def _zone_name(zone: tzinfo) -> str:
    """As `find_zone` reads it: Python calls a fixed offset UTC+05:30."""
    return str(zone).removeprefix("UTC") or "UTC"
