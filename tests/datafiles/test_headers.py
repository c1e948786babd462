"""What the lines above the rows say: zones, units, and the headers of common loggers."""

import pytest

from stationioc import StationError
from stationioc.times import format_time


def first_time(table):
    return format_time(int(table.times[0]))


def described(table):
    return [(column.heading.label, column.units) for column in table.columns]


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("Date Time, GMT-04:00;n", "16:00"),
        ("Date Time - GMT \N{MINUS SIGN}0400;n", "16:00"),
        ("Time (UTC+1);n", "11:00"),
        ("local time [UTC+05:30];n", "06:30"),
        ("time_utc+2;n", "10:00"),
        ("Time (+01:00);n", "11:00"),
        ("Time (CET);n", "11:00"),
        ("Date-Time (EST);n", "17:00"),
        ("Zeit MEZ/MESZ;n", "11:00"),
        ("Time (Asia/Yerevan);n", "08:00"),
        ("Time;n\nUTC-3;V", "15:00"),
        ("# Time zone: Europe/Berlin\ntime;n", "11:00"),
        ("All times are in UTC+2\ntime;n", "10:00"),
        ("Timezone;-7\n\ntime;n", "19:00"),
        ("Time zone: UTC+2\ntime (UTC);n", "12:00"),
        ("Date/Time;n (UTC+1)", "12:00"),
    ],
)
def test_a_zone_in_the_header_holds_for_the_rows(read, header, expected):
    assert first_time(read(f"{header}\n2023-01-14 12:00;1\n")) == f"2023-01-14T{expected}:00Z"


@pytest.mark.parametrize(
    "name",
    ["Time (CET)", "Time (IST)", "Time (Eastern Standard Time)", "Time UTC+5.5", "time_gmt_04_00", "TZ: ship\ntime"],
)
def test_a_zone_that_leaves_a_doubt_needs_the_option(read, name):
    content = f"{name};n\n2023-07-14 12:00;1\n"
    with pytest.raises(StationError, match=r"t\.csv:\d: .*`timezone`"):
        read(content)
    assert first_time(read(content, timezone="+01:00")) == "2023-07-14T11:00:00Z"


def test_a_zone_in_a_column_of_its_own(read):
    content = "time,n,timezone\n2023-01-14 12:00,1,Asia/Yerevan\n"
    assert first_time(read(content)) == "2023-01-14T08:00:00Z"
    with pytest.raises(StationError, match="more than one zone"):
        read(content + "2023-01-15 12:00,1,Europe/Berlin\n")


def test_a_zone_in_a_cell_comes_before_the_header(read):
    assert first_time(read("Time (UTC+1);n\n2023-01-14T12:00Z;1\n")) == "2023-01-14T12:00:00Z"


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("time;a [V];b (1/(cm2 s))", [("a", "V"), ("b", "1/(cm2 s)")]),
        ("time;a, °C;b / mbar", [("a", "°C"), ("b", "mbar")]),
        ("time;a (°C) inlet;b in m/s", [("a inlet", "°C"), ("b", "m/s")]),
        ("time;a, inlet;Time in air", [("a, inlet", ""), ("Time in air", "")]),
        ("time;T (in);T (out)", [("T (in)", ""), ("T (out)", "")]),
        ("time;T (in) [K];T(2)", [("T (in)", "K"), ("T(2)", "")]),
        ("time;a;b\n;degC;W/m^2", [("a", "degC"), ("b", "W/m^2")]),
        ("time;a;b\nUTC;furlongs;-", [("a", "furlongs"), ("b", "")]),
        ("time;a;b\n;[V];(mA)\n;Avg;Max", [("a", "V"), ("b", "mA")]),
        ("# time;a;b\n# ;K;hPa", [("a", "K"), ("b", "hPa")]),
        ("time;T;T\n;inlet;outlet", [("T inlet", ""), ("T outlet", "")]),
        ("time;Temp, °F (LGR S/N: 7, SEN S/N: 8, LBL: pipe);Lid (LGR S/N: 7)", [("Temp pipe", "°F"), ("Lid", "")]),
    ],
)
def test_units_are_told_from_names(read, header, expected):
    assert described(read(f"{header}\n2023-01-14 12:00;1;2\n")) == expected


def test_units_in_the_cells(read):
    table = read("Time,a,b\n2023-01-14,21.5 °C,900 W\n2023-01-15,,1.2 kW\n2023-01-16,-3 °C,\n")
    assert (table.column("a").numbers()[[0, 2]].tolist(), table.column("a").units) == ([21.5, -3], "°C")
    with pytest.raises(StationError, match=r"t\.csv:3: '1.2 kW' .* not in W"):
        table.column("b").numbers()


@pytest.mark.parametrize("options", [{}, {"time_columns": "TIMESTAMP"}, {"time_columns": "1"}, {"header_line": 2}])
def test_a_campbell_logger(read, options):
    table = read(
        '"TOA5","roof","CR300","77","Std.10","CPU:roof.CR300","4","Hourly"\r\n'
        '"TIMESTAMP","RECORD","Wind_Max","Wind_TMx","T(1)","T(2)"\r\n'
        '"TS","RN","meters/second","","Deg C","Deg C"\r\n'
        '"","","Max","TMx","Smp","Smp"\r\n'
        '"2023-01-14 12:00:00",0,7.25,"2023-01-14 11:10:00","NAN",3\r\n',
        **options,
    )
    assert first_time(table) == "2023-01-14T12:00:00Z"
    assert described(table)[1:] == [
        ("Wind_Max", "meters/second"),
        ("Wind_TMx", ""),
        ("T(1)", "Deg C"),
        ("T(2)", "Deg C"),
    ]
    assert [table.column(name).integers() for name in ("T(1)", "T(2)")] == [[None], [3]]
