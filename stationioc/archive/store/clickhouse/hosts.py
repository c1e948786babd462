"""The hosts of a cluster: how each is reached, and waiting for the replicas that lag."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress

from stationioc.archive.store.clickhouse.server import LONGEST_LAG, QUERY_TIMEOUT, Server
from stationioc.archive.urls import PORTS, StoreUrl
from stationioc.errors import StationError

LIGHTWEIGHT_SYNC = (23, 4)  # from this version, a wait for a replica can leave out its merges


class Hosts:
    """With no cluster, the server is all there is. For the thread that uses that server."""

    def __init__(self, server: Server, cluster: str) -> None:
        self.server, self.cluster = server, cluster
        self._listed_ports = None if server.url.secure else True

    def shards(self) -> dict[int, list[StoreUrl]]:
        """The replicas of each, as the server lists them now."""
        url = self.server.url
        if not self.cluster:
            return {1: [url]}
        query = "SELECT shard_num, host_name, port FROM system.clusters WHERE cluster = %(name)s ORDER BY replica_num"
        if not (listed := self.server.rows(query, name=self.cluster)):
            raise StationError(f"{url}: the server has no cluster {self.cluster} in its remote_servers")
        as_listed = self._takes_listed_ports({url.at(host, port) for _, host, port in listed})
        found = defaultdict(list)
        for shard, host, port in listed:
            found[shard].append(url.at(host, port if as_listed else url.port))
        return dict(found)

    def _takes_listed_ports(self, listed: set[StoreUrl]) -> bool:
        """The list has the ports that servers use among themselves, and does not say whether those speak TLS."""
        if self._listed_ports is None:
            url = self.server.url
            beside = {url.at(other.host, url.port) for other in listed}
            if listed == beside or any(_answers(other) for other in listed if other.port != PORTS["clickhouse"]):
                self._listed_ports = True
            elif len(beside) < len(listed):
                raise StationError(
                    f"{url}: for TLS to several servers on a host, list their secure ports in remote_servers"
                )
            elif any(map(_answers, beside)):
                self._listed_ports = False
        return bool(self._listed_ports)

    def leaders(self, table: str) -> Iterator[Server]:
        """A host of each shard that may drop partitions. Old servers would pass that on, without the password."""
        query = "SELECT 1 FROM system.replicas WHERE database = %(db)s AND table = %(table)s AND is_leader"
        for replicas in self.shards().values():
            for url in replicas:
                with closing(Server(url)) as host:
                    if url is replicas[-1] or host.rows(query, db=url.database, table=f"{table}_local"):
                        yield host
                        break

    def catch_up(self, tables: Iterable[str]) -> None:
        """Returns once every replica has all that was written to these tables, so that any of them may be read."""
        for url in self._replicas():
            try:
                _catch_up(url, tables, QUERY_TIMEOUT)
            except StationError as error:
                raise StationError(f"summaries and deletions wait for every replica: {error}") from None

    def catch_up_or_pass_over(self, tables: Iterable[str]) -> None:
        """A replica that fails here is away, or by then lags so far that no query is sent to it."""
        for url in self._replicas():
            with suppress(StationError):
                _catch_up(url, tables, LONGEST_LAG + 1)

    def _replicas(self) -> list[StoreUrl]:
        return [url for replicas in self.shards().values() if replicas[1:] for url in replicas]


def lags(host: Server) -> dict[str, int]:
    """Of each table that is replicated, in seconds."""
    query = "SELECT table, absolute_delay FROM system.replicas WHERE database = %(db)s"
    return {table.removesuffix("_local"): seconds for table, seconds in host.rows(query, db=host.url.database)}


def _catch_up(url: StoreUrl, tables: Iterable[str], timeout: float) -> None:
    with closing(Server(url, timeout)) as host:
        behind = lags(host)
        for table in tables:
            if table not in behind:
                raise StationError(f"{url} has no replicated table {table}; an archiver makes it when it starts")
            if behind[table] >= LONGEST_LAG:
                raise StationError(f"{url} lags by {LONGEST_LAG} s or more in the table {table}")
            host.rows(f"SYSTEM SYNC REPLICA {{db}}.{table}_local" + " LIGHTWEIGHT" * (host.version >= LIGHTWEIGHT_SYNC))


def _answers(url: StoreUrl) -> bool:
    with closing(Server(url)) as server, suppress(StationError):
        return bool(server.rows("SELECT 1"))
    return False
