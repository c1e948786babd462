"""The tables, which are a promise. A row that is written twice is merged into one, and readers allow for both."""

from contextlib import closing, suppress

from stationioc.archive.store.clickhouse.hosts import Hosts, lags
from stationioc.archive.store.clickhouse.server import NoTable, Server
from stationioc.errors import StationError, check_format

FORMAT = 1
NEVER = -(2**63) + 1  # in place of a time that is not there
TOP = 2**63 - 1  # where the first of like rows is to win, versions count down from here
PARTITION = 30 * 86_400 * 10**9

# Times are Unix nanoseconds. `owner` is archiver/group. `kept` is the last cut-off of retention that spared the row.
_AGEING = "owner String, kept Int64, version UInt64"
_BY_TIME = f"PARTITION BY intDiv(time, {PARTITION})"
TABLES = {
    "samples": (
        "pv String, time Int64, value Float64, severity UInt8, status UInt8, flags UInt8, type String,"
        " `integer` Int64, text String, `values` Array(Float64), integers Array(Int64), texts Array(String),"
        f" received Int64 DEFAULT {NEVER}, stamped Int64 DEFAULT {NEVER}, digest Int64, {_AGEING}",
        f"{_BY_TIME} ORDER BY (pv, time, value, severity, status, flags, digest)",
    ),
    "summaries": (
        "pv String, period UInt32, time Int64, count Int64, mean Float64, min Float64, max Float64, std Float64,"
        " first Float64, last Float64, samples Int64, severity UInt8, `begin` Int64, `end` Int64, covered Int64,"
        f" area Float64, held Float64, {_AGEING}",
        f"{_BY_TIME} ORDER BY (pv, period, time)",
    ),
    "pending": (
        "pv String, time Int64, owner String, archiver String, round UInt64, version UInt64",
        "PARTITION BY (archiver, round) ORDER BY (pv, time)",
    ),
    "months": ("pv String, time Int64, periods Array(UInt32), version UInt64", "ORDER BY (pv, time)"),
    "metadata": ("pv String, time Int64, json String, version UInt64", "ORDER BY (pv, time)"),
    "pvs": (
        "pv String, archiver String, grp String, feed String, live UInt8, gap Int64, version UInt64",
        "ORDER BY (pv, archiver)",
    ),
    "state": ("archiver String, key String, value String, version UInt64", "ORDER BY (archiver, key)"),
}


def local(table: str, cluster: str) -> str:
    """The table that holds a shard's rows."""
    return f"{{db}}.{table}_local" if cluster else f"{{db}}.{table}"


def check(server: Server) -> str:
    """Returns the cluster that the store is on."""
    try:
        found = server.rows("SELECT version, cluster FROM {db}.format ORDER BY version DESC LIMIT 1")
    except NoTable:
        found = []
    if not found:
        raise NoTable(f"{server.url} is not an archive: no archiver has written to that database")
    version, cluster = found[0]
    check_format(server.url, version, FORMAT)
    if server.url.cluster not in ("", cluster):
        raise StationError(f"{server.url} was made {f'on the cluster {cluster}' if cluster else 'with no cluster'}")
    return str(cluster)


def create(server: Server) -> str:
    """On each host that lacks them; `ON CLUSTER` would need ZooKeeper, which shards alone do not."""
    cluster, exists = server.url.cluster, False
    with suppress(NoTable):
        cluster, exists = check(server), True
    for shard, replicas in Hosts(server, cluster).shards().items():
        bare = []
        for url in replicas:
            with closing(Server(url)) as host:
                try:
                    check(host)
                    alone = bool(replicas[1:]) and not lags(host)
                except NoTable:
                    bare.append(url)
                    continue
                except StationError:
                    if not exists:  # otherwise a host that is away is an outage, which the spool bridges
                        raise
                    continue
            if alone:  # the others would stay empty, and answer queries all the same
                raise StationError(f"{url}: its shard has several replicas, but its tables are not replicated ones")
        for url in bare:
            with closing(Server(url)) as host:
                _create_on(host, cluster, shard if replicas[1:] else None)
    return check(server)


def _create_on(host: Server, cluster: str, replicated_shard: int | None) -> None:
    url = host.url
    host.rows("CREATE DATABASE IF NOT EXISTS {db}")
    for name, (columns, keys) in TABLES.items():
        engine = "ReplacingMergeTree(version)"
        if replicated_shard:
            engine = "ReplicatedReplacingMergeTree(%(path)s, %(replica)s, version)"
        host.rows(
            f"CREATE TABLE IF NOT EXISTS {local(name, cluster)} ({columns}) ENGINE = {engine} {keys}",
            path=f"/stationioc/{cluster}/{url.database}/{replicated_shard}/{name}",
            replica=f"{url.host}:{url.port}",
        )
        if cluster:
            host.rows(
                f"CREATE TABLE IF NOT EXISTS {{db}}.{name} ({columns}) ENGINE ="
                f" Distributed(%(cluster)s, %(db)s, %(local)s, cityHash64({columns.split()[0]}))",
                cluster=cluster,
                db=url.database,
                local=f"{name}_local",
            )
    host.rows("CREATE TABLE IF NOT EXISTS {db}.format (version UInt32, cluster String) ENGINE = TinyLog")
    host.insert("format", {"version": [FORMAT], "cluster": [cluster]})
