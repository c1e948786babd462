"""An archiver's file."""

from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, SecretStr, WithJsonSchema, model_validator

from stationioc.archive.urls import StorePlace
from stationioc.epics import DBE_ALARM, DBE_LOG, DBE_VALUE
from stationioc.layout.access import Networks
from stationioc.layout.files import Name, Prefix, ServerFile
from stationioc.layout.links import Http
from stationioc.layout.names import PvName, plain_name, split_protocol
from stationioc.times import DAY, SECOND, format_duration, format_time, parse_duration, parse_time
from stationioc.yamlfile.macros import expand_range
from stationioc.yamlfile.model import Duration, FilePath, Model, OneOrMore, Period, Size, parse_size

GROUP_STATES = ("Active", "Paused", "Not started", "Ended")
DEFAULT_SUMMARIES = (60.0, 3600.0, 86_400.0)
LONGEST_RETENTION = 3660 * 86_400


def _summary_period(seconds: float) -> float:
    if seconds < 1 or seconds % 1 or DAY % (int(seconds) * SECOND):
        raise ValueError(
            f"{format_duration(seconds)} is not a whole number of seconds that divides a day;"
            " a query makes other periods from these"
        )
    return seconds


def _age(value: object) -> float | None:
    if str(value).lower().replace(" ", "") in ("forever", "none"):
        return None
    if not 1 <= (seconds := parse_duration(value)) <= LONGEST_RETENTION:
        raise ValueError(f"expected 1s to 10y, or forever, not {value!r}")
    return seconds


def _rate(value: object) -> int:
    if (rate := parse_size(str(value).removesuffix("/s"))) < 100:
        raise ValueError("expected at least 100B/s")
    return rate


def _date(text: str) -> str:
    if text == "now" or text.startswith("-"):
        raise ValueError("expected a date, such as 2027-03-01 or 2027-03-01T12:00:00Z")
    return format_time(parse_time(text))


_AS_TEXT = PlainSerializer(lambda seconds: "forever" if seconds is None else format_duration(seconds), when_used="json")

Age = Annotated[float | None, BeforeValidator(_age), _AS_TEXT, WithJsonSchema({"type": ["string", "number"]})]
Date = Annotated[str, AfterValidator(_date)]
Summaries = Annotated[tuple[Annotated[Duration, AfterValidator(_summary_period), _AS_TEXT], ...], OneOrMore]


class Group(Model):
    pvs: Annotated[tuple[PvName, ...], OneOrMore] = ()
    """The PVs to archive, with `pva://` for PVAccess. A name may hold a range, such as `{1..4}`."""
    iocs: Annotated[tuple[Prefix, ...], OneOrMore] = ()
    """The prefixes of IOCs to archive whole, by fetching their journals."""
    backfill: Annotated[int | None, BeforeValidator(_rate), WithJsonSchema({"type": ["string", "number"]})] = None
    """Limits how fast each of those IOCs is asked for its backlog after an outage."""
    mode: Literal["monitor", "scan"] = "monitor"
    """With `monitor` every event is stored, and with `scan` the latest one in each period."""
    period: Annotated[Period, Field(ge=0.01), _AS_TEXT] = 1.0
    """The period for `mode: scan`."""
    mask: Annotated[tuple[Literal["value", "log", "alarm"], ...], OneOrMore, Field(min_length=1)] = ("log", "alarm")
    """The kinds of event to subscribe to. Add `value` for a server that posts no archive events."""
    deadband: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0
    """A number is stored only if it has moved by more than this, or its alarm has changed."""
    start: Date | None = None
    """Nothing is archived before this time."""
    end: Date | None = None
    """Nothing is archived from this time on."""
    paused: bool = False
    """With `true`, nothing is archived until the group is resumed."""
    summaries: Summaries | None = None
    """The periods for which summaries are kept. By default they are the archiver's."""
    online: Age = None
    """The age at which samples move to the archiver's `cold` folder. By default they never do."""
    retention: Age = None
    """The age at which samples are deleted. By default they are kept for ever."""
    summary_retention: Age = None
    """The age at which summaries are deleted, no less than `retention`. By default they are kept for ever."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.start and self.end and parse_time(self.end) <= parse_time(self.start):
            raise ValueError("the group ends before it starts")
        if self.summary_retention and self.summary_retention < (self.retention or float("inf")):
            raise ValueError("summaries must be kept at least as long as samples: give a shorter retention too")
        if self.iocs and (self.mode == "scan" or self.deadband or self.event_mask != DBE_LOG | DBE_ALARM):
            raise ValueError("a journal is stored whole; in the IOC's file, give records `adel` or `archive` instead")
        return self

    @property
    def event_mask(self) -> int:
        return sum({"value": DBE_VALUE, "log": DBE_LOG, "alarm": DBE_ALARM}[name] for name in set(self.mask))

    def state(self, now: int) -> str:
        if self.end and now >= parse_time(self.end):
            return "Ended"
        return "Paused" if self.paused else "Not started" if self.start and now < parse_time(self.start) else "Active"


class Manage(Model):
    """Who may change things over HTTP. All that is given must hold; with nothing given, only this host may."""

    hosts: Networks | None = None
    """The addresses or networks from which changes are taken, such as `10.0.5.0/24`."""
    token: Annotated[SecretStr, Field(min_length=16)] | None = None
    """A secret that each request must send, as `Authorization: Bearer TOKEN`."""


class SpoolKeys(Model):
    folder: FilePath
    """The folder in which samples wait. It is best on another disk than the store."""
    max_size: Size = 10**9
    """The most disk space to use."""


class ArchiverFile(ServerFile):
    archiver: Name
    """The archiver's name."""
    store: StorePlace
    """The folder that holds the archive, or `clickhouse://USER:PASSWORD@HOST:PORT/DATABASE?cluster=NAME`."""
    cold: FilePath | None = None
    """The folder for samples that are older than their group's `online`."""
    spool: SpoolKeys | None = None
    """Where samples wait while the store cannot be written. Without it they wait in memory."""
    summaries: Summaries = DEFAULT_SUMMARIES
    """The periods for which summaries, such as the mean and the extremes, are kept. Each must divide a day."""
    http: Http | None = None
    """Where to serve history to Phoebus, Grafana and other clients. A port alone serves this host only."""
    manage: Manage = Manage()
    """Who may change what is archived over HTTP. By default only this host may."""
    groups: dict[Name, Group] = Field(default_factory=dict)
    """What to archive and for how long, as logging groups by name."""


def archived_pvs(file: ArchiverFile) -> dict[str, tuple[str, str]]:
    """The protocol and group of each PV, by name."""
    return {name: (protocol, key) for key, group in file.groups.items() for protocol, name in pv_names(group.pvs)}


def pv_names(entries: tuple[str, ...]) -> list[tuple[str, str]]:
    return [(split_protocol(name)[0], plain_name(name)) for entry in entries for name, _ in expand_range(entry)]


def summary_periods(file: ArchiverFile, groups: Mapping[str, Group]) -> dict[str, tuple[float, ...]]:
    """By group, and under "" for any other."""
    own = {name: group.summaries for name, group in groups.items() if group.summaries is not None}
    return own | {"": file.summaries}


def followed_twice(groups: Mapping[str, Group]) -> str | None:
    prefixes = Counter(prefix for group in groups.values() for prefix in group.iocs)
    return next((f"the IOC {prefix} is in two groups" for prefix, count in prefixes.items() if count > 1), None)
