"""Access rules: who may write which PVs."""

import ipaddress
import re
from fnmatch import translate
from functools import cached_property
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from stationioc.layout.model import Model, OneOrMore


def _network(text: str) -> str:
    try:
        return str(ipaddress.ip_network(text, strict=False))
    except ValueError:
        raise ValueError(f"expected an address or a network, such as 10.0.0.5 or 10.0.0.0/24, not {text!r}") from None


class Rule(Model):
    pvs: Annotated[tuple[str, ...], OneOrMore, Field(min_length=1)] = ("*",)
    """Globs of record names, with or without the IOC's prefix. With a dot, of a record and one of its fields."""
    hosts: Annotated[tuple[Annotated[str, AfterValidator(_network)], ...] | None, OneOrMore] = None
    """Addresses or networks; by default any."""
    users: Annotated[tuple[str, ...] | None, OneOrMore] = None
    """User names, which clients merely claim; by default any."""
    write: bool = True

    @cached_property
    def _names(self) -> re.Pattern[str]:
        return re.compile("|".join(translate(glob if "." in glob else f"{glob}.*") for glob in self.pvs))

    @cached_property
    def _networks(self) -> list[Any]:
        return [ipaddress.ip_network(text) for text in self.hosts or ()]

    def covers(self, prefix: str, record: str, field: str) -> bool:
        return any(self._names.match(f"{name}.{field}") for name in (record, record.removeprefix(prefix)))

    def admits(self, address: str, user: str) -> bool:
        if self.users is not None and user not in self.users:
            return False
        return self.hosts is None or any(ipaddress.ip_address(address) in network for network in self._networks)
