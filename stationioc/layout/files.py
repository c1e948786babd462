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
    """Channel Access, TCP and UDP."""
    pva: Port | None = None
    """PVAccess, TCP."""
    pva_search: Port | None = None
    """PVAccess, UDP."""


class Log(Model):
    puts: bool = True
    """Log each put: who, the old and new value, and the outcome."""
    syslog: Annotated[str, Field(pattern=r"^(/.+|[\w.-]+(:\d{1,5})?)$")] | None = None
    """Log to syslog in place of stderr: a socket such as /dev/log, or host:port for UDP."""


class ServerFile(Model):
    prefix: str = ""
    """The start of every PV's name."""
    description: Annotated[str, fits(1023)] = ""
    listen: Annotated[tuple[Annotated[str, AfterValidator(_listen)], ...], OneOrMore, Field(min_length=1)] = (
        "loopback",
    )
    """Where to serve: loopback, all, or addresses of this host."""
    ports: Ports = Ports()
    search: Annotated[tuple[Annotated[str, Field(pattern=r"^((ca|pva)://)?[\w.-]+(:\d+)?$")], ...], OneOrMore] = ()
    """Hosts to ask for the PVs of other servers, as host, ca://host:port or pva://host:port."""
    access: tuple[Rule, ...] | None = None
    """Who may write what. The first rule that matches decides, and a put that none matches is refused."""
    log: Log = Log()
    state: FilePath | None = None
    """The folder for what must outlast a restart; --state wins."""
    stall_timeout: Annotated[Period, Field(ge=2)] = 30.0
    """If its event loop stands still for so long, the process logs each thread's stack and ends."""


class Level(Model):
    """What the top of an IOC's file and a branch of its tree have in common."""

    records: dict[str, object] = entries("record")


class IocFile(Level, ServerFile):
    ioc: Name
    """The IOC's name."""
    pollers: Annotated[dict[Name, Period], AfterValidator(_pollers)] = DEFAULT_POLLERS
    """The period of each poller."""
    autosave: bool = True
    """The default for its records."""
    links: dict[Name, LinkKeys] = Field(default_factory=dict)
    devices: dict[str, object] = entries("device")
    initial_state: Annotated[str, one_of("state", IOC_STATES)] = "ACTIVE"


class DeviceKeys(Model):
    """The keys of a device that are not its driver's options."""

    driver: str | None = None
    """An installed driver, or ./file.py:Class. With none, the device is a group of soft records."""
    link: str | None = None
    """One of the file's links."""
    description: Annotated[str, fits(1023)] = ""
    prefix: str | None = None
    """What stands between the IOC's prefix and each record's key; by default the device's key and a colon."""
    layout: str | None = None
    """A file of records and options: a path, or the name of one that ships with stationioc."""
    macros: dict[str, str] = Field(default_factory=dict)
    """Macros for the layout."""
    put_timeout: Period = 10.0
    """How long a put may wait for its turn and for the device's answer."""
    records: dict[str, object] = entries("record")
