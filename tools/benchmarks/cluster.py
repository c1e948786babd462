"""Two shards of ClickHouse, on loopback."""

import itertools
import socket
import subprocess
import time
from pathlib import Path

from stationioc.errors import StationError
from stationioc.serve.loopback import free_port

PROGRAM = Path("/usr/sbin/clickhouse-server")
PASSWORD = "hush-hush"
CONFIG = """<yandex>
<listen_host>127.0.0.1</listen_host><tcp_port>{port}</tcp_port><path>{folder}/</path>
<mark_cache_size>100000000</mark_cache_size><logger><level>none</level></logger>
<users_config>config.xml</users_config><profiles><default/></profiles><quotas><default/></quotas>
<users><default><password>{password}</password><networks><ip>127.0.0.1</ip></networks>
<profile>default</profile><quota>default</quota></default></users>
<remote_servers><two>{shards}</two></remote_servers>
</yandex>"""
SHARD = "<shard><replica><host>127.0.0.1</host><port>{}</port><password>{}</password></replica></shard>"


class Cluster:
    def __init__(self, folder: Path) -> None:
        if not PROGRAM.exists():
            raise StationError(f"this benchmark needs {PROGRAM}")
        self.ports, self._folder = [free_port(), free_port()], folder
        self.processes: dict[int, subprocess.Popen[bytes]] = {}
        self._numbers = itertools.count()
        shards = "".join(SHARD.format(port, PASSWORD) for port in self.ports)
        for shard, port in enumerate(self.ports):
            (home := folder / str(shard)).mkdir()
            (home / "config.xml").write_text(CONFIG.format(port=port, folder=home, password=PASSWORD, shards=shards))
            self.start(shard)

    def new_url(self, cluster: str = "two") -> str:
        return f"clickhouse://default:{PASSWORD}@127.0.0.1:{self.ports[0]}/db{next(self._numbers)}?cluster={cluster}"

    def start(self, shard: int) -> None:
        home = self._folder / str(shard)
        command = [str(PROGRAM), f"--config-file={home}/config.xml"]
        self.processes[shard] = subprocess.Popen(command, cwd=home, stdout=subprocess.DEVNULL, stderr=subprocess.STDOUT)
        for _ in range(1200):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.ports[shard])) == 0:
                    return
            time.sleep(0.05)
        self.close()
        raise StationError("ClickHouse has not started in a minute")

    def kill(self, shard: int) -> None:
        process = self.processes.pop(shard)
        process.kill()
        process.wait()

    def close(self) -> None:
        for shard in list(self.processes):
            self.kill(shard)
