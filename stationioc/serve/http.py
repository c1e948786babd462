"""What our HTTP servers have in common."""

import logging
import ssl

from aiohttp import web

from stationioc.layout.links import split_address
from stationioc.serve.network import cannot_listen


async def serve_http(app: web.Application, address: str, tls: ssl.SSLContext | None = None) -> web.AppRunner:
    """Raises `StationError`."""
    app.on_response_prepare.append(_no_sniffing)
    logging.getLogger("aiohttp.server").addFilter(_without_bad_requests)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5, keepalive_timeout=60)
    await runner.setup()
    try:
        await web.TCPSite(runner, *split_address(address), ssl_context=tls).start()
    except OSError as error:
        await runner.cleanup()
        raise cannot_listen(split_address(address), error) from None
    return runner


async def _no_sniffing(request: web.Request, response: web.StreamResponse) -> None:
    response.headers["X-Content-Type-Options"] = "nosniff"


def _without_bad_requests(record: logging.LogRecord) -> bool:
    """Bytes that are not HTTP get their 400; a traceback for each would only fill the log."""
    error = record.exc_info and record.exc_info[1]
    return not (error and (isinstance(error, ConnectionError) or type(error).__module__ == "aiohttp.http_exceptions"))
