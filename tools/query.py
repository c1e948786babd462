import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from stationioc.errors import StationError

from .options import End, Start, macros_from


class QueryFormat(StrEnum):
    csv = "csv"
    json = "json"
    parquet = "parquet"


def query(
    store: Annotated[
        str,
        typer.Argument(
            metavar="STORE", help="The archive's folder or clickhouse:// URL, or the archiver's http:// URL."
        ),
    ],
    pvs: Annotated[
        list[str] | None, typer.Argument(metavar="PV", help="Names or globs. With --where they can be left out.")
    ] = None,
    start: Start = None,
    end: End = None,
    where: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE,...", help="Choose detector channels by meaning, as in particle=muon,above=350."
        ),
    ] = None,
    bin: Annotated[
        str | None,
        typer.Option(metavar="PERIOD", help="Print a summary for each period, such as 1h, or each day, month or year."),
    ] = None,
    zone: Annotated[
        str | None,
        typer.Option(
            metavar="ZONE", help="The time zone of those days, and of --from and --to, such as Europe/Berlin."
        ),
    ] = None,
    median: Annotated[
        bool, typer.Option("--median", help="Add each bin's exact median. This reads every sample.")
    ] = False,
    flags: Annotated[bool, typer.Option("--flags", help="Add each sample's flags, such as late or behind.")] = False,
    wide: Annotated[bool, typer.Option("--wide", help="Print a column for each PV, aligned in time.")] = False,
    statistic: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="With --wide and --bin: count, mean, time_mean, min, max, std, first, last or median."
        ),
    ] = "mean",
    format: Annotated[QueryFormat, typer.Option(help="The format of the output.")] = QueryFormat.csv,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Draw a plot in this file instead of printing.")
    ] = None,
) -> None:
    """Print or plot archived samples, or their summaries.

    Without --from and --to, it covers all that the archive has.
    """
    from stationioc.archive.query import export
    from stationioc.archive.query.question import parse_query
    from stationioc.archive.query.reader import open_source
    from stationioc.archive.urls import archive_at

    if format == QueryFormat.parquet and sys.stdout.isatty() and not plot:
        raise StationError("Parquet is not for a terminal; add > FILE.parquet")
    if not pvs and not where:
        raise StationError("name some PVs, or choose channels with --where")
    if plot and (median or flags):
        raise StationError("a plot shows means or values, so it takes neither --median nor --flags")
    names, meaning = pvs or ["*"], macros_from(where)
    asked = parse_query(
        names, start, end, bin, meaning, zone=zone, median=median, wide=wide, statistic=statistic, flags=flags
    )
    source = open_source(archive_at(store))
    if plot:
        from .plot import draw

        draw(source, asked, plot)
        return
    with source.scans(asked) as scans:
        result = export.QueryResult(scans, asked)
        if format == QueryFormat.parquet:
            import pyarrow.parquet as pq

            with pq.ParquetWriter(sys.stdout.buffer, result.schema, compression="zstd") as writer:
                for table in result.tables():
                    writer.write_table(table)
        else:
            as_text = export.as_csv if format == QueryFormat.csv else export.as_json
            sys.stdout.writelines(as_text(result.schema.names, result.rows()))
        sys.stdout.flush()
        if result.without_median:
            print(f"{result.without_median} bins have no median, as some of their samples are gone", file=sys.stderr)
