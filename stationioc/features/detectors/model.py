"""A detector's description of itself, and the integration of its readings."""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field, FiniteFloat

from stationioc.layout.record_types import Fields
from stationioc.yamlfile.model import Duration, FilePath, Model, OneOrMore, Period, fits

Words = Annotated[str, fits(500)]
Id = Annotated[str, Field(pattern=r"^[A-Za-z0-9_][A-Za-z0-9_-]{0,39}$")]


class Integrate(Model):
    period: Annotated[Period, Field(ge=0.1, le=86_400)] = 60.0
    """The time over which readings are summed or averaged. It must divide a day."""
    interval: Annotated[Duration, Field(ge=0.001)] | None = None
    """The time that each reading covers. By default it is the driver's interval, or else the poller's period."""
    variances: bool = True
    """Whether each summed record gets a record `<name>:var`, with the variance of its readings."""
    correlations: tuple[tuple[str, str], ...] = ()
    """Pairs of integrated records. Each gets a record `corr:<a>:<b>`, with their correlation coefficient."""


class Meaning(Model):
    """What a channel measures. Its units, description and acceptable range are the record's egu, desc, low and high."""

    particle: Literal["charged", "muon", "neutron"] | None = None
    """The kind of particle that the channel counts."""
    type: Literal["temperature", "pressure", "humidity", "magnx", "magny", "magnz"] | None = None
    """What the channel measures, if it counts no particles. `magnx` to `magnz` are parts of the magnetic field."""
    energy_min: FiniteFloat | None = None
    """The lowest energy that it counts, in MeV."""
    energy_max: FiniteFloat | None = None
    """The highest energy that it counts, in MeV."""
    direction: Words | None = None
    """The direction that it looks in, such as `1-5` for upper sensor 1 in coincidence with lower sensor 5."""
    layer: Id | None = None
    """The name of its layer in the detector's geometry."""
    sensor: Id | None = None
    """The name of its sensor in the detector's geometry."""
    role: Literal["total", "corrected"] | None = None
    """Marks a channel that is worked out from others, as their total or as a corrected rate."""


class Contact(Model):
    title: Words | None = None
    """The name of the group or the person."""
    url: Words | None = None
    """Their web address."""
    email: Words | None = None
    """Their e-mail address."""


class Maintainer(Contact):
    postal_address: Words | None = None
    """The maintainer's postal address."""
    phone: Words | None = None
    """The maintainer's telephone number."""
    fax: Words | None = None
    """The maintainer's fax number."""


class Location(Model):
    country: Words | None = None
    """The country that the detector stands in."""
    region: Words | None = None
    """The region or the site."""
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    """The latitude, in degrees north."""
    longitude: Annotated[float, Field(ge=-180, le=360)] | None = None
    """The longitude, in degrees east."""
    altitude: FiniteFloat | None = None
    """The altitude, in metres."""


class Sensor(Model):
    x: FiniteFloat | None = None
    """The sensor's x position in its layer."""
    y: FiniteFloat | None = None
    """The sensor's y position in its layer."""
    width: FiniteFloat | None = None
    """The sensor's width."""
    length: FiniteFloat | None = None
    """The sensor's length."""
    type: Words | None = None
    """What kind of sensor it is, in your own words."""


class Layer(Model):
    z: FiniteFloat | None = None
    """The layer's height in the detector."""
    description: Words | None = None
    """What the layer is."""
    sensors: dict[Id, Sensor] = Field(default_factory=dict)
    """The layer's sensors, by name."""


class Geometry(Model):
    slope: FiniteFloat | None = None
    """The detector's tilt."""
    angle: FiniteFloat | None = None
    """How far the detector is turned from north, in degrees."""
    layers: dict[Id, Layer] = Field(default_factory=dict)
    """The detector's layers, by name."""


class Installation(Model):
    id: Id
    """A short name for the detector, by which exports and queries find it."""
    title: Words | None = None
    """The detector's full name."""
    type: Words | None = None
    """What kind of detector it is, in your own words."""
    collaboration: Contact | None = None
    """The collaboration that it belongs to."""
    maintainer: Maintainer | None = None
    """Who looks after it."""
    location: Location | None = None
    """Where it stands."""
    cutoff_rigidity: FiniteFloat | None = None
    """The geomagnetic cutoff rigidity there, in GV."""
    geometry: Geometry = Geometry()
    """How its sensors are arranged."""


class Daily(Model):
    folder: FilePath
    """The folder for the files. Old ones are never deleted."""
    formats: Annotated[tuple[Literal["xml", "ascii"], ...], OneOrMore] = ("xml", "ascii")
    """What to write: the XML exchange document, plain columns, or both."""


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
    """Writes each detector's data to a file a day."""


class DetectorKeys(Model):
    integrate: Integrate | None = None
    """The period over which its records are summed or averaged, if they ask for that."""
    detector: Installation | None = None
    """Describes the device as a detector: what it is, and where it stands."""


class ChannelKeys(Model):
    channel: Meaning | None = None
    """What the record measures, as a channel of its device's detector."""


class IntegratedKeys(Model):
    integrate: Literal["sum", "mean"] | None = None
    """Makes the value the sum or the mean of the readings in each period of the device's `integrate`."""


def meaning_of(fields: Fields) -> Meaning | None:
    return fields.channel if isinstance(fields, ChannelKeys) else None


def integration_of(fields: Fields) -> str | None:
    return fields.integrate if isinstance(fields, IntegratedKeys) else None
