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
    """Reads history. `path` is an archive's folder, its `clickhouse://` URL, or a running archiver's `http://` URL.

    `timeout` is how many seconds such an archiver may be silent during a reply. The methods raise `StationError` when a
    question cannot be answered.
    """

    def __init__(self, path: str | PathLike[str] | StoreUrl, *, timeout: float = LONGEST_SILENCE) -> None:
        self._place = archive_at(path)
        self._source = open_source(self._place, timeout)

    def __repr__(self) -> str:
        return f"Archive({str(self._place)!r})"

    @property
    def path(self) -> Path | StoreUrl:
        """The archive's folder, or its URL in ClickHouse. With an archiver's `http://` URL it raises `StationError`."""
        if isinstance(self._place, ArchiverUrl):
            raise StationError(f"{self._place}: this needs the store itself; give its folder, or its URL in ClickHouse")
        return self._place

    def pvs(self, pattern: str = "*") -> list[str]:
        """Return the names of the archived PVs that match a glob."""
        return self._source.pvs(pattern)

    def metadata(self, pv: str) -> list[PvMetadata]:
        """Return each version of the PV's type, units, limits and labels, oldest first.

        A version is a dictionary, whose `since` says from when it held, in Unix nanoseconds.
        """
        return next(iter(self._source.metadata([pv], None).values()))

    def select(self, **meaning: str | float) -> list[str]:
        """Return the names of the detector channels that have had a meaning, such as `particle="muon", above=350`."""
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
        """Return the samples of some PVs or globs as a pyarrow table, one PV after another.

        Without `start` and `end` it covers all that the archive has. `where` keeps only the channels of a meaning, as
        for `select`, and only for as long as they had it.

        With `bin`, it returns a summary for each period instead. A `bin` of `day`, `month` or `year` follows the
        calendar of the time zone `zone`. `median` adds each bin's exact median, which is null where some of its samples
        have been deleted.

        A `wide` table has a column for each PV, with its value at each time or its `statistic` in each bin. In pandas,
        the time is its index. Samples that are not wide have their `flags` whether or not you ask for them.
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
