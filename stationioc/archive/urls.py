"""Where an archive is: a folder, a URL of ClickHouse, or for reading the URL of its archiver."""

import re
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Annotated, Self
from urllib.parse import parse_qsl, quote, unquote, urlsplit

from pydantic import PlainSerializer, PlainValidator

from stationioc.errors import StationError
from stationioc.yamlfile.model import file_path

FORM = "clickhouse://USER:PASSWORD@HOST:PORT/DATABASE?cluster=NAME"
PORTS = {"clickhouse": 9000, "clickhouses": 9440}
QUORUM = 2


@dataclass(frozen=True)
class StoreUrl:
    host: str
    port: int
    database: str
    cluster: str = ""
    user: str = "default"
    password: str = field(default="", repr=False)
    secure: bool = False
    quorum: int = QUORUM  # how many replicas must have a write, in a shard that has several

    @property
    def scheme(self) -> str:
        return "clickhouses" if self.secure else "clickhouse"

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}/{self.database}"

    def at(self, host: str, port: int) -> Self:
        return replace(self, host=host, port=port)


@dataclass(frozen=True)
class ArchiverUrl:
    host: str
    port: int
    path: str = ""  # under which a reverse proxy has it
    secure: bool = False

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'https' if self.secure else 'http'}://{host}:{self.port}{self.path}"


def _parse(value: object) -> Path | StoreUrl:
    """No message quotes the text, as any part of a faulty URL could be its password."""
    if not (isinstance(value, str) and re.match(r"\w+://|clickhouses?:", value)):
        if isinstance(value, PathLike):
            return Path(value)
        return Path(str(file_path(value if isinstance(value, str) else "")))
    try:
        url = urlsplit(value)
        port, options = url.port, dict(parse_qsl(url.query, keep_blank_values=True))
    except ValueError:
        raise ValueError(f"the URL has a bad host or port; write {FORM}, with %2F for / in a password") from None
    faults = {
        "is not one of ClickHouse": url.scheme not in PORTS,
        "has no host": not url.hostname,
        "needs a database, in letters, digits and _": not re.fullmatch(r"/\w{1,100}/?", url.path, re.ASCII),
        "takes no option but cluster and quorum": options.keys() - {"cluster", "quorum"} or url.fragment,
        "needs a quorum from 1 to 9": not re.fullmatch("[1-9]", quorum := options.get("quorum", str(QUORUM))),
        "has a bad name for its cluster": not re.fullmatch(r"[\w-]{0,100}", options.get("cluster", ""), re.ASCII),
    }
    if fault := next((text for text, found in faults.items() if found), None):
        raise ValueError(f"the URL {fault}; write {FORM}")
    return StoreUrl(
        url.hostname or "",
        port or PORTS[url.scheme],
        url.path.strip("/"),
        options.get("cluster", ""),
        unquote(url.username or "default"),
        unquote(url.password or ""),
        url.scheme == "clickhouses",
        int(quorum),
    )


def store_at(place: str | PathLike[str] | StoreUrl) -> Path | StoreUrl:
    try:
        return place if isinstance(place, StoreUrl) else _parse(place)
    except ValueError as error:
        raise StationError(f"store: {error}") from None


def archive_at(place: str | PathLike[str] | StoreUrl) -> Path | StoreUrl | ArchiverUrl:
    """An archiver's URL may be one that was written for Phoebus or Grafana, or that of any of its routes."""
    if isinstance(place, str) and re.fullmatch(r"[\w.-]+:\d{2,5}(/retrieval)?/?", place) and not Path(place).exists():
        raise StationError(f"there is no folder {place}; for an archiver, write http://{place}")
    if not (isinstance(place, str) and re.match(r"\s*(https?|pbraw)://", place, re.IGNORECASE)):
        return store_at(place)
    try:
        url = urlsplit(place.strip())
        if not url.hostname or not re.fullmatch(r"[\w.:%-]+", url.hostname) or url.username is not None:
            raise ValueError
        port = url.port or (443 if url.scheme == "https" else 80)
    except ValueError:
        raise StationError("write an archiver's URL as http://HOST:PORT, with no user or password") from None
    path = re.sub(r"(/gaps)?/(retrieval|mgmt)(/.*)?$", "", url.path).rstrip("/")
    return ArchiverUrl(url.hostname, port, quote(path, "/%"), url.scheme == "https")


StorePlace = Annotated[Path | StoreUrl, PlainValidator(_parse, json_schema_input_type=str), PlainSerializer(str)]
