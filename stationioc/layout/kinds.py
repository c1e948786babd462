"""The kinds of file, by their first key."""

from stationioc.layout.archiver import ArchiverFile
from stationioc.layout.console import ConsoleFile
from stationioc.layout.files import IocFile, ServerFile
from stationioc.layout.gateway import GatewayFile
from stationioc.layout.site import SiteFile

KINDS: dict[str, type[ServerFile]] = {
    "ioc": IocFile,
    "archiver": ArchiverFile,
    "site": SiteFile,
    "gateway": GatewayFile,
    "console": ConsoleFile,
}


def kind_of(file: ServerFile) -> str:
    return next(kind for kind, model in KINDS.items() if isinstance(file, model))
