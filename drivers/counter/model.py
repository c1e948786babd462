"""A counting board and its records, as a file describes them."""

from ipaddress import IPv4Address, IPv4Network
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from stationioc import Duration, Integer, Model, StationError
from stationioc.layout.entry_points import find_layout
from stationioc.yamlfile.nodes import Scalar

MAX_ADDRESSES = 1024
_UNICAST = IPv4Address("1.0.0.0"), IPv4Address("223.255.255.255")

Number = Annotated[Integer, Field(ge=1, le=255)]


def hosts(text: str) -> list[str]:
    try:
        if "/" in text:
            network = IPv4Network(text.strip())
            ends = int(network.prefixlen < 31)  # the network's own address, and its broadcast address
            first, last = network[ends], network[-1 - ends]
        else:
            low, dash, high = text.partition("-")
            first, last = IPv4Address(low.strip()), IPv4Address((high if dash else low).strip())
    except ValueError as error:
        raise ValueError(f"write a range as 10.0.0.10-10.0.0.20, or a network as 10.0.0.0/28: {error}") from None
    if first > last:
        raise ValueError("the range ends before it begins")
    if int(last) - int(first) >= MAX_ADDRESSES:
        raise ValueError(f"that is {int(last) - int(first) + 1} addresses, and at most {MAX_ADDRESSES} are searched")
    # A range does not say where its networks end, so leave out what is most often a broadcast address.
    found = [str(IPv4Address(number)) for number in range(int(first), int(last) + 1) if number % 256 != 255]
    if not found or first < _UNICAST[0] or last > _UNICAST[1]:
        raise ValueError("only unicast addresses are searched")
    return found


class Discover(Model):
    addresses: str
    """The addresses to ask, as a range such as 10.0.0.10-10.0.0.20 or a network such as 10.0.0.0/28."""
    port: Annotated[Integer, Field(ge=1, le=65535)]
    """The boards' UDP port."""
    layout: Annotated[str, Field(min_length=1)]
    """The layout of each board that is found: a path, or the name of one that ships with stationioc."""
    period: Annotated[Duration, Field(ge=0.1, le=86_400)] = 10.0
    """The pause between two searches."""

    @field_validator("addresses")
    @classmethod
    def _can_be_searched(cls, text: str) -> str:
        hosts(text)
        return text

    @field_validator("layout", mode="before")
    @classmethod
    def _exists(cls, name: object) -> object:
        """Or the mistake would show only once a board is found."""
        if isinstance(name, Scalar):
            try:
                find_layout(name, name.file.parent)
            except StationError as error:
                raise ValueError(str(error)) from None
        return name


class CounterOptions(Model):
    board: Annotated[Integer, Field(ge=1, le=65535)] = 1
    """The board's id."""
    interval: Annotated[Duration, Field(ge=0.1, le=60)] = 1.0
    """How long each count lasts."""
    discover: Discover | None = None
    """Has this device search for boards and add them to the IOC. It then has no link and no board of its own."""

    @model_validator(mode="after")
    def _board_or_finder(self) -> Self:
        if self.discover and "board" in self.model_fields_set:
            raise ValueError("a device with `discover` finds boards of any id, so it has no `board`")
        return self


class CounterIo(Model):
    channel: Number | None = None
    """Reads the counts of this channel in each interval."""
    sensor: Number | None = None
    """Reads this analog sensor, such as a barometer."""
    hv_read: Number | None = None
    """Reads the measured voltage of this supply, in V."""
    threshold: Number | None = None
    """Sets the threshold of this channel, in mV."""
    hv: Number | None = None
    """Sets the voltage of this supply, in V."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(number is not None for _, number in self) != 1:
            raise ValueError(f"give exactly one of {', '.join(type(self).model_fields)}")
        return self

    @property
    def place(self) -> tuple[str, int]:
        """The key that is given, and its number."""
        return next((kind, number) for kind, number in self if number is not None)
