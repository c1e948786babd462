"""A picture of some PVs' history, a panel for each."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from stationioc.archive.query.question import Query, Source
from stationioc.archive.store import samples, summaries
from stationioc.archive.store.grids import Calendar, ends_of
from stationioc.archive.store.samples import column
from stationioc.errors import StationError
from stationioc.records.batch import PvMetadata
from stationioc.times import LATEST, format_duration

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POINTS = 2000
MAX_PANELS = 12


def draw(source: Source, query: Query, path: Path) -> None:
    try:
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
        from matplotlib.figure import Figure
    except ImportError:
        raise StationError(
            "--plot needs matplotlib; install stationioc with its extra, as in pip install '.[plot]'"
        ) from None
    found = source.metadata(query.pvs, query.where)
    if len(found) > MAX_PANELS:
        raise StationError(f"{len(found)} PVs match; a plot has at most {MAX_PANELS}")
    figure = Figure(figsize=(11, 1.2 + 2.2 * len(found)), layout="constrained")
    panels = figure.subplots(len(found), sharex=True, squeeze=False)[:, 0]
    for panel, (pv, versions) in zip(panels, found.items(), strict=True):
        _panel(panel, source, pv, (versions or [{}])[-1], query)
    locator = AutoDateLocator()  # type: ignore[no-untyped-call]
    panels[-1].xaxis.set_major_locator(locator)
    panels[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    panels[-1].set_xlim(*(None if end is None else np.datetime64(end, "ns") for end in (query.first, query.last)))
    panels[-1].set_xlabel("UTC")
    try:
        figure.savefig(path, dpi=120)
    except ValueError as error:
        raise StationError(f"{path}: {error}") from None


def _table(source: Source, query: Query) -> pa.Table:
    with source.scans(query) as scans:
        empty = (summaries.BINS if query.period else samples.SCHEMA).empty_table()
        return pa.concat_tables([empty, *(table for scan in scans.values() for table in scan.tables)])


def _panel(panel: "Axes", source: Source, pv: str, metadata: PvMetadata, query: Query) -> None:
    if samples.payload_of(metadata.get("type")) not in ("value", "integer"):
        raise StationError(f"{pv} is a {metadata['type']}, and only numbers can be plotted")
    first, last, fitting = source.span(pv, query.first, query.last, POINTS)
    title = pv
    if period := query.period or fitting:
        if isinstance(period, int) and (last - first) // period > 100 * POINTS:
            raise StationError(f"that is more than {100 * POINTS} bins; give a longer --bin, or none")
        table = _table(source, Query([pv], first, min(last + 1, LATEST), period))
        starts = column(table, "time")
        times = (starts + (ends_of(starts, period) - starts) // 2).astype("datetime64[ns]")
        panel.fill_between(times, column(table, "min"), column(table, "max"), step="mid", alpha=0.3, linewidth=0)
        panel.step(times, column(table, "mean"), where="mid", linewidth=0.8)
        each = f"{period.unit} in {period.zone}" if isinstance(period, Calendar) else format_duration(period / 1e9)
        title += f": mean and range of each {each}"
    else:
        table = _table(source, Query([pv], first, last))
        values = samples.valid_values(table)
        # Each value is drawn up to the next row, which a NaN there would otherwise prevent.
        times = np.append(column(table, "time"), last).astype("datetime64[ns]")
        (line,) = panel.plot(np.repeat(times, 2)[1:-1], np.repeat(values, 2), linewidth=0.8)
        panel.plot(times[:-1], values, ".", markersize=3 if len(values) < 200 else 0, color=line.get_color())
    if states := metadata.get("states"):
        panel.set_yticks(range(len(states)), states, parse_math=False)
    panel.set_title(title, loc="left", fontsize=10, parse_math=False)
    panel.set_ylabel(metadata.get("egu", ""), parse_math=False)
    panel.grid(alpha=0.3)
