"""A detector's description of itself, and the integration of its readings."""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field, FiniteFloat

from stationioc.layout.record_types import Fields
from stationioc.yamlfile.model import Duration, FilePath, Model, OneOrMore, Period, fits

Words = Annotated[str, fits(500)]
Id = Annotated[str, Field(pattern=r"^[A-Za-z0-9_][A-Za-z0-9_-]{0,39}$")]


class Integrate(Model):
    period: Annotated[Period, Field(ge=0.1, le=86_400)] = 60.0
    """It must divide a day."""
    interval: Annotated[Duration, Field(ge=0.001)] | None = None
    """What each reading covers; by default the driver's interval, or else the poller's period."""
    variances: bool = True
    """Whether each summed record has a `<key>:var`."""
    correlations: tuple[tuple[str, str], ...] = ()
    """Pairs of integrated records, each of which gets a `corr:<a>:<b>`."""


class Meaning(Model):
    """What a channel measures. Its units, description and acceptable range are the record's egu, desc, low and high."""

    particle: Literal["charged", "muon", "neutron"] | None = None
    type: Literal["temperature", "pressure", "humidity", "magnx", "magny", "magnz"] | None = None
    """For a channel that counts no particles."""
    energy_min: FiniteFloat | None = None
    """In MeV."""
    energy_max: FiniteFloat | None = None
    direction: Words | None = None
    """Such as 1-5: upper sensor 1 in coincidence with lower sensor 5."""
    layer: Id | None = None
    sensor: Id | None = None
    role: Literal["total", "corrected"] | None = None
    """For one that is worked out from others."""


class Contact(Model):
    title: Words | None = None
    url: Words | None = None
    email: Words | None = None


class Maintainer(Contact):
    postal_address: Words | None = None
    phone: Words | None = None
    fax: Words | None = None


class Location(Model):
    country: Words | None = None
    region: Words | None = None
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Field(ge=-180, le=360)] | None = None
    altitude: FiniteFloat | None = None
    """In metres."""


class Sensor(Model):
    x: FiniteFloat | None = None
    y: FiniteFloat | None = None
    width: FiniteFloat | None = None
    length: FiniteFloat | None = None
    type: Words | None = None


class Layer(Model):
    z: FiniteFloat | None = None
    description: Words | None = None
    sensors: dict[Id, Sensor] = Field(default_factory=dict)


class Geometry(Model):
    slope: FiniteFloat | None = None
    angle: FiniteFloat | None = None
    """From north, in degrees."""
    layers: dict[Id, Layer] = Field(default_factory=dict)


class Installation(Model):
    id: Id
    title: Words | None = None
    type: Words | None = None
    collaboration: Contact | None = None
    maintainer: Maintainer | None = None
    location: Location | None = None
    cutoff_rigidity: FiniteFloat | None = None
    """In GV."""
    geometry: Geometry = Geometry()


class Daily(Model):
    folder: FilePath
    formats: Annotated[tuple[Literal["xml", "ascii"], ...], OneOrMore] = ("xml", "ascii")


class Integration(NamedTuple):
    prefix: str  # of its device's records
    period: float
    interval: float
    records: tuple[str, ...]
    variances: tuple[tuple[str, str], ...]  # the PV, and that which it is of
    correlations: tuple[tuple[str, str, str], ...]


class Detector(NamedTuple):
    id: str
    prefix: str
    entries: tuple[str, ...]  # the PVs of its vector
    interval: float | None  # of each reading, if it has no integration
    texts: dict[str, str]  # its installation, geometry, layout and version, as served


class DetectorFile(Model):
    daily: Daily | None = None
    """Where each detector's data is written, a file a day."""


class DetectorKeys(Model):
    integrate: Integrate | None = None
    """For its records that say `integrate`."""
    detector: Installation | None = None
    """What it is, and where."""


class ChannelKeys(Model):
    channel: Meaning | None = None
    """What it measures, as a channel of its device's detector."""


class IntegratedKeys(Model):
    integrate: Literal["sum", "mean"] | None = None
    """Its readings are short intervals, and its value is their sum or mean over its device's period."""


def meaning_of(fields: Fields) -> Meaning | None:
    return fields.channel if isinstance(fields, ChannelKeys) else None


def integration_of(fields: Fields) -> str | None:
    return fields.integrate if isinstance(fields, IntegratedKeys) else None
