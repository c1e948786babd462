"""A console's file."""

import re
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr

from stationioc.console.dashboards import Dashboard
from stationioc.layout.files import Name, Prefix, ServerFile
from stationioc.layout.links import Http
from stationioc.yamlfile.model import FilePath, Model, OneOrMore

HASH = r"scrypt:1:[0-9a-f]{32}:[0-9a-f]{64}"


def _hash(secret: SecretStr) -> SecretStr:
    if not re.fullmatch(HASH, secret.get_secret_value()):
        raise ValueError("expected a password's hash, as `stationioc password` prints it")
    return secret


def _url(text: str) -> str:
    parts = urlsplit(text)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ValueError("expected an address such as https://console.example.org/")
    return text


class Tls(Model):
    certificate: FilePath
    """The console's certificate, in PEM format."""
    private_key: FilePath
    """The key of that certificate, in PEM format."""


class ConsoleFile(ServerFile):
    console: Name
    """The console's name."""
    http: Http = "127.0.0.1:8080"
    """Where to serve: host:port, or a port on loopback."""
    registry: Prefix | None = None
    """The prefix of the site to show; by default the one that runs the console."""
    iocs: Annotated[tuple[Prefix, ...], OneOrMore] = ()
    """The prefixes of other processes to show."""
    users: dict[Annotated[str, Field(pattern=r"^[\w.@-]{1,64}$")], Annotated[SecretStr, AfterValidator(_hash)]] = Field(
        default_factory=dict
    )
    """Who may change things, each with the hash of a password."""
    dashboards: dict[Name, Dashboard] = Field(default_factory=dict)
    """Pages of values, trends, states and setpoints, by name. The first is the overview."""
    others: Annotated[tuple[str, ...], OneOrMore] = ("*",)
    """Globs for the PVs of other IOCs whose live values it may show, beside those on its dashboards."""
    tls: Tls | None = None
    """The certificate with which the console serves HTTPS in place of HTTP."""
    url: Annotated[str, AfterValidator(_url)] | None = None
    """The address at which browsers reach it, behind a reverse proxy."""

    @property
    def address(self) -> str:
        return self.url or f"http{'s' * bool(self.tls)}://{self.http}/"
