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
    """How far from the baseline's mean the value must be, in percent. Give this or `sigma`."""
    sigma: Positive | None = None
    """How far from the baseline's mean the value must be, in standard deviations of the baseline's samples."""
    baseline: Period = 86_400.0
    """The time over which the running mean is taken."""
    direction: Literal["down", "up", "either"] = "either"
    """Whether a fall, a rise or either counts."""

    @model_validator(mode="after")
    def _one_measure(self) -> Self:
        if (self.percent is None) == (self.sigma is None):
            raise ValueError("give either percent or sigma")
        return self


class Correlation(Model):
    other: PvName = Field(alias="with")
    """The second PV."""
    above: Annotated[float, Field(ge=-1, lt=1)]
    """The alert is raised when the correlation coefficient is above this."""
    window: Period = 21_600.0
    """The time over which the two are correlated."""
    step: Period = 600.0
    """Both PVs are first averaged over steps of this length."""

    @model_validator(mode="after")
    def _enough_steps(self) -> Self:
        if not 4 <= self.window / self.step <= MAX_STEPS:
            raise ValueError(f"a window has from 4 to {MAX_STEPS:,} steps")
        return self


class Alert(Model):
    pv: PvName
    """The PV to watch: a record of this IOC, or any PV with `pva://` or `ca://` before its name."""
    low: FiniteFloat | None = None
    """Raises the alert when the value is below this."""
    high: FiniteFloat | None = None
    """Raises the alert when the value is above this."""
    stale: Period | None = None
    """Raises the alert when no valid sample has come for this long."""
    disconnected: bool = False
    """With `true`, the alert is raised when the PV is not connected or its device is lost."""
    departure: Departure | None = None
    """Raises the alert when the value departs from its own running mean."""
    correlation: Correlation | None = None
    """Raises the alert when the PV moves together with another."""
    description: Annotated[str, fits(200)] = ""
    """Words to add to the alert's messages."""
    delay: Duration = 0.0
    """How long the condition must hold before the alert is raised."""
    latch: bool = False
    """With `true`, the alert stays in alarm after its cause has cleared, until someone acknowledges it."""
    severity: Annotated[str, one_of("severity", ("MINOR", "MAJOR"))] = "MAJOR"
    """The severity of the alert's record while it is raised."""
    notify: bool = True
    """With `false`, no message is sent about this alert."""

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
    """Where to send messages, as URLs of the apprise library, such as `mailto://...`."""
    every: Period = 300.0
    """The least time between two messages. News that comes meanwhile goes into the next."""


class AlertFile(Model):
    alerts: dict[Name, Alert] = Field(default_factory=dict)
    """Conditions to watch for, by name."""
    notify: Notify | None = None
    """Whom to tell when an alert is raised or clears."""
