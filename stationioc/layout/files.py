"""The keys at the top of an IOC's file, and those that every server's has."""

import ipaddress
import re
from typing import Annotated

from pydantic import AfterValidator, Field

from stationioc.layout.access import Rule
from stationioc.layout.links import LinkKeys
from stationioc.yamlfile.model import FilePath, Model, OneOrMore, Period, entries, fits, one_of

DEFAULT_POLLERS = {"fast": 0.1, "slow": 1.0}
IOC_STATES = ("OFF", "IDLE", "READY", "ACTIVE")
MAX_POLLERS = 6  # what base's SCAN menu leaves of an enum's 16 states
NO_SEARCHES = (
    "PVAccess searches find no server on a loopback address other than 127.0.0.1, so clients need"
    " EPICS_PVA_NAME_SERVERS; better, use 127.0.0.1 and other ports"
)


def _name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_-]{0,24}", text):
        raise ValueError(f"{text!r} is not a name; use up to 25 letters, digits, - and _")
    return text


def _listen(text: str) -> str:
    if text not in ("all", "loopback"):
        try:
            ipaddress.IPv4Address(text)
        except ValueError:
            raise ValueError(f"expected all, loopback or an IPv4 address of this host, not {text!r}") from None
    return text


def is_loopback_alias(address: str) -> bool:
    return address.startswith("127.") and address != "127.0.0.1"


def _pollers(pollers: dict[str, float]) -> dict[str, float]:
    pollers = DEFAULT_POLLERS | pollers
    if len(pollers) > MAX_POLLERS:
        raise ValueError(f"{len(pollers)} pollers, counting fast and slow; the limit is {MAX_POLLERS}")
    return pollers


Name = Annotated[str, AfterValidator(_name)]
Prefix = Annotated[str, Field(pattern=r"^[!-~]{0,50}$")]
Port = Annotated[int, Field(ge=1, le=65535)]


class Ports(Model):
    ca: Port | None = None
    """The TCP and UDP port of Channel Access. By default it is the standard one, 5064."""
    pva: Port | None = None
    """The TCP port of PVAccess. By default it is the standard one, 5075."""
    pva_search: Port | None = None
    """The UDP port on which PVAccess searches arrive. By default it is the standard one, 5076."""


class Log(Model):
    puts: bool = True
    """Whether each put is logged, with who made it, the old and the new value, and the outcome."""
    syslog: Annotated[str, Field(pattern=r"^(/.+|[\w.-]+(:\d{1,5})?)$")] | None = None
    """Sends the log to syslog instead of stderr. Give a socket such as `/dev/log`, or `host:port` for UDP."""


class ServerFile(Model):
    prefix: str = ""
    """The text that starts the name of every PV, such as `HUT:`."""
    description: Annotated[str, fits(1023)] = ""
    """What this process is for. It is served as `<prefix>ioc:description`."""
    listen: Annotated[tuple[Annotated[str, AfterValidator(_listen)], ...], OneOrMore, Field(min_length=1)] = (
        "loopback",
    )
    """Where clients can reach it: `loopback` for this host only, `all`, or IPv4 addresses of this host."""
    ports: Ports = Ports()
    """The ports to serve on, if not the standard ones."""
    search: Annotated[tuple[Annotated[str, Field(pattern=r"^((ca|pva)://)?[\w.-]+(:\d+)?$")], ...], OneOrMore] = ()
    """The hosts to ask for the PVs of other servers, each as `host`, `ca://host:port` or `pva://host:port`."""
    access: tuple[Rule, ...] | None = None
    """Who may write what. The first rule that matches a put decides, and a put that none matches is refused. Without
    this key, anyone who can reach the server may write to its records.
    """
    log: Log = Log()
    """What is logged, and where."""
    state: FilePath | None = None
    """The folder for what must outlast a restart, such as saved settings. `--state` overrides it."""
    stall_timeout: Annotated[Period, Field(ge=2)] = 30.0
    """If the process hangs for this long, it logs the stack of each thread and ends, to be started again."""


class Level(Model):
    """What the top of an IOC's file and a branch of its tree have in common."""

    records: dict[str, object] = entries("record")
    """The records that are written here rather than under a device, by name."""


class IocFile(Level, ServerFile):
    ioc: Name
    """The IOC's name."""
    pollers: Annotated[dict[Name, Period], AfterValidator(_pollers)] = DEFAULT_POLLERS
    """The period of each poller, by name. `fast` and `slow` always exist, and you can add four more."""
    autosave: bool = True
    """With `false`, a record's settings are saved only if its own `autosave` says so."""
    links: dict[Name, LinkKeys] = Field(default_factory=dict)
    """The serial ports, sockets and CAN buses that devices use, by name."""
    devices: dict[str, object] = entries("device")
    """The instruments, each with its driver and its records, by name."""
    initial_state: Annotated[str, one_of("state", IOC_STATES)] = "ACTIVE"
    """The state in which the IOC starts. It polls its devices only while it is `ACTIVE`."""


class DeviceKeys(Model):
    """The keys of a device that are not its driver's options."""

    driver: str | None = None
    """The name of an installed driver, or `./file.py:Class`. With none, the device is a group of soft records."""
    link: str | None = None
    """The name of the link on which the device is reached."""
    description: Annotated[str, fits(1023)] = ""
    """What this device is."""
    prefix: str | None = None
    """The text between the IOC's prefix and each record's name. By default it is the device's name and a colon."""
    layout: str | None = None
    """A file with more of the device's keys. Give a path, or the name of a layout that ships with stationioc."""
    macros: dict[str, str] = Field(default_factory=dict)
    """The values of the macros in the layout, by name."""
    put_timeout: Period = 10.0
    """How long a put may wait for its turn and for the device's answer."""
    records: dict[str, object] = entries("record")
    """The device's records, by name."""
