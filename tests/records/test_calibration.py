import math

import pytest

from stationioc import Driver, Refused, Severity, StationError, Status

# Each with a raw reading and its value, worked out from the definition.
CURVES = {
    "linear": ("{a: 10, b: 0.5, c: 1, d: 4}", 30, (0.5 * 20 - 1) / 4),
    "quadratic": ("{a: 1000, b: 1e-6, law: quadratic, c: 0.5, d: 0.02}", 2_001_000, (math.sqrt(0.41) - 0.5) / 0.04),
    "log": ("{b: 2, law: log, c: 3, d: 0.5}", 4, 3 + math.log(8) / 0.5),
    "inverse_log": ("{b: 1e-6, law: inverse_log, c: 298.15, d: 3435}", 2e6, 1 / (1 / 298.15 + math.log(2) / 3435)),
    "humidity": ("{law: humidity, other: second, a: 5, b: 100}", 3, 100 * 3 / (3 + 9) - 5),
    "polynomial": ("{b: 0.1, polynomial: [1, 0, 2], range: [0, 5]}", 30, 19),
    "table": ("{table: [[100, 0], [50, 10], [0, 50]]}", 25, 30),
}
IOC = """
ioc: x
pollers: {fast: 10ms}
devices:
  d:
    driver: board
    prefix: ""
    records:
      second: {type: ai, scan: fast}
""" + "".join(
    f"""      "{name}{{1..3}}": {{type: ai, scan: fast, calibration: {curve}}}
      {name}_out: {{type: ao, calibration: {curve}}}
"""
    for name, (curve, _, _) in CURVES.items()
)


@pytest.fixture
def board(start_ioc):
    raw = {name: reading for name, (_, reading, _) in CURVES.items()} | {"second": 9}

    class Board(Driver):
        def read(self, record):
            return raw[record.key.rstrip("123")]

        def write(self, record, value):
            raw[record.key] = value
            return round(value) if record.key == "table_out" else None

    return start_ioc(IOC, drivers={"board": Board}), raw


def test_every_law_and_its_inverse(board):
    ioc, raw = board
    for name, (_, reading, value) in CURVES.items():
        assert ioc.wait(f"{name}3") == pytest.approx(value, rel=1e-12)
        assert ioc.get(f"{name}3.RVAL") == reading
        ioc.put(f"{name}_out", value)
        assert raw[f"{name}_out"] == ioc.get(f"{name}_out.RVAL") == pytest.approx(reading, rel=1e-9)
    ioc.put("table_out", 30.3)
    assert ioc.get("table_out") == 30


def test_outside_a_laws_domain(board):
    ioc, raw = board
    outside = {"quadratic": -1e7, "log": 0, "inverse_log": -1, "humidity": -9, "polynomial": 51, "table": 101}
    raw |= outside | {"linear": None}
    for name, reading in outside.items():
        ioc.wait(f"{name}1", math.isnan, severity=Severity.INVALID)
        assert (ioc.get(f"{name}1.RVAL"), ioc.alarm(f"{name}1")[1]) == (reading, Status.HWLIMIT)
    ioc.wait("linear1", math.isnan, severity=Severity.INVALID)
    for name, value in (("quadratic", -100), ("polynomial", 0), ("polynomial", 52), ("table", 51), ("inverse_log", 0)):
        with pytest.raises(Refused, match="outside the calibration"):
            ioc.put(f"{name}_out", value)
        assert f"{name}_out" not in raw


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ("{type: ai, calibration: {law: cubic}}", "should be 'linear'"),
        ("{type: ai, calibration: {law: humidity, other: none}}", "unknown ai record 'none'"),
        ("{type: ai, calibration: {table: [[0, 0], [2, 1], [1, 2]]}}", "must rise throughout"),
        ("{type: ao, calibration: {table: [[0, 0], [1, 2], [2, 1]]}}", "an output's values must"),
        ("{type: ai, calibration: {d: 0}}", "the same result"),
        ("{type: longin, calibration: {b: 2}}", "unknown key 'calibration'"),
    ],
)
def test_faults(start_ioc, record, message):
    with pytest.raises(StationError, match=message):
        start_ioc(f"{{ioc: x, devices: {{d: {{driver: sim, records: {{a: {record[:-1]}, io: {{signal: ramp}}}}}}}}}}}}")
