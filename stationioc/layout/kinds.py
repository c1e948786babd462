"""The kinds of file, by their first key."""

from stationioc.layout.archiver import ArchiverFile
from stationioc.layout.files import IocFile, ServerFile

KINDS: dict[str, type[ServerFile]] = {"ioc": IocFile, "archiver": ArchiverFile}
