"""An ELMB and its records, as a file describes them."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from stationioc import Integer, Model

from ..canopen.node_driver import NodeOptions
from . import protocol


class Adc(Model):
    """What is left out stays as the node has it."""

    channels: Annotated[Integer, Field(ge=1, le=protocol.CHANNELS)] | None = None
    """How many channels a scan converts, starting from channel 0."""
    rate: Integer | None = None
    """Conversions a second: 2, 4, 8, 15, 30, 62, 85 or 101."""
    range: (
        Annotated[
            Literal["25mV", "55mV", "100mV", "1V", "2.5V", "5V"],
            BeforeValidator(lambda text: str(text).replace(" ", "")),
        ]
        | None
    ) = None
    """The full scale of the input."""
    unipolar: bool | None = None
    """With true it measures positive voltages only, and with false both signs."""

    @field_validator("rate")
    @classmethod
    def _known_rate(cls, rate: int) -> int:
        if rate not in protocol.RATES:
            raise ValueError(f"the rate is one of {', '.join(map(str, sorted(protocol.RATES)))}")
        return rate

    def codes(self) -> dict[int, int]:
        """By subindex."""
        codes = {
            protocol.ADC_CHANNELS: self.channels,
            protocol.ADC_RATE: protocol.RATES.index(self.rate) if self.rate else None,
            protocol.ADC_RANGE: list(protocol.RANGES).index(self.range) if self.range else None,
            protocol.ADC_UNIPOLAR: self.unipolar,
        }
        return {subindex: int(code) for subindex, code in codes.items() if code is not None}


class ElmbOptions(NodeOptions):
    adc: Adc = Field(default_factory=Adc)
    """The settings of the ADC. What is left out stays as the node has it."""
    port_a_outputs: Annotated[Integer, Field(ge=0, le=255)] | None = None
    """A mask with a bit set for each line of port A that is an output."""

    @field_validator("heartbeat")
    @classmethod
    def _whole_seconds(cls, period: float) -> float:
        if period % 1:
            raise ValueError("an ELMB's heartbeat is a whole number of seconds")
        return period


class ElmbIo(Model):
    channel: Annotated[Integer, Field(ge=0, lt=protocol.CHANNELS)] | None = None
    """The number of an analog input. Its raw value is in microvolts."""
    port: Literal["A", "C", "F"] | None = None
    """A port of eight digital lines: `F` or `A` for an input, and `C` or `A` for an output."""
    bit: Annotated[Integer, Field(ge=0, le=7)] | None = None
    """Takes only this line of the port."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.channel is None) == (self.port is None) or (self.bit is not None and self.port is None):
            raise ValueError("give a channel, or a port and perhaps a bit")
        return self
