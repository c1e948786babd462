"""Access rules: who may write which PVs."""

import ipaddress
import re
from fnmatch import translate
from functools import cached_property, lru_cache
from typing import Annotated

from pydantic import AfterValidator, Field

from stationioc.layout.record_types import Calculation
from stationioc.yamlfile.model import Model, OneOrMore

DEFAULT_GROUP = "DEFAULT"
_LEVEL_0 = re.compile("VAL|RES|ODLY|OEVT|B1?[0-9A-F]")


def _network(text: str) -> str:
    try:
        return str(ipaddress.ip_network(text, strict=False))
    except ValueError:
        raise ValueError(f"expected an address or a network, such as 10.0.0.5 or 10.0.0.0/24, not {text!r}") from None


Networks = Annotated[tuple[Annotated[str, AfterValidator(_network)], ...], OneOrMore]


def is_in(address: str, networks: tuple[str, ...]) -> bool:
    return any(_parse_address(address) in _parse_network(network) for network in networks)


_parse_address, _parse_network = lru_cache(4096)(ipaddress.ip_address), lru_cache(4096)(ipaddress.ip_network)


class Rule(Model):
    pvs: Annotated[tuple[str, ...], OneOrMore, Field(min_length=1)] = ("*",)
    """The records that the rule covers, as globs with or without the IOC's prefix. `name.FIELD` covers one field."""
    hosts: Networks | None = None
    """The addresses or networks of the clients that it covers, such as `10.0.0.0/24`. By default it covers all."""
    users: Annotated[tuple[str, ...] | None, OneOrMore] = None
    """The user names that it covers, by default all. A client can claim any name."""
    host_names: Annotated[tuple[Annotated[str, AfterValidator(str.lower)], ...] | None, OneOrMore] = None
    """The host names that it covers, by default all. Only Channel Access clients send one, and they can claim any."""
    asg: str | None = None
    """Limits the rule to records with this `asg`. A record whose group no rule names is in `DEFAULT`."""
    level: Annotated[int, Field(ge=0, le=1)] = 1
    """With 0, the rule covers only a record's value and not its other fields, as in EPICS base."""
    calc: Calculation | None = None
    """The rule applies only while this expression gives 1 and none of its inputs is INVALID."""
    inputs: dict[Annotated[str, Field(pattern="^[A-U]$")], str] = Field(default_factory=dict)
    """The record that each letter of `calc` stands for, as in `{A: expert_mode}`."""
    write: bool = True
    """Whether a put that matches the rule is allowed."""

    @cached_property
    def _names(self) -> re.Pattern[str]:
        return re.compile("|".join(translate(glob if "." in glob else f"{glob}.*") for glob in self.pvs))

    def covers(self, prefix: str, record: str, field: str) -> bool:
        if not self.level and not _LEVEL_0.fullmatch(field):
            return False
        return any(self._names.match(f"{name}.{field}") for name in (record, record.removeprefix(prefix)))

    def admits(self, address: str, user: str, host: str) -> bool:
        if self.host_names is not None and host.lower() not in self.host_names:
            return False
        if self.users is not None and user not in self.users:
            return False
        return self.hosts is None or is_in(address, self.hosts)
