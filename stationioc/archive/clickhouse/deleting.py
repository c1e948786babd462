"""Retention and erasure, by mutations of each shard's tables."""

import time
from typing import Any

from stationioc.archive.clickhouse.server import Server
from stationioc.archive.clickhouse.tables import TABLES, TOP, local
from stationioc.errors import StationError

LONGEST_MUTATION = 600.0


def expire(server: Server, cluster: str, table: str, owner: str, before: int, newest: int) -> None:
    """Each PV keeps its last row before the cut-off, as that is still its value there.

    That row is written again with a mark, since a mutation of replicas may not look at other rows.
    Samples that were written after the version `newest` stay for now.
    """
    name, key = local(table, cluster), "pv" if table == "samples" else "pv, period"
    old, values = "owner = %(owner)s AND time < %(before)s", {"owner": owner, "before": before}
    doomed = f"{old} AND kept != %(before)s" + f" AND version > {TOP - newest}" * (table == "samples")
    columns = [entry.split()[0] for entry in TABLES[table][0].split(",")[:-2]]
    for shard in server.on_each_shard(cluster):
        if shard.rows(f"SELECT 1 FROM {name} WHERE {doomed} LIMIT 1", **values):
            shard.rows(
                f"INSERT INTO {name} SELECT {', '.join(columns)}, %(before)s, version + 1 FROM {name} FINAL WHERE {old}"
                f" AND ({key}, time) IN (SELECT {key}, max(time) FROM {name} WHERE {old} GROUP BY {key})",
                **values,
            )
            _delete(shard, name, doomed, values)


def erase(server: Server, cluster: str, pv: str) -> None:
    for table in ("samples", "summaries", "months", "metadata", "pvs"):
        for shard in server.on_each_shard(cluster):
            _delete(shard, local(table, cluster), "pv = %(pv)s", {"pv": pv})


def _delete(shard: Server, table: str, condition: str, values: dict[str, Any]) -> None:
    shard.rows(f"ALTER TABLE {table} DELETE WHERE {condition}", **values)
    query = "SELECT 1 FROM system.mutations WHERE database = %(db)s AND table = %(table)s AND NOT is_done"
    deadline, pause = time.monotonic() + LONGEST_MUTATION, 0.01
    while shard.rows(query, db=shard.url.database, table=table.split(".")[1]):
        if time.monotonic() > deadline:
            raise StationError(f"{shard.url}: a deletion is not done after {LONGEST_MUTATION:g} s; it goes on there")
        time.sleep(pause := min(2 * pause, 1.0))
