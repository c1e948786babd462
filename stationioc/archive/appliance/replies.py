"""The body of a reply to getData, in each of its formats, a piece at a time."""

import json
from collections.abc import Iterable, Iterator
from itertools import chain, dropwhile, islice

from stationioc.archive.appliance import protocol
from stationioc.archive.appliance.events import as_type
from stationioc.archive.appliance.protocol import ARRAY, BYTE, HEADERS, Event
from stationioc.cells import Json, csv_cell, csv_lines, json_value
from stationioc.records.batch import PvMetadata
from stationioc.times import SECOND, format_time, parse_time


def headers_of(metadata: PvMetadata) -> dict[str, str]:
    headers = {name: str(metadata[key]) for name, key in HEADERS.items() if metadata.get(key, "") != ""}
    # An empty label would be left out, and Phoebus would shift the later ones down.
    return headers | {f"ENUM_{number}": label or str(number) for number, label in enumerate(metadata.get("states", ()))}


def _can_lead(event: Event, number: int) -> bool:
    """An empty array cannot: if one comes first, Phoebus loses the whole reply, and Grafana shows none of it."""
    return as_type(event.value, number) not in (None, [])


def as_raw(pv: str, number: int, metadata: PvMetadata, events: Iterable[Event], first: int) -> Iterator[bytes]:
    """A chunk for each year. With no events there is still a header, or Phoebus would drop the source."""
    fields = [{"name": name, "val": value} for name, value in headers_of(metadata).items()]
    count = metadata.get("nelm", 1) if number >= ARRAY else 1
    sample, start, end = protocol.sample_class(number), None, None

    def header(year: int) -> bytes:
        info = protocol.payload_info(type=number, pvname=pv, year=year, elementCount=count, headers=fields)
        return protocol.escape(info)

    for time, stored, severity, status, extra in dropwhile(lambda event: not _can_lead(event, number), events):
        if (value := as_type(stored, number)) is None:
            continue
        if start is None or end is None or time >= end:
            year = int(format_time(time)[:4])
            yield b"\n" * (start is not None) + header(year)
            start, end = parse_time(f"{year}-01-01"), parse_time(f"{year + 1}-01-01")
        if number % ARRAY == BYTE:
            value = bytes(byte & 0xFF for byte in (value if number >= ARRAY else [value]))
        seconds, nanoseconds = divmod(time - start, SECOND)
        # The last field is written though false: the Python clients strip white space from the end of a chunk.
        message = sample(secondsintoyear=seconds, nano=nanoseconds, val=value, fieldactualchange=False)
        if severity or status:
            message.severity, message.status = severity, status
        for name, text in extra:
            message.fieldvalues.add(name=name, val=text)
        yield protocol.escape(message)
    if start is None:
        yield header(int(format_time(first)[:4]))


def json_event(event: Event) -> Json:
    seconds, nanoseconds = divmod(event.time, SECOND)
    described = {"secs": seconds, "val": json_value(event.value), "nanos": nanoseconds}
    described |= {"severity": event.severity, "status": event.status}
    return described | ({"fields": dict(event.fields)} if event.fields else {})


def as_json(pv: str, metadata: PvMetadata, events: Iterator[Event]) -> Iterator[bytes]:
    return _series({"name": pv} | headers_of(metadata), map(json_event, events))


def as_quick_chart(pv: str, number: int, metadata: PvMetadata, events: Iterator[Event]) -> Iterator[bytes]:
    """The format `qw`, which Grafana reads. That looks into the first array, so with none there is no `waveform`."""
    first = next((event for event in events if event.value is not None and _can_lead(event, number)), None)

    def points() -> Iterator[Json]:
        for event in chain([first] if first else [], events):
            if (value := as_type(event.value, number)) is not None:
                gap = [None] if number >= ARRAY else None
                point = {"millis": event.time // 10**6, "val": gap if event.value is None else json_value(value)}
                yield point | ({"fields": dict(event.fields)} if event.fields else {})

    meta: Json = {"name": pv, "waveform": number >= ARRAY and first is not None}
    return _series(meta | headers_of(metadata), points())


def _series(meta: Json, data: Iterator[Json]) -> Iterator[bytes]:
    yield f'{{"meta": {json.dumps(meta)}, "data": ['.encode()
    separator = ""
    while some := list(islice(data, 100)):
        yield (separator + json.dumps(some)[1:-1]).encode()
        separator = ",\n"
    yield b"]}"


def as_csv(events: Iterator[Event]) -> Iterator[bytes]:
    while some := list(islice(events, 100)):
        rows = ((e.time // SECOND, csv_cell(e.value), e.severity, e.status, e.time % SECOND) for e in some)
        yield csv_lines(rows).encode()
