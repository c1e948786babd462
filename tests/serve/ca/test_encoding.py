"""Our bytes, held to caproto's."""

import caproto as ca
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from stationioc.epics import EPOCH
from stationioc.layout.record import Record
from stationioc.layout.record_types import Ai
from stationioc.records.batch import Events, Sample
from stationioc.records.channel import Channel
from stationioc.records.table import Table
from stationioc.serve.ca import dbr
from stationioc.serve.ca.messages import NORMAL, Command, message, parse_header
from stationioc.serve.ca.monitors import address, encode_events

TYPES = st.sampled_from([n for n in range(21) if n % 7])


def events_of(values):
    stamps = st.integers(EPOCH, EPOCH + (2**32 - 1) * 10**9)
    event = st.tuples(values, stamps, st.integers(0, 3), st.integers(0, 21), st.integers(0, 2**32 - 1))
    return st.lists(event, min_size=1, max_size=5)


def in_columns(dbr_type, events):
    values, times, severity, status, ids = zip(*events, strict=True)
    rows = np.arange(len(events))
    columns = Events(rows, rows, np.array(values, float), np.array(times), np.array(severity), np.array(status))
    return address(encode_events(dbr_type, columns), rows, np.array(ids))


@given(TYPES, events_of(st.integers(0, 127)))
def test_events_in_columns_are_caprotos_byte_for_byte(dbr_type, events):
    expected = b""
    for value, time, severity, status, number in events:
        metadata = ca.DBR_TYPES[dbr_type](status=status, severity=severity) if dbr_type > 6 else None
        if dbr_type > 13:
            metadata.stamp = ca.TimeStamp(*divmod(time - EPOCH, 10**9))
        expected += bytes(ca.EventAddResponse([value], dbr_type, 1, ca.CAStatus.ECA_NORMAL, number, metadata=metadata))
    assert in_columns(dbr_type, events) == expected


@given(TYPES, events_of(st.floats(allow_nan=False) | st.just(float("nan"))))
def test_events_in_columns_are_those_sent_one_by_one(dbr_type, events):
    table = Table()
    table.update({"a": Record("a", "a", Ai(type="ai"))}, {})
    payloads = [b"".join(dbr.encode(Channel.find(table, "a"), Sample(*event[:4]), dbr_type, 1)[:2]) for event in events]
    expected = [message(Command.EVENT_ADD, dbr_type, 1, NORMAL, e[4], p) for e, p in zip(events, payloads, strict=True)]
    assert in_columns(dbr_type, events) == b"".join(expected)


@given(st.sampled_from([1, 5, 8190, 8192, 70_000]))
def test_headers_short_and_extended(count):
    theirs = bytes(ca.ReadNotifyResponse(np.zeros(count), dbr.DOUBLE, count, ca.CAStatus.ECA_NORMAL, 9))
    assert message(Command.READ_NOTIFY, dbr.DOUBLE, count, NORMAL, 9, bytes(8 * count)) == theirs
    assert parse_header(theirs, 0) == ((15, 8 * count, dbr.DOUBLE, count, NORMAL, 9), len(theirs) - 8 * count)
