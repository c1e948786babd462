"""One connection, for one thread at a time."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any

from stationioc.errors import StationError, reason
from stationioc.layout.stores import StoreUrl

try:
    from clickhouse_driver import Client, errors
except ImportError:
    raise StationError("a ClickHouse store needs: pip install 'stationioc[clickhouse]'") from None

CONNECT_TIMEOUT = 3.0
QUERY_TIMEOUT = 120.0
# An insert is answered once it has reached its shards. The limits allow for lists of PVs and times.
SETTINGS = {"insert_distributed_sync": 1, "max_query_size": 2**24, "max_ast_elements": 10**6}
WRONG_LOGIN = (192, 193, 194, 516)
NO_TABLE = (60, 81)

logging.getLogger("clickhouse_driver").setLevel(logging.CRITICAL)  # it logs what it then raises, with a traceback


class NoTable(StationError):
    pass


class Server:
    def __init__(self, url: StoreUrl, timeout: float = QUERY_TIMEOUT) -> None:
        self.url = url
        self._password = url.password or os.environ.get("CLICKHOUSE_PASSWORD", "")
        self._client = Client(
            url.host,
            port=url.port,
            user=url.user,
            password=self._password,
            database="system",  # ours may not exist yet
            secure=url.secure,
            connect_timeout=CONNECT_TIMEOUT,
            sync_request_timeout=CONNECT_TIMEOUT,
            send_receive_timeout=timeout,
            settings=SETTINGS,
        )

    def close(self) -> None:
        self._client.disconnect()

    def rows(self, sql: str, **values: Any) -> list[tuple[Any, ...]]:
        """`{db}` is the database, and `%(name)s` one of the values."""
        with self._explained():
            return list(self._client.execute(self._named(sql), values) or ())

    def columns(self, sql: str, **values: Any) -> list[Sequence[Any]]:
        """Empty if there is no row."""
        with self._explained():
            return list(self._client.execute(self._named(sql), values, columnar=True))

    def insert(self, table: str, columns: Mapping[str, Sequence[Any]]) -> None:
        sql = self._named(f"INSERT INTO {{db}}.{table} ({', '.join(f'`{name}`' for name in columns)}) VALUES")
        if all(map(len, columns.values())):
            with self._explained():
                self._client.execute(sql, list(columns.values()), columnar=True)

    def insert_rows(self, table: str, names: Sequence[str], rows: Sequence[Sequence[Any]], version: int) -> None:
        columns = dict(zip(names, map(list, zip(*rows, strict=True)), strict=False))
        self.insert(table, columns | {"version": [version] * len(rows)})

    def shards(self, cluster: str) -> dict[int, list[StoreUrl]]:
        """The replicas of each. With no cluster, this server is all there is."""
        if not cluster:
            return {1: [self.url]}
        found = defaultdict(list)
        query = "SELECT shard_num, host_name, port FROM system.clusters WHERE cluster = %(name)s ORDER BY replica_num"
        for shard, host, port in self.rows(query, name=cluster):
            found[shard].append(self.url.at(host, port))
        if not found:
            raise StationError(f"{self.url}: the server has no cluster {cluster} in its remote_servers")
        return dict(found)

    def on_each_shard(self, cluster: str) -> Iterator["Server"]:
        """Its first replica that answers; ClickHouse takes a change from there to the others."""
        for replicas in self.shards(cluster).values():
            for url in replicas:
                with closing(Server(url)) as server:
                    try:
                        server.rows("SELECT 1")
                    except StationError:
                        if url is replicas[-1]:
                            raise
                    else:
                        yield server
                        break

    def _named(self, sql: str) -> str:
        return sql.replace("{db}", f"`{self.url.database}`")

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
                text = "that is not ClickHouse's native port, which is 9000 as a rule"
            elif isinstance(error, errors.Error):
                text = str(error.message).split("Stack trace")[0].replace("DB::Exception:", "")
            else:
                text = reason(error) if isinstance(error, OSError) else "the server closed the connection"
            text = " ".join((text.replace(self._password, "***") if self._password else text).split())[:300]
            raise (NoTable if code in NO_TABLE else StationError)(f"{self.url}: {text}") from None
