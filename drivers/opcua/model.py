"""The keys of an `opcua` device. Nothing here needs asyncua, so the schema has them without it."""

import re
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr, model_validator

from stationioc import Duration, FilePath, Model

INSTALL = "OPC UA needs asyncua: pip install 'stationioc[opcua]'"

NOTES, NOTES_SIZE = "mount:notes", 8192
NODE_ID = re.compile(r"(ns|nsu|i|s|g|b)=")


def _url(text: str) -> str:
    if "@" in text:
        raise ValueError("a URL is shown to clients and logged; give credentials as user and password")
    parts = urlsplit(text)
    if parts.scheme != "opc.tcp" or not parts.hostname:
        raise ValueError("expected opc.tcp://HOST:PORT")
    return text if parts.port else parts._replace(netloc=f"{parts.netloc.rstrip(':')}:4840").geturl()


Address = Annotated[str, Field(min_length=1, max_length=4096)]


class OpcuaSecurity(Model):
    """Messages are signed and encrypted. The files are PEM or DER."""

    certificate: FilePath
    """The IOC's own certificate, in PEM or DER."""
    private_key: FilePath
    """The key of that certificate, with no passphrase."""
    server_certificate: FilePath
    """The only certificate that the server may show."""
    policy: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] = "Basic256Sha256"
    """The security policy, which the server must offer."""


class OpcuaOptions(Model):
    url: Annotated[str, AfterValidator(_url)]
    """The server's address, as opc.tcp://HOST:PORT. The port is 4840 if it is left out."""
    mount: Address | None = None
    """A browse path below Objects, or a NodeId. The variables and methods under it become records."""
    user: str | None = None
    """The user to log in as. With none, the session is anonymous."""
    password: SecretStr | None = None
    """The user's password. Write `$(OPCUA_PASSWORD)` to take it from the environment."""
    security: OpcuaSecurity | None = None
    """The certificates with which messages are signed and encrypted. Without them they are neither."""
    period: Annotated[Duration, Field(ge=0.05, le=3600)] = 0.1
    """How often the server samples its variables and sends their changes."""
    timeout: Annotated[Duration, Field(ge=0.1, le=60)] = 2.0
    """How long the server may take to answer anything but a method call."""

    @model_validator(mode="after")
    def _password_has_a_user(self) -> Self:
        if self.password and not self.user:
            raise ValueError("a password needs a user")
        return self


class OpcuaIo(Model):
    node: Address | None = None
    """A NodeId, or a browse path below the mount or else below Objects. By default it is the node that is mounted under
    the record's name.
    """
