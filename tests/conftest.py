import gc
import os
import textwrap

import pytest
import warm
from hypothesis import settings

from stationioc.kinds import load
from stationioc.serve import loopback
from stationioc.serve.ca.repeater import Repeater
from stationioc.serve.loopback import PrivatePorts, loopback_environment
from stationioc.tools.benchmarks.cluster import PROGRAM, Cluster
from support import Lab, need

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("quick")

# No two workers may pick the same port; the programs that tests start pick theirs below 20,000.
share = 12_000 // int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
loopback.port_range = loopback.PortRange(20_000 + share * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]), share)
gc.set_threshold(50_000)  # as the command does
warm.build_verbs_once()

# The files that take longest must not be the last to start.
LONG = [f"test_{name}" for name in "demo differential store archiver feed clickhouse tutorial docs gateway".split()]


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would start with the files that have most tests
    if getattr(config.option, "numprocesses", None):
        warm.start()  # before the workers, so that they share it


@pytest.hookimpl(tryfirst=True)  # before xdist reads the marks
def pytest_collection_modifyitems(items):
    """With `--dist loadgroup` a file stays with one worker, so that the servers which its tests share start once."""
    items.sort(key=lambda item: LONG.index(item.path.stem) if item.path.stem in LONG else len(LONG))
    for item in items:
        # The pages share nothing, and are too much for one worker.
        if "PYTEST_XDIST_WORKER" in os.environ and item.path.stem != "test_docs":
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
    gc.freeze()  # or each full collection would walk all that has been imported


@pytest.fixture(scope="session", autouse=True)
def repeater_port(tmp_path_factory):
    """Keeps this process on loopback too, and libca from starting a repeater that would outlive the tests."""
    repeater = Repeater("127.0.0.1", 0)
    environment = loopback_environment([PrivatePorts.free()], repeater.port)
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process that a test starts would compile the source
    os.environ.clear()
    os.environ.update(environment, XDG_STATE_HOME=str(tmp_path_factory.mktemp("state")))
    yield repeater.port
    repeater.stop()


@pytest.fixture
def lab(tmp_path, repeater_port):
    lab = Lab(tmp_path, repeater_port)
    yield lab
    lab.close()


@pytest.fixture(scope="module")
def module_lab(tmp_path_factory, repeater_port):
    lab = Lab(tmp_path_factory.mktemp("lab"), repeater_port)
    yield lab
    lab.close()


@pytest.fixture
def plan(tmp_path):
    def plan(text, **macros):
        (tmp_path / "ioc.yaml").write_text(textwrap.dedent(text).lstrip("\n"))
        return load(tmp_path / "ioc.yaml", macros)

    return plan


@pytest.fixture(scope="module")  # it is cheaper to start again than to keep idle
def cluster(tmp_path_factory):
    need(PROGRAM.exists(), "Debian's clickhouse-server")
    cluster = Cluster(tmp_path_factory.mktemp("clickhouse"))
    yield cluster
    cluster.close()
