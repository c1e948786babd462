"""A picture of some PVs' history, a panel for each."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from stationioc.archive.query.reduction import bin_for
from stationioc.archive.store import samples
from stationioc.archive.store.grids import Binning, Calendar, ends_of
from stationioc.archive.store.history import History
from stationioc.archive.store.samples import column
from stationioc.errors import StationError
from stationioc.layout.values import Array
from stationioc.times import DAY, format_duration

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POINTS = 2000
MAX_PANELS = 12


def draw(found: Sequence[History], first: int | None, last: int | None, period: Binning, path: Path) -> None:
    try:
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
        from matplotlib.figure import Figure
    except ImportError:
        raise StationError(
            "--plot needs matplotlib; install stationioc with its extra, as in pip install '.[plot]'"
        ) from None
    if len(found) > MAX_PANELS:
        raise StationError(f"{len(found)} PVs match; a plot has at most {MAX_PANELS}")
    figure = Figure(figsize=(11, 1.2 + 2.2 * len(found)), layout="constrained")
    panels = figure.subplots(len(found), sharex=True, squeeze=False)[:, 0]
    for panel, history in zip(panels, found, strict=True):
        _panel(panel, history, first, last, period)
    locator = AutoDateLocator()  # type: ignore[no-untyped-call]
    panels[-1].xaxis.set_major_locator(locator)
    panels[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    panels[-1].set_xlim(*(None if end is None else np.datetime64(end, "ns") for end in (first, last)))
    panels[-1].set_xlabel("UTC")
    try:
        figure.savefig(path, dpi=120)
    except ValueError as error:
        raise StationError(f"{path}: {error}") from None


def _panel(panel: "Axes", history: History, first: int | None, last: int | None, period: Binning) -> None:
    metadata = history.latest_metadata()
    if samples.payload_of(metadata.get("type")) not in ("value", "integer"):
        raise StationError(f"{history.pv} is a {metadata['type']}, and only numbers can be plotted")
    if first is None or last is None:
        days = history.all_bins(DAY, first, last)
        if not len(days):
            raise StationError(f"{history.pv} has no samples in that range")
        first, last = _ends(history, column(days, "time"), first, last)
    title = history.pv
    if period := period or bin_for(history, first, last, POINTS):
        if isinstance(period, int) and (last - first) // period > 100 * POINTS:
            raise StationError(f"that is more than {100 * POINTS} bins; give a longer --bin, or none")
        table = history.all_bins(period, first, last + 1)
        starts = column(table, "time")
        times = (starts + (ends_of(starts, period) - starts) // 2).astype("datetime64[ns]")
        panel.fill_between(times, column(table, "min"), column(table, "max"), step="mid", alpha=0.3, linewidth=0)
        panel.step(times, column(table, "mean"), where="mid", linewidth=0.8)
        each = f"{period.unit} in {period.zone}" if isinstance(period, Calendar) else format_duration(period / 1e9)
        title += f": mean and range of each {each}"
    else:
        table = samples.tidy(list(history.samples(first, last)))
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


def _ends(history: History, days: Array, first: int | None, last: int | None) -> tuple[int, int]:
    """To the minute, where the days are few."""
    step = DAY if len(days) > 30 else DAY // 1440
    bins = history.all_bins(step, None if first is None else max(first, int(days[0])), last)
    times = column(bins, "time")
    return int(times[0]) if first is None else first, int(times[-1]) + step - 1 if last is None else last
