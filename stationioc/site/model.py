"""A site's file, and the ports that it gives its processes."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import BeforeValidator, Field

from stationioc.errors import StationError
from stationioc.layout.files import Name, Port, Ports, Prefix, ServerFile
from stationioc.layout.loader import read_top
from stationioc.layout.plan import Sources
from stationioc.yamlfile.faults import Faults
from stationioc.yamlfile.model import FilePath, M, Model, Period

FIRST_PORT = 5250
MAX_PROCESSES = 100
SPARE_SLOTS = 4  # so that a process which a reload adds is found by those that are running
STATES = ("Starting", "Running", "Restarting", "Silent")


class Process(Model):
    file: FilePath
    """The file to run."""
    macros: dict[str, str] = Field(default_factory=dict)
    """The values of the file's macros, in addition to those of the site."""
    simulate: bool = False
    """With `true`, the IOC uses no hardware and makes its values up, as with `--simulate`."""
    simulators: bool = False
    """With `true`, the IOC also runs the simulators of its devices, as with `--simulators`."""

    def head(self, site: Sources) -> ServerFile | None:
        """The keys that every kind of file has; None if they cannot be read, which the process will then say."""
        return self.keys(ServerFile, site)

    def keys(self, model: type[M], site: Sources) -> M | None:
        try:
            top, _ = read_top(Sources(self.file, site.parts, {}), site.macros | self.macros, Faults())
        except StationError:
            return None
        return top.only(model.model_fields).validate(model)


def _process(value: object) -> object:
    return {"file": value} if isinstance(value, str) else value


class SiteFile(ServerFile):
    site: Name
    """The site's name."""
    processes: Annotated[
        dict[Name, Annotated[Process, BeforeValidator(_process, json_schema_input_type=Process | str)]],
        Field(max_length=MAX_PROCESSES),
    ] = Field(default_factory=dict)
    """What to run on this host, by name. Each is the path of a file, or a mapping that says more."""
    watch: Annotated[dict[Name, Prefix], Field(max_length=1000)] = Field(default_factory=dict)
    """The prefixes of IOCs that run elsewhere, by name. The site shows their status but does not start them."""
    first_port: Annotated[Port, Field(ge=1024, le=65_000)] = FIRST_PORT
    """The site takes three ports from this one on, and each process takes the next three."""
    timeout: Annotated[Period, Field(ge=2)] = 30.0
    """How long a process may be silent. After that the site restarts it, or shows one that it watches as Silent."""

    def slot(self, index: int, own: Ports) -> Ports:
        """The site is number 0. Ports that a file names are kept."""
        first = self.first_port + 3 * index
        return Ports(ca=own.ca or first, pva=own.pva or first + 1, pva_search=own.pva_search or first + 2)


def addresses(file: SiteFile, heads: Mapping[str, ServerFile | None], everywhere: str, spare: bool) -> list[str]:
    """Where the site and its processes answer searches, as for `search`. `everywhere` stands for `listen: all`."""
    servers = [file, *(heads[name] or ServerFile() for name in file.processes), *[ServerFile()] * SPARE_SLOTS * spare]
    found = []
    for index, server in enumerate(servers):
        host = {"all": everywhere, "loopback": "127.0.0.1"}.get(server.listen[0], server.listen[0])
        ports = file.slot(index, server.ports)
        found += [f"ca://{host}:{ports.ca}", f"pva://{host}:{ports.pva_search}"]
    return found
