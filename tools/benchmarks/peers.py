"""The servers that benchmarks start."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files

from stationioc.serve.loopback import Ports, loopback_environment
from stationioc.serve.repeater import Repeater

from ..processes import STATIONIOC

LOAD = (*STATIONIOC, "run", str(files("stationioc.iocs") / "load.yaml"))


@contextmanager
def environment_for(*servers: Ports) -> Iterator[dict[str, str]]:
    """With a repeater of our own, or libca would start one that outlives us."""
    repeater = Repeater("127.0.0.1", 0)
    try:
        yield loopback_environment(servers, repeater.port)
    finally:
        repeater.stop()
