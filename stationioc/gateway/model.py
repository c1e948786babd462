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
    """Serves each PV under this prefix as a variable, with `/` for the colons in the rest of its name."""
    methods: Annotated[tuple[str, ...], OneOrMore] = ()
    """The PVs under the prefix that are methods instead of variables."""
    variable: PvName | None = None
    """Serves this one PV as a variable, which clients read and write."""
    method: PvName | None = None
    """Serves this one PV as a method. A call puts its argument, or 1."""
    read_only: bool = False
    """With `true`, clients can only read."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(map(bool, (self.prefix, self.variable, self.method))) != 1 or (self.methods and not self.prefix):
            raise ValueError("a mount is a prefix, with any methods; or a variable; or a method")
        return self


class Setup(Model):
    id: str
    """The name that a client must send as `setup_id`."""
    version: str
    """The version that a client must send as `setup_version`."""


class GatewayFile(ServerFile):
    gateway: Name
    """The gateway's name."""
    broker: Annotated[SecretStr, AfterValidator(_broker)]
    """The URL of the AMQP broker, such as `amqp://user:password@host:5672/`."""
    gate: Annotated[str, Field(pattern=r"^[\w.:-]{1,200}$")]
    """The queue at which clients ask to connect."""
    setup: Setup
    """The name and version of the experiment's setup, which clients must know."""
    mounts: dict[Annotated[str, Field(pattern=r"^[!-~]{0,499}[!-.0-~]$")], Mount]
    """The PVs to serve, by the resource path under which clients find them."""
    timeout: Period = 30.0
    """How long an execution may take, if its request gives no timeout."""
    expiry: Annotated[Period, Field(ge=1)] = 300.0
    """A session that has been silent for this long is closed."""
