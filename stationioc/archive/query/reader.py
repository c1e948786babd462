"""Reading an archive: from its store, whether or not its archiver is running, or from the archiver by its URL."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from os import PathLike
from pathlib import Path

import pyarrow as pa

from stationioc.archive.query.export import QueryResult
from stationioc.archive.query.local import LocalSource
from stationioc.archive.query.question import Bin, Meaning, Source, parse_query
from stationioc.archive.query.remote import RemoteSource
from stationioc.archive.store.backends import open_view
from stationioc.archive.store.history import History
from stationioc.archive.urls import ArchiverUrl, StoreUrl, archive_at
from stationioc.errors import StationError
from stationioc.records.batch import PvMetadata
from stationioc.times import Instant

LONGEST_SILENCE = 300.0


class Archive:
    """What archivers write: a folder, a URL of ClickHouse, or the `http` address of a running archiver as a URL.

    Such an archiver may be silent for `timeout` seconds in a reply. The methods raise `StationError`.
    """

    def __init__(self, path: str | PathLike[str] | StoreUrl, *, timeout: float = LONGEST_SILENCE) -> None:
        self._place = archive_at(path)
        self._source = open_source(self._place, timeout)

    def __repr__(self) -> str:
        return f"Archive({str(self._place)!r})"

    @property
    def path(self) -> Path | StoreUrl:
        """Of the store, which an archiver's URL does not tell."""
        if isinstance(self._place, ArchiverUrl):
            raise StationError(f"{self._place}: this needs the store itself; give its folder, or its URL in ClickHouse")
        return self._place

    def pvs(self, pattern: str = "*") -> list[str]:
        """The names that match a glob."""
        return self._source.pvs(pattern)

    def metadata(self, pv: str) -> list[PvMetadata]:
        """Each version of the PV's type, units, limits and labels, oldest first, with `since` in Unix nanoseconds."""
        return next(iter(self._source.metadata([pv], None).values()))

    def select(self, **meaning: str | float) -> list[str]:
        """The detectors' channels that have had a meaning, such as `particle="muon", above=350`."""
        return self._source.select(meaning)

    def read(
        self,
        pvs: str | Sequence[str] = "*",
        start: Instant | None = None,
        end: Instant | None = None,
        bin: Bin | None = None,
        where: Meaning | str | None = None,
        *,
        zone: str | None = None,
        median: bool = False,
        wide: bool = False,
        statistic: str = "mean",
        flags: bool = False,
    ) -> pa.Table:
        """Samples or, with `bin`, summaries, for each PV or glob in turn. By default, all of time.

        `where` keeps only the channels of a meaning, as for `select`, and only for as long as they had it.
        A `bin` of `day`, `month` or `year` follows the calendar of `zone`. `median` adds that column to bins; it is
        exact, or null where some of the bin's samples have been deleted.
        A `wide` table has a column for each PV: its value at each time, or its `statistic` in each bin. In pandas,
        the time is its index. Samples that are not wide have their `flags` whether or not they are asked for.
        """
        query = parse_query(
            pvs, start, end, bin, where, zone=zone, median=median, wide=wide, statistic=statistic, flags=flags
        )
        with self._source.scans(query) as scans:
            return QueryResult(scans, query).whole()


def open_source(place: Path | StoreUrl | ArchiverUrl, timeout: float = LONGEST_SILENCE) -> Source:
    """Raises `StationError` if there is no archive there."""
    if not 0 < timeout <= 10**6:
        raise StationError(f"timeout is a number of seconds above 0 and up to a million, not {timeout}")
    if isinstance(place, ArchiverUrl):
        return RemoteSource(place, timeout)
    with open_view(place):
        return LocalSource(place)


def histories(
    archive: Archive, pvs: Sequence[str], *, globs: bool = True, where: Meaning | None = None
) -> AbstractContextManager[list[History]]:
    """Those of the PVs, as they are now. Without `globs`, unknown names are left out."""
    return LocalSource(archive.path).histories(pvs, globs=globs, where=where)
