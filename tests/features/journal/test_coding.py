import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stationioc.archive.collect.cursor import Cursor, Span
from stationioc.batchlog import BatchLog, Frame, new_run
from stationioc.errors import StationError
from stationioc.features.journal.codec import JournalBatch
from stationioc.features.journal.reader import END

entry = st.tuples(
    st.integers(0, 2**21), st.integers(-(2**61), 2**61), st.floats(), st.integers(0, 3), st.integers(0, 21)
)


def entries_of(rows):
    columns = [np.array([row[at] for row in rows], kind) for at, kind in enumerate("qqdBB")]
    return JournalBatch(*columns, np.zeros(len(rows), np.uint8), {}, {}, {})


@given(st.lists(entry, max_size=30))
def test_a_batch_comes_back_to_the_bit(rows):
    before = entries_of(sorted(rows, key=lambda row: row[0]))
    after = JournalBatch.decode(before.encode())
    assert after.rows.tolist() == before.rows.tolist()
    assert [column.tobytes() for column in after[1:6]] == [column.tobytes() for column in before[1:6]]


@given(st.data())
def test_a_spoilt_batch_is_refused_or_read_but_never_a_crash(data):
    plain = bytearray(zlib.decompress(entries_of([(1, 10**18, 2.5, 0, 0), (2, 10**18, 3.5, 1, 4)]).encode()))
    plain[data.draw(st.integers(0, len(plain) - 1))] = data.draw(st.integers(0, 255))
    try:
        entries = JournalBatch.decode(zlib.compress(plain))
    except ValueError:
        return
    assert len({len(column) for column in entries[:6]}) == 1


@given(st.data())
def test_damage_costs_only_the_frames_that_it_touches(tmp_path_factory, data):
    log, run = BatchLog(tmp_path_factory.mktemp("log"), "journal"), new_run()
    frames = [Frame(number, number, False, bytes([number]) * 40) for number in range(8)]
    log.append(run, frames, b"names", fresh=True)
    (segment,), each = log.segments, len(frames[0].packed())
    start = segment.size - 8 * each
    first = data.draw(st.integers(0, segment.size - 1))
    last = min(first + data.draw(st.integers(0, 100)), segment.size - 1)
    content = bytearray(segment.path.read_bytes())
    content[first : last + 1] = bytes(byte ^ 0xFF for byte in content[first : last + 1])
    segment.path.write_bytes(content)
    untouched = [frame for n, frame in enumerate(frames) if last < start + n * each or first >= start + (n + 1) * each]
    assert list(log.read(segment, 0)) == untouched
    assert log.preamble(segment) == (None if first < start // 2 <= last else b"names")


def test_a_later_format_is_left_alone(tmp_path):
    (tmp_path / f"0000000001_{new_run()}_0.v2.journal").touch()
    with pytest.raises(StationError, match="has format 2"):
        BatchLog(tmp_path, "journal").scan()


@given(st.lists(st.booleans(), min_size=1, max_size=12), st.randoms())
def test_losses_are_found_in_whatever_order_batches_come(kept, random):
    spans = [Span(n, n, 100 + n, "names", False) if whole else Span(n, n) for n, whole in enumerate(kept)]
    spans.append(Span(len(kept), END))
    random.shuffle(spans)
    cursor, gaps = Cursor(None), []
    for span in spans:
        assert cursor.lacks("run", span.first)
        gaps += [before.end for before in cursor.add("run", span)]
        cursor = Cursor(cursor.state(None))
    assert sorted(gaps) == [100 + n for n, whole in enumerate(kept) if whole and not [*kept, False][n + 1]]
    assert cursor.state(None)["done"] == ["run"]
