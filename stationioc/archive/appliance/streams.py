"""Replies that are made in threads and sent a piece at a time, a few at once."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager

from aiohttp import web

from stationioc.errors import StationError

AT_ONCE = 32
MAX_WAITING = 500  # a panel of Grafana asks for all of its PVs at once, by default up to 100
LONGEST_WAIT = 30.0
THREADS = 4
LONGEST_WRITE = 60.0
PIECE = 2**18

log = logging.getLogger(__name__)


class Streams:
    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(THREADS, "retrieval")
        self._turns = asyncio.Semaphore(AT_ONCE)
        self._waiting = 0

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    async def send(self, request: web.Request, content_type: str, body: Iterable[bytes]) -> web.StreamResponse:
        response = web.StreamResponse(headers={"Content-Type": content_type})
        pieces, loop = _in_pieces(body), asyncio.get_running_loop()
        try:
            async with self._turn():
                if not request.transport:
                    raise ConnectionError
                while (piece := await loop.run_in_executor(self._pool, next, pieces, None)) is not None:
                    if not response.prepared:
                        await response.prepare(request)
                    async with asyncio.timeout(LONGEST_WRITE):
                        await response.write(piece)
        except (StationError, ConnectionError, TimeoutError) as error:
            if not response.prepared and isinstance(error, StationError):
                raise web.HTTPServiceUnavailable(text=str(error)) from None
            if isinstance(error, StationError):
                log.warning("a reply was cut short: %s", error)
            if request.transport:  # with no last chunk, so that the client knows that it has not had it all
                request.transport.abort()
        return response

    @asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        self._waiting += 1
        try:
            async with asyncio.timeout(LONGEST_WAIT if self._waiting <= MAX_WAITING else 0):
                await self._turns.acquire()
        except TimeoutError:
            text = f"{AT_ONCE} queries are under way, and {self._waiting - 1} more are waiting"
            raise web.HTTPServiceUnavailable(text=text, headers={"Retry-After": "5"}) from None
        finally:
            self._waiting -= 1
        try:
            yield
        finally:
            self._turns.release()


def _in_pieces(parts: Iterable[bytes]) -> Iterator[bytes]:
    piece = bytearray()
    for part in parts:
        piece += part
        if len(piece) >= PIECE:
            yield bytes(piece)
            piece.clear()
    yield bytes(piece)
