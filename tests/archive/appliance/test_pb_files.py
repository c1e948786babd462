"""The files are written with a client's message classes, not ours."""

import pytest
from epicsarchiver.retrieval import EPICSEvent_pb2 as pb
from epicsarchiver.retrieval.pb import parse_pb_data

from stationioc import Archive
from stationioc.archive.appliance.events import DataQuery, events
from stationioc.archive.appliance.replies import as_raw
from stationioc.archive.query.reader import histories
from stationioc.times import LATEST
from support import printed, query, verb

SCALARS = {"String": "a\n\x1b", "Short": -13, "Float": 0.5, "Enum": 10, "Byte": b"\xf6", "Int": -(2**31), "Double": 0.1}
ARRAYS = {name.replace("Byte", "Char"): value * 2 if name == "Byte" else [value] * 2 for name, value in SCALARS.items()}
TYPES = [(f"Scalar{name}", value) for name, value in SCALARS.items()] + [(f"Vector{n}", v) for n, v in ARRAYS.items()]


def line(message):
    data = message.SerializeToString()
    return data.replace(b"\x1b", b"\x1b\x01").replace(b"\n", b"\x1b\x02").replace(b"\r", b"\x1b\x03") + b"\n"


def lines(number, value, count=3):
    samples = (getattr(pb, TYPES[number][0])(secondsintoyear=n, nano=10, val=value, severity=1) for n in range(count))
    header = pb.PayloadInfo(type=number, pvname="x", year=2020, headers=[{"name": "EGU", "val": "V"}])
    return [line(header), *map(line, samples)]


@pytest.mark.parametrize("number", range(14), ids=[name for name, _ in TYPES])
def test_every_type_is_stored_once_and_served_as_it_came(tmp_path, number):
    (tmp_path / "x.pb").write_bytes(original := b"".join(lines(number, TYPES[number][1])))
    printed("import", tmp_path / "store", tmp_path, tmp_path / "x.pb")
    archive = Archive(tmp_path / "store")
    assert archive.metadata("x")[0]["egu"] == "V"
    with histories(archive, ["x"]) as (history,):
        found, stream = events(history, DataQuery("x", 0, LATEST))
        reply = b"".join(as_raw("x", found, {}, stream, 0))
    assert found == number
    assert parse_pb_data(reply)[1] == parse_pb_data(original)[1]


def test_a_cut_or_corrupt_file_is_reported_with_its_place_and_the_rest_is_kept(tmp_path):
    header, *samples = lines(6, 1.5, 5)
    samples[1], samples[4] = b"\xff\xff\n", samples[4][:-4]
    (cut := tmp_path / "cut.pb").write_bytes(b"".join([header, *samples]))
    (other := tmp_path / "other.pb").write_text("time,value\n")
    code, _, errors = verb("import", tmp_path / "store", other, cut)
    assert code == 1
    assert f"{other}:1: at byte 0: not the header" in errors
    assert f"{cut}:3: at byte {len(header + samples[0])}: this sample is damaged" in errors
    assert f"{cut}:6: at byte {len(header + b''.join(samples[:4]))}: the file is cut off" in errors
    assert [row["time"][17:19] for row in query(tmp_path / "store", "x")] == ["00", "02", "03"]
