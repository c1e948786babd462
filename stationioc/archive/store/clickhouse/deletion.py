"""Retention and erasure, by mutations of each shard's tables."""

import time
from collections.abc import Mapping
from contextlib import ExitStack, closing

from stationioc.archive.store.clickhouse.hosts import Hosts
from stationioc.archive.store.clickhouse.server import Server
from stationioc.archive.store.clickhouse.tables import PARTITION, TABLES, TOP, local
from stationioc.archive.urls import StoreUrl
from stationioc.errors import StationError

LONGEST_MUTATION = 600.0
PARALLEL_QUORUM = (20, 10)


def expire(hosts: Hosts, table: str, owner: str, before: int, newest: int) -> None:
    """Each PV keeps its last row before the cut-off, as that is still its value there.

    That row is written again with a mark, since a mutation of replicas may not look at other rows.
    Samples that were written after the version `newest` stay for now. The replicas must have caught up.
    """
    name, key = local(table, hosts.cluster), "pv" if table == "samples" else "pv, period"
    old, values = "owner = %(owner)s AND time < %(before)s", {"owner": owner, "before": before}
    doomed = f"{old} AND kept != %(before)s" + f" AND version > {TOP - newest}" * (table == "samples")
    columns = [entry.split()[0] for entry in TABLES[table][0].split(",")[:-2]]
    for replicas in hosts.shards().values():
        with closing(Server(replicas[0])) as shard:
            if not shard.rows(f"SELECT 1 FROM {name} WHERE {doomed} LIMIT 1", **values):
                continue
            shard.rows(
                f"INSERT INTO {name} SELECT {', '.join(columns)}, %(before)s, version + 1 FROM {name} FINAL WHERE {old}"
                f" AND ({key}, time) IN (SELECT {key}, max(time) FROM {name} WHERE {old} GROUP BY {key})",
                **values,
            )
        hosts.catch_up([table])
        _delete(replicas, name, doomed, values)


def erase(hosts: Hosts, pv: str) -> None:
    hosts.catch_up(TABLES)
    for table in ("samples", "summaries", "months", "metadata", "pvs"):
        for replicas in hosts.shards().values():
            _delete(replicas, local(table, hosts.cluster), "pv = %(pv)s", {"pv": pv})


def _delete(replicas: list[StoreUrl], table: str, condition: str, values: Mapping[str, object]) -> None:
    """Returns once each replica lists a new mutation, as it hears of that only later, and has done them all."""

    def mutations(host: Server) -> dict[str, int]:
        query = "SELECT mutation_id, is_done FROM system.mutations WHERE database = %(db)s AND table = %(table)s"
        return dict(host.rows(query, db=host.url.database, table=table.split(".")[1]))

    with ExitStack() as stack:
        hosts = [stack.enter_context(closing(Server(url))) for url in replicas]
        earlier = {name for host in hosts for name in mutations(host)}
        hosts[0].rows(f"ALTER TABLE {table} DELETE WHERE {condition}", **values)
        if hosts[1:] and hosts[0].version < PARALLEL_QUORUM:
            _displace_last_parts(hosts[0], table)
        deadline, pause = time.monotonic() + LONGEST_MUTATION, 0.01
        for host in hosts:
            while (found := mutations(host)).keys() <= earlier or not all(found.values()):
                if time.monotonic() > deadline:
                    raise StationError(
                        f"{host.url}: a deletion is not done after {LONGEST_MUTATION:g} s; it goes on there"
                    )
                time.sleep(pause := min(2 * pause, 1.0))


def _displace_last_parts(host: Server, table: str) -> None:
    """An old server never mutates a partition's last part that had a quorum, so each gets a later one, of no PV."""
    if table.endswith(".pvs_local"):
        host.rows(f"INSERT INTO {table} (pv) SELECT ''")
    else:
        host.rows(
            f"INSERT INTO {table} (pv, time) SELECT DISTINCT '', intDiv(time, {PARTITION}) * {PARTITION} FROM {table}"
        )
