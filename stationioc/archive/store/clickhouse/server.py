"""One connection, for one thread at a time."""

import logging
import os
import random
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from stationioc.archive.urls import PORTS, StoreUrl
from stationioc.errors import StationError, reason

try:
    from clickhouse_driver import Client, errors
except ImportError:
    raise StationError("a ClickHouse store needs: pip install 'stationioc[clickhouse]'") from None

CONNECT_TIMEOUT = 3.0
QUERY_TIMEOUT = 120.0
LONGEST_LAG = 10  # seconds
# A server ignores those that are newer than it is, or the driver leaves them out.
SETTINGS = {
    # An insert is answered once it is in the tables of its shards.
    "insert_distributed_sync": 1,
    "async_insert": 0,
    "insert_quorum_parallel": 1,
    # A block that replicas take for a repeat is dropped, though its rows may have been erased or have had no quorum.
    "insert_deduplicate": 0,
    "deduplicate_insert": "disable",
    # A query is refused sooner than answered without a shard, or by a replica that lags.
    "skip_unavailable_shards": 0,
    "max_replica_delay_for_distributed_queries": LONGEST_LAG,
    "fallback_to_stale_replicas_for_distributed_queries": 0,
    # For lists of PVs and times.
    "max_query_size": 2**24,
    "max_ast_elements": 10**6,
}
LIMITS_PARTITIONS = (19, 6)
OUT_OF_STEP = errors.ErrorCodes.UNEXPECTED_PACKET_FROM_CLIENT
QUORUM_BUSY = 286
WRONG_LOGIN = (192, 193, 194, 516)
NO_TABLE = (60, 81)

Rows = list[tuple[Any, ...]]

logging.getLogger("clickhouse_driver").setLevel(logging.CRITICAL)  # it logs what it then raises, with a traceback


class NoTable(StationError):
    pass


class Server:
    def __init__(self, url: StoreUrl, timeout: float = QUERY_TIMEOUT) -> None:
        self.url = url
        self._password = url.password or os.environ.get("CLICKHOUSE_PASSWORD", "")
        self._patience = timeout * 0.6  # for a quorum: the server is to give up first, as it can say why
        self._client = Client(
            url.host,
            port=url.port,
            user=url.user,
            password=self._password,
            database="system",  # ours may not exist yet
            secure=url.secure,
            ca_certs=os.environ.get("SSL_CERT_FILE") or None,  # the driver would prefer certifi's list to it
            connect_timeout=CONNECT_TIMEOUT,
            sync_request_timeout=CONNECT_TIMEOUT,
            send_receive_timeout=timeout,
            # Tables that are not replicated take no notice of a quorum.
            settings=SETTINGS | {"insert_quorum": url.quorum, "insert_quorum_timeout": round(self._patience * 1000)},
        )

    def close(self) -> None:
        self._client.disconnect()

    @cached_property
    def version(self) -> tuple[int, ...]:
        return tuple(map(int, self.rows("SELECT version()")[0][0].split(".")[:2]))

    def rows(self, sql: str, **values: object) -> Rows:
        """`{db}` is the database, and `%(name)s` one of the values."""
        return self._execute(sql, values)

    def columns(self, sql: str, **values: object) -> list[Sequence[object]]:
        """Empty if there is no row."""
        return list(self._execute(sql, values, columnar=True))

    def insert(self, table: str, columns: Mapping[str, Sequence[object]]) -> None:
        sql = f"INSERT INTO {{db}}.{table} ({', '.join(f'`{name}`' for name in columns)}) VALUES"
        if all(map(len, columns.values())):
            if self.version >= LIMITS_PARTITIONS:  # a flush may span any number of months
                self._client.settings["max_partitions_per_insert_block"] = 0
            self._execute(sql, list(columns.values()), columnar=True)

    def insert_rows(self, table: str, names: Sequence[str], rows: Sequence[Sequence[object]], version: int) -> None:
        columns = dict(zip(names, map(list, zip(*rows, strict=True)), strict=False))
        self.insert(table, columns | {"version": [version] * len(rows)})

    def _execute(self, sql: str, values: object, columnar: bool = False) -> Rows:
        """Two faults of old servers are tried again.

        They refuse an insert while another to that table waits for its quorum. And after a query that LIMIT has cut
        short, a connection between two shards may be out of step, which fails the next query that is given it.
        """
        sql, deadline = sql.replace("{db}", f"`{self.url.database}`"), time.monotonic() + self._patience
        with self._explained():
            while True:
                try:
                    found = self._client.execute(sql, values, columnar=columnar)
                    return found if isinstance(found, list) else []
                except errors.ServerException as error:
                    passes = error.code == QUORUM_BUSY or (error.code == OUT_OF_STEP and sql.startswith("SELECT"))
                    if not passes or time.monotonic() > deadline:
                        raise
                time.sleep(random.uniform(0.01, 0.1))

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (errors.Error, OSError, EOFError) as error:
            self.close()
            code = getattr(error, "code", None)
            if code in WRONG_LOGIN:
                raise StationError(f"{self.url}: the server refuses this user or password") from None
            if isinstance(error, errors.UnexpectedPacketFromServerError | errors.UnknownPacketFromServerError):
                text = f"that is not ClickHouse's native port, which is {PORTS[self.url.scheme]} as a rule"
            elif isinstance(error, errors.Error):
                text = str(error.message).split("Stack trace")[0].replace("DB::Exception:", "")
            else:
                text = reason(error) if isinstance(error, OSError) else "the server closed the connection"
            text = " ".join((text.replace(self._password, "***") if self._password else text).split())[:300]
            raise (NoTable if code in NO_TABLE else StationError)(f"{self.url}: {text}") from None
