import re
import socket

from stationioc.serve.loopback import free_port
from support import PATIENCE


def test_nothing_follows_the_news_that_a_file_is_unchanged(lab):
    """A browser would take it for the start of the next reply, and a reloaded page would stay blank."""
    port = free_port()
    lab.run(f"{{console: web, prefix: 'W:', http: {port}, iocs: ['H:']}}")

    def ask(*headers):
        lines = ["GET /app.js HTTP/1.1", "Host: 127.0.0.1", "Connection: close", "Accept-Encoding: gzip", *headers]
        with socket.create_connection(("127.0.0.1", port), PATIENCE) as peer, peer.makefile("rb") as reply:
            peer.sendall("\r\n".join([*lines, "\r\n"]).encode())
            head, _, body = reply.read().partition(b"\r\n\r\n")
        return head.decode(), body

    first, _ = ask()
    assert "Content-Encoding: gzip" in first
    for given, asked in (("Etag", "If-None-Match"), ("Last-Modified", "If-Modified-Since")):
        head, body = ask(f"{asked}: {re.search(rf'(?i){given}: (.*)', first)[1].strip()}")
        assert (head.split()[1], body) == ("304", b"")
