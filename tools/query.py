import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from stationioc.errors import StationError, unknown

from .options import AnyStore, End, Start, macros_from


class QueryFormat(StrEnum):
    csv = "csv"
    json = "json"
    parquet = "parquet"


def query(
    store: AnyStore,
    pvs: Annotated[list[str] | None, typer.Argument(metavar="PV...", help="Names or globs.")] = None,
    start: Start = None,
    end: End = None,
    where: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE,...", help="Channels by meaning: particle=muon,above=350.")
    ] = None,
    bin: Annotated[
        str | None, typer.Option(metavar="1h", help="Print summaries of this period, or of each day, month or year.")
    ] = None,
    zone: Annotated[
        str | None, typer.Option(metavar="Europe/Berlin", help="Of those days, and of --from and --to. By default UTC.")
    ] = None,
    median: Annotated[bool, typer.Option("--median", help="Add each bin's exact median; reads every sample.")] = False,
    flags: Annotated[bool, typer.Option("--flags", help="Add each sample's flags: late, behind and so on.")] = False,
    wide: Annotated[bool, typer.Option("--wide", help="A column for each PV, aligned in time.")] = False,
    statistic: Annotated[str, typer.Option(metavar="NAME", help="Which one a wide table of bins shows.")] = "mean",
    format: Annotated[QueryFormat, typer.Option(help="Of what is printed.")] = QueryFormat.csv,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Draw them, in place of printing.")] = None,
) -> None:
    """Print archived samples, or their summaries. All of time by default."""
    from stationioc.archive.query import export
    from stationioc.archive.query.reader import Archive, histories, parse_range
    from stationioc.archive.store.summaries import BINS

    if statistic not in (statistics := [*BINS.names[2:-1], "median"]):
        raise StationError(unknown("statistic", statistic, statistics))
    if format == QueryFormat.parquet and sys.stdout.isatty() and not plot:
        raise StationError("Parquet is not for a terminal; add > FILE.parquet")
    if not pvs and not where:
        raise StationError("name some PVs, or choose channels with --where")
    if plot and median:
        raise StationError("a plot shows means, so it takes no --median")
    if wide and median and statistic not in ("mean", "median"):
        raise StationError(f"a wide table shows one statistic, so not both {statistic} and the median")
    if flags and (bin or wide or plot):
        raise StationError("flags belong to single samples, so --flags goes with none of --bin, --wide and --plot")
    median = median or statistic == "median"
    first, last, period = parse_range(start, end, bin, zone, median)
    with histories(Archive(store), pvs or ["*"], where=macros_from(where)) as found:
        if plot:
            from .plot import draw

            draw(found, first, last, period, plot)
            return
        result = export.QueryResult(
            found, first, last, period, ("median" if median else statistic) if wide else None, median, flags
        )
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
