"""ClickHouse on loopback: two shards, or one shard of three replicas with their ZooKeeper."""

import itertools
import socket
import subprocess
import time
from pathlib import Path

from stationioc.errors import StationError
from stationioc.serve.loopback import free_port

PROGRAM = Path("/usr/sbin/clickhouse-server")
ZOOKEEPER = Path("/usr/share/java/zookeeper.jar")
PASSWORD = "hush-hush"
CONFIG = """<yandex>
<listen_host>127.0.0.1</listen_host><tcp_port>{port}</tcp_port><path>{folder}/</path>
<mark_cache_size>100000000</mark_cache_size><logger><level>none</level></logger>
<users_config>config.xml</users_config><profiles><default/></profiles><quotas><default/></quotas>
<users><default><password>{password}</password><networks><ip>127.0.0.1</ip></networks>
<profile>default</profile><quota>default</quota></default></users>
<remote_servers>{clusters}</remote_servers>{more}
</yandex>"""
REPLICA = "<replica><host>{}</host><port>{}</port><password>{}</password></replica>"
REPLICATION = """<interserver_http_host>127.0.0.1</interserver_http_host>
<interserver_http_port>{}</interserver_http_port>
<zookeeper><node><host>127.0.0.1</host><port>{}</port></node><session_timeout_ms>10000</session_timeout_ms></zookeeper>"""
KEEPER = (
    "dataDir={}\nclientPortAddress=127.0.0.1\nclientPort={}\ntickTime=500\nforceSync=no\nadmin.enableServer=false\n"
)


def listing(name: str, *shards: list[tuple[str, int]]) -> str:
    """A cluster in `remote_servers`, from the host and port of each shard's replicas."""
    replicas = ("".join(REPLICA.format(*address, PASSWORD) for address in shard) for shard in shards)
    inside = "".join(f"<shard><internal_replication>true</internal_replication>{each}</shard>" for each in replicas)
    return f"<{name}>{inside}</{name}>"


class Cluster:
    """Its servers are listed as the shards of `two`, and as the replicas of the one shard of `copies`."""

    def __init__(self, folder: Path, replicated: bool = False) -> None:
        for needed in [PROGRAM] + [ZOOKEEPER] * replicated:
            if not needed.exists():
                raise StationError(f"this benchmark needs {needed}")
        self.ports, self._folder = [free_port() for _ in range(3 if replicated else 2)], folder
        self.processes: dict[int, subprocess.Popen[bytes]] = {}
        self._numbers = itertools.count()
        keeper = self._start_keeper() if replicated else None
        addresses = [("127.0.0.1", port) for port in self.ports]
        clusters = listing("two", addresses[:1], addresses[1:2]) + listing("copies", addresses)
        for number, port in enumerate(self.ports):
            (home := folder / str(number)).mkdir()
            more = REPLICATION.format(free_port(), keeper) if keeper else ""
            config = CONFIG.format(port=port, folder=home, password=PASSWORD, clusters=clusters, more=more)
            (home / "config.xml").write_text(config)
            self.start(number)

    def new_url(self, cluster: str = "two") -> str:
        return f"clickhouse://default:{PASSWORD}@127.0.0.1:{self.ports[0]}/db{next(self._numbers)}?cluster={cluster}"

    def config(self, number: int) -> Path:
        return self._folder / str(number) / "config.xml"

    def start(self, number: int) -> None:
        self._run(number, [str(PROGRAM), f"--config-file={self.config(number)}"], self.ports[number])

    def _start_keeper(self) -> int:
        port, config = free_port(), self._folder / "zoo.cfg"
        config.write_text(KEEPER.format(self._folder / "keeper", port))
        main = "org.apache.zookeeper.server.ZooKeeperServerMain"
        self._run(-1, ["java", "-Xmx256m", "-cp", str(ZOOKEEPER), main, str(config)], port)
        return port

    def _run(self, number: int, command: list[str], port: int) -> None:
        quiet = subprocess.DEVNULL
        self.processes[number] = process = subprocess.Popen(command, cwd=self._folder, stdout=quiet, stderr=quiet)
        deadline = time.monotonic() + 60
        while process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    return
            time.sleep(0.05)
        self.close()
        raise StationError(f"{command[0]} has failed, or not started in a minute")

    def kill(self, number: int) -> None:
        process = self.processes.pop(number)
        process.kill()
        process.wait()

    def close(self) -> None:
        for number in list(self.processes):
            self.kill(number)
