"""A gateway's file."""

from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr, model_validator

from stationioc.layout.files import Name, ServerFile
from stationioc.layout.names import PvName
from stationioc.yamlfile.model import Model, OneOrMore, Period


def _broker(url: SecretStr) -> SecretStr:
    try:
        parts = urlsplit(url.get_secret_value())
        if parts.scheme in ("amqp", "amqps") and parts.hostname and parts.port != 0:
            return url
    except ValueError:
        pass
    raise ValueError("expected amqp://USER:PASSWORD@HOST:PORT/VHOST, or amqps://")


class Mount(Model):
    prefix: PvName | None = None
    """Each PV under this prefix is a variable, with / for its colons."""
    methods: Annotated[tuple[str, ...], OneOrMore] = ()
    """Those under it that are methods instead."""
    variable: PvName | None = None
    method: PvName | None = None
    read_only: bool = False

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(map(bool, (self.prefix, self.variable, self.method))) != 1 or (self.methods and not self.prefix):
            raise ValueError("a mount is a prefix, with any methods; or a variable; or a method")
        return self


class Setup(Model):
    id: str
    version: str


class GatewayFile(ServerFile):
    gateway: Name
    """The gateway's name."""
    broker: Annotated[SecretStr, AfterValidator(_broker)]
    gate: Annotated[str, Field(pattern=r"^[\w.:-]{1,200}$")]
    """The queue at which clients ask to connect."""
    setup: Setup
    mounts: dict[Annotated[str, Field(pattern=r"^[!-~]{0,499}[!-.0-~]$")], Mount]
    """By resource path."""
    timeout: Period = 30.0
    """For an execution that names none."""
    expiry: Annotated[Period, Field(ge=1)] = 300.0
    """A session that has been silent for so long is closed."""
