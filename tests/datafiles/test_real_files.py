"""The cosmic-ray files, with no options, against their own physics and a plain split of their lines."""

import numpy as np
import pytest

from stationioc.datafiles import TableOptions, read_table
from stationioc.times import SECOND, parse_time
from support import shared


def test_aragats():
    table = read_table(shared("data/gle65_aragats_c065erv3.dat"), TableOptions())
    raw, pressure, corrected = (table.column(name).numbers() for name in ("UNCORR.", "PRESS.", "CORR."))
    assert corrected == pytest.approx(raw * np.exp(0.0073 * (pressure - 684.9)), rel=5e-4)
    ends = parse_time("2003-10-27") + np.cumsum(table.column("SEC").integers()) * SECOND
    assert table.times.tolist() == ends.tolist()
    assert table.times[-1] == parse_time("2003-10-30")


def test_oulu():
    table = read_table(shared("data/oulu_2024_hourly.csv"), TableOptions())
    raw, corrected, pressure = (
        table.column(name).numbers() for name in ("UncorrectedCountRate[cts/min]", "CorrectedCountRate", "pressure")
    )
    assert corrected == pytest.approx(raw * np.exp(0.0074 * (pressure - 1000)) * 1.0019, rel=2.5e-4)
    assert table.times.tolist() == [parse_time("2024-01-01") + hour * 3600 * SECOND for hour in range(8760)]


def test_nmdb():
    path = shared("data/nmdb_2024-05-10_1min.txt")
    header, *lines = path.read_text().splitlines()
    table = read_table(path, TableOptions())
    assert table.names == header.split()
    assert table.times.tolist() == [parse_time("2024-05-10") + minute * 60 * SECOND for minute in range(2880)]
    expected = [[float(cell.replace("null", "nan")) for cell in line.split(";")[1:]] for line in lines]
    np.testing.assert_array_equal(np.column_stack([column.numbers() for column in table.columns]), expected)
