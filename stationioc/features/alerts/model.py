"""Alerts and their notifications, as a file describes them."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, FiniteFloat, SecretStr, model_validator

from stationioc.layout.files import Name
from stationioc.layout.names import PvName
from stationioc.yamlfile.model import Duration, Model, OneOrMore, Period, fits, one_of

MAX_STEPS = 10_000

Positive = Annotated[FiniteFloat, Field(gt=0)]


class Departure(Model):
    percent: Positive | None = None
    sigma: Positive | None = None
    """Standard deviations of the baseline's samples."""
    baseline: Period = 86_400.0
    """The time over which the running mean is taken."""
    direction: Literal["down", "up", "either"] = "either"

    @model_validator(mode="after")
    def _one_measure(self) -> Self:
        if (self.percent is None) == (self.sigma is None):
            raise ValueError("give either percent or sigma")
        return self


class Correlation(Model):
    other: PvName = Field(alias="with")
    above: Annotated[float, Field(ge=-1, lt=1)]
    window: Period = 21_600.0
    step: Period = 600.0
    """Both PVs are first averaged over steps of this length."""

    @model_validator(mode="after")
    def _enough_steps(self) -> Self:
        if not 4 <= self.window / self.step <= MAX_STEPS:
            raise ValueError(f"a window has from 4 to {MAX_STEPS:,} steps")
        return self


class Alert(Model):
    pv: PvName
    """A record of this IOC; or any PV, with pva:// or ca://."""
    low: FiniteFloat | None = None
    high: FiniteFloat | None = None
    stale: Period | None = None
    """No valid sample has come for so long."""
    disconnected: bool = False
    departure: Departure | None = None
    correlation: Correlation | None = None
    description: Annotated[str, fits(200)] = ""
    delay: Duration = 0.0
    """For how long the condition must hold."""
    latch: bool = False
    """Stay raised until acknowledged."""
    severity: Annotated[str, one_of("severity", ("MINOR", "MAJOR"))] = "MAJOR"
    notify: bool = True

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        ranged = self.low is not None or self.high is not None
        if sum(map(bool, (ranged, self.stale, self.disconnected, self.departure, self.correlation))) != 1:
            raise ValueError("an alert has one condition: low and high, stale, disconnected, departure or correlation")
        if self.low is not None and self.high is not None and self.low > self.high:
            raise ValueError("low is above high")
        return self

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.pv, self.correlation.other) if self.correlation else (self.pv,)


def _urls(urls: tuple[SecretStr, ...]) -> tuple[SecretStr, ...]:
    import logging

    from apprise import Apprise

    logging.getLogger("apprise").setLevel(logging.CRITICAL)  # its messages may hold a password
    for number, url in enumerate(urls, 1):
        if not Apprise.instantiate(url.get_secret_value()):
            raise ValueError(
                f"URL {number} is not one that apprise knows, such as mailtos://USER:PASSWORD@HOST?to=ADDRESS"
            )
    return urls


class Notify(Model):
    urls: Annotated[tuple[SecretStr, ...], OneOrMore, Field(min_length=1, max_length=20), AfterValidator(_urls)]
    """Where to send, as apprise's URLs."""
    every: Period = 300.0
    """The least time between two messages. News that comes meanwhile goes into the next."""


class AlertFile(Model):
    alerts: dict[Name, Alert] = Field(default_factory=dict)
    notify: Notify | None = None
