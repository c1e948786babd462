"""The frames and the timekeeping, with no IOC."""

import re
import struct
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stationioc.drivers.counter import board as board_module
from stationioc.drivers.counter import conversation, protocol
from stationioc.drivers.counter.board import Board
from stationioc.drivers.counter.protocol import BoardFrame, FrameKind, split
from stationioc.drivers.counter.simulator import CounterSimulator
from stationioc.kinds import load
from support import ROOT

SESSION = 0x11223344


class Bench:
    """A simulator on a wire that takes no time, and a clock that moves only when told."""

    kind, timeout = "udp", 1.0

    def __init__(self, tmp_path, interval=1, crystal=1.0):
        (file := tmp_path / "t.yaml").write_text(
            f"""{{ioc: t, links: {{l: {{udp: "127.0.0.1:1"}}}}, devices: {{b: {{driver: counter, link: l, board: 7,
            interval: {interval}, records: {{"c{{1..2}}": {{type: ai, normal: 400, io: {{channel: $(N)}}}},
            p: {{type: ai, io: {{sensor: 1}}}}, v: {{type: ai, io: {{hv_read: 1}}}}}}}}}}}}"""
        )
        device = load(file).devices["b"]
        self.now, self.replies, self.shared, self.listeners = 0.0, [], {}, []
        self.simulator = CounterSimulator(device.driver.options, device.records, self.replies.append)
        self.simulator.now = lambda: self.now * crystal
        self.write = self.simulator.receive

    def read_waiting(self, timeout):
        return self.replies.pop(0)

    def tell(self, kind, tag, payload=b"", session=SESSION):
        self.write(BoardFrame(kind, 7, session, tag, payload).encode())
        return split(self.replies.pop()).frames[0] if self.replies else None

    def clock(self):
        def monotonic_ns():
            return round(self.now * 1e9)

        return SimpleNamespace(
            monotonic=lambda: self.now, monotonic_ns=monotonic_ns, time_ns=lambda: monotonic_ns() + 17 * 10**17 + 123
        )


def test_the_pages_example(tmp_path):
    text = (ROOT / "docs/reference/drivers/counter.md").read_text()
    request, reply = map(bytes.fromhex, re.search(r"```text\nrequest(.*)reply(.*?)```", text, re.DOTALL).groups())
    assert request == BoardFrame(FrameKind.READ, 7, SESSION, 9, protocol.QUESTION.pack(41, -20)).encode()
    bench = Bench(tmp_path)
    bench.simulator.values |= {"c1": 100, "c2": 70000, "p": 1013.25, "v": 1800}
    bench.tell(FrameKind.CONFIGURE, 1, struct.pack("<I", 10**6))
    bench.tell(FrameKind.START, 2, bytes(4))
    bench.now = 42.025
    bench.write(request)
    assert bench.replies == [reply]
    assert protocol._crc(b"123456789") == b"\xb1\x29"


def test_a_board_does_not_repeat_a_request_or_take_an_old_one(tmp_path):
    bench = Bench(tmp_path)
    assert bench.tell(FrameKind.START, 1, bytes(4))[:3] == (0xFF, 7, 0)
    bench.tell(FrameKind.CONFIGURE, 2, struct.pack("<I", 10**6))
    started = bench.tell(FrameKind.START, 3, bytes(4))
    bench.now = 5.5
    assert bench.tell(FrameKind.START, 3, bytes(4)) == started
    assert bench.tell(FrameKind.READ, 4, protocol.QUESTION.pack(5, 0)).payload == struct.pack("<II", 5, 500_000)
    assert bench.tell(FrameKind.START, 3, bytes(4)) is None
    assert bench.tell(FrameKind.SET, 5, b"\x01").payload == b"\x02"


frames = st.builds(
    BoardFrame, *(st.integers(0, 2**bits - 1) for bits in (8, 16, 32, 32)), st.binary(max_size=40), st.just(1)
)


@settings(max_examples=40)
@given(st.lists(st.tuples(st.binary(max_size=20), frames), max_size=4), st.integers(1, 50))
def test_frames_are_found_among_noise_in_pieces_of_any_size(parts, size):
    data, found, rest = b"".join(noise + frame.encode() for noise, frame in parts), [], b""
    for start in range(0, len(data), size):
        more, _, rest = split(rest + data[start : start + size], ended=False)
        found += more
    assert found + split(rest).frames == [frame for _, frame in parts]


@settings(max_examples=40)
@given(frames, st.integers(0, 10**6))
def test_a_flipped_bit_or_a_short_frame_is_spoilt(frame, where):
    data = bytearray(frame.encode())
    assert split(bytes(data[: 1 + where % (len(data) - 1)])) == ([], 1, b"")
    data[where // 8 % len(data)] ^= 1 << where % 8
    assert split(bytes(data)) == ([], 1, b"")


@pytest.mark.parametrize(("interval", "ppm"), [(0.1, 300), (1, -100), (60, 100), (60, -300)])
def test_drift_is_steered_out_with_no_loss(tmp_path, monkeypatch, interval, ppm):
    """Left alone, the board would be out by more than the tolerance in each of these runs."""
    bench = Bench(tmp_path, interval, 1 + ppm / 1e6)
    clock = bench.clock()
    for module in (board_module, conversation):
        monkeypatch.setattr(module, "time", clock)
    board, intervals = Board(7, interval), []
    board.open(bench)
    board.start()
    while len(intervals) < 1200:
        bench.now += interval / 2
        intervals += filter(None, [board.read()])
        assert board.counting
    step = round(interval * 1e9)
    assert [each.end for each in intervals] == list(range(intervals[0].end, intervals[-1].end + 1, step))
    assert (intervals[0].end % step, board.cadence.missed) == (0, 0)
    assert board.cadence.trim == pytest.approx(ppm, abs=3)
    counts = [each.values[1] for each in intervals]
    mean = sum(counts) / len(counts)
    assert mean == pytest.approx(400 * interval, rel=0.05)
    assert sum((count - mean) ** 2 for count in counts) / len(counts) == pytest.approx(mean, rel=0.3)
