"""Which of a journal's batches a store has. It is written in the same transaction as they are."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from stationioc.cells import Json
from stationioc.features.journal.reader import END, Ask

MAX_SPANS = 100  # in the current run; past this, live batches wait for those before them
LIVE = 5  # batches that are still taken in order, ahead of any backlog


class Span(NamedTuple):
    """Numbers that are settled: stored, or lost for good."""

    first: int
    last: int
    end: int | None = None  # the time of its last batch; None if that is lost
    names: str = ""  # the digest of that batch's PVs
    broken: bool = True  # its first batch is lost


class Cursor:
    def __init__(self, state: Json | None) -> None:
        state = state or {}
        self.runs: dict[str, list[Span]] = {run: [Span(0, END)] for run in state.get("done", ())}
        self.runs |= {run: [Span(*span) for span in spans] for run, spans in state.get("runs", {}).items()}
        # By run: the numbers after losses, from which on a snapshot is still wanted.
        self.awaited: dict[str, list[int]] = {run: list(numbers) for run, numbers in state.get("awaited", {}).items()}

    def state(self, live: str | None) -> Json:
        """`live` is the run that is being followed, whose newest values hold. After any other span is a hole."""
        unsettled = {run: spans for run, spans in self.runs.items() if not _is_whole(spans)}
        ends = [[span.end for span in spans[: -1 if run == live else None]] for run, spans in unsettled.items()]
        return {
            "done": [run for run in self.runs if run not in unsettled],
            "runs": unsettled,
            "awaited": {run: numbers for run, numbers in self.awaited.items() if numbers},
            "holes": sorted(end + 1 for each in ends for end in each if end is not None),
            "until": self.newest(live or ""),
        }

    def newest(self, run: str) -> int | None:
        return self.runs[run][-1].end if self.runs.get(run) else None

    def holes(self, run: str) -> Iterator[tuple[int, int]]:
        edges = [Span(-1, -1), *self.runs.get(run, ()), Span(END + 1, END + 1)]
        return ((a.last + 1, b.first - 1) for a, b in pairwise(edges) if a.last + 1 < b.first)

    def lacks(self, run: str, number: int) -> bool:
        return any(first <= number <= last for first, last in self.holes(run))

    def add(self, run: str, span: Span) -> list[Span]:
        """It must lie in a hole. Returns the spans that are now known to be followed by a loss."""
        merged: list[Span] = []
        cut_short = []
        for following in sorted([*self.runs.get(run, ()), span], key=lambda span: span.first):
            if merged and (before := merged[-1]).last + 1 == following.first:
                if following.broken and before.end is not None:
                    cut_short.append(before)
                merged[-1] = following._replace(first=before.first, broken=before.broken)
            else:
                merged.append(following)
        self.runs[run] = merged
        if span.broken and span.last < END:
            self.awaited[run] = sorted({*self.awaited.get(run, ()), span.last + 1} - {span.first})
        return cut_short

    def merge(self, other: "Cursor") -> list[Span]:
        """Add what an import has stored. It settles no loss, so each of its spans that lies in a hole is whole."""
        cut_short = []
        for run, spans in other.runs.items():
            for span in spans:
                for first, last in list(self.holes(run)):
                    if (first := max(first, span.first)) <= (last := min(last, span.last)):
                        end = span.end if last == span.last else None
                        cut_short += self.add(run, Span(first, last, end, span.names, broken=False))
        return cut_short

    def forget(self, run: str) -> list[Span]:
        """The journal no longer has this run. Returns the spans after which something is lost."""
        self.awaited.pop(run, None)
        return [span for span in self.runs.pop(run) if span.end is not None]

    def live(self, run: str, following: int) -> Ask | None:
        first, _ = [(END + 1, END), *self.holes(run)][-1]
        if first >= following or (self.runs.get(run) or [Span(0, 0)])[-1].last == END:
            return None
        far_behind = following - first > LIVE and len(self.runs.get(run, ())) < MAX_SPANS
        return Ask(run, following - 1 if far_behind else first)

    def oldest_hole(self, runs: Sequence[str]) -> Ask | None:
        return next((Ask(run, *hole) for run in runs for hole in self.holes(run)), None)

    def snapshot(self) -> Ask | None:
        return next((Ask(run, numbers[0], snapshot=True) for run, numbers in self.awaited.items() if numbers), None)


def _is_whole(spans: list[Span]) -> bool:
    return len(spans) == 1 and spans[0][:2] == (0, END)
