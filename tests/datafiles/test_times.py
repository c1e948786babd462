import pytest

from stationioc import StationError
from stationioc.times import format_time

AFTERNOON = "2023-03-14T15:04:05Z"


def times(table):
    return [format_time(time) for time in table.times.tolist()]


def dated(*cells):
    return "time;n\n" + "".join(f"{cell};1\n" for cell in cells)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("2023-03-14T15:04:05Z", AFTERNOON),
        ("2023/3/14 15:04:05 UTC", AFTERNOON),
        ("2023-03-14T19:04:05+04:00", AFTERNOON),
        ("2023-03-14 11:34:05 -0330", AFTERNOON),
        ("2023-03-14T15:04:05,123456789", "2023-03-14T15:04:05.123456789Z"),
        ("20230314T150405Z", AFTERNOON),
        ("20230314150405", AFTERNOON),
        ("2023-03-14-15:04:05", AFTERNOON),
        ("2023-03-14_15-04-05", AFTERNOON),
        ("2023-03-14-15.04.05.25", "2023-03-14T15:04:05.250000000Z"),
        ("20230314-150405", AFTERNOON),
        ("14.03.2023 - 15:04:05:250", "2023-03-14T15:04:05.250000000Z"),
        ("14/Mar/2023:16:04:05 +0100", AFTERNOON),
        ("14.03.2023 15.04", "2023-03-14T15:04:00Z"),
        ("14.03.2023 15.50", None),
        ("14.03.2023 15:04:05", AFTERNOON),
        ("01.02.2023", "2023-02-01T00:00:00Z"),
        ("14/03/2023 15:04", "2023-03-14T15:04:00Z"),
        ("3/14/2023 3:04:05 PM", AFTERNOON),
        ("3/14/2023 12:04 am", "2023-03-14T00:04:00Z"),
        ("14-Mar-2023 15:04:05", AFTERNOON),
        ("March 14, 2023 15:04:05", AFTERNOON),
        ("2023-03-14 24:00", "2023-03-15T00:00:00Z"),
        ("2023-03-14 23:00-00:00:00", None),
        ("2023-03-14 23:00:00-00:00:00", "2023-03-15T00:00:00Z"),
        ("2023-03-14T15:04-01:00", "2023-03-14T16:04:00Z"),
        ("1678806245", AFTERNOON),
        ("1678806245,123456789", "2023-03-14T15:04:05.123456789Z"),
        ("1678806245001", "2023-03-14T15:04:05.001000000Z"),
        ("1678806245000000001", "2023-03-14T15:04:05.000000001Z"),
        ("3761651045.000000001", "2023-03-14T15:04:05.000000001Z"),
        ("3.761651045E+9", AFTERNOON),
        ("2023-02-30 10:00", None),
        ("2023-03-14 24:01", None),
        ("2023-03-14 13:00 PM", None),
        ("9999-03-14", None),
        ("12.5", None),
    ],
)
def test_a_time_in_one_cell(read, cell, expected):
    if expected:
        assert times(read(dated(cell))) == [expected]
    else:
        with pytest.raises(StationError, match=r"t\.csv:2: "):
            read(dated(cell))


@pytest.mark.parametrize(
    "content",
    [
        "n,time,date\n1,15:04:05,2023-03-14",
        "date,time,n\n20230314,150405,1",
        "Date;Time;n;;\n14/03/2023;15.04.05;1;;\n;;;;",
        "Uhrzeit;Datum;n\n15-04-05;14.03.2023;1",
        "DDMMYY hhmmss n\n140323 150405 1",
        "time n\n3/14/2023 3:04:05 PM 1",
        "time n\n2023-03-14 19:04:05 +04:00 1",
        "year month day hour min sec n\n2023 3 14 15 4 5 1",
        "Day;Month;Year;Time;n\n14;3;2023;15:04:05;1",
        "date,hour,minute,second,n\n2023-03-14,15,4,5,1",
        "secs,nanos,n\n1678806245,0,1",
    ],
)
def test_a_time_over_several_columns(read, content):
    table = read(content)
    assert (times(table), table.names) == ([AFTERNOON], ["n"])


@pytest.mark.parametrize(
    ("content", "option", "value", "expected"),
    [
        (dated("01/02/2023", "02/02/2023"), "date_order", "mdy", "2023-01-02T00:00:00Z"),
        ("230314 15:04:05 1", "date_order", "ymd", AFTERNOON),
        (dated("2023031415"), "time_format", "%Y%m%d%H", "2023-03-14T15:00:00Z"),
        ("year doy hour n\n2023 73 15 1", "time_format", "%Y %j %H", "2023-03-14T15:00:00Z"),
        (dated("44999.5"), "time_format", "excel", "2023-03-14T12:00:00Z"),
        (dated("60017.5"), "time_format", "mjd", "2023-03-14T12:00:00Z"),
        (dated("0.5"), "time_format", "unix", "1970-01-01T00:00:00.500000000Z"),
        ("from,to,n\n2023-03-14T15:00,2023-03-14T15:04:05,1", "time_columns", "to", AFTERNOON),
        ("2023 3 14 15 4 5 1", "time_columns", list("123456"), AFTERNOON),
        ("local time,n\n2023-03-14 19:04:05,1", "timezone", "Asia/Yerevan", AFTERNOON),
        (dated("2023-03-14 16:04:05 CET"), "timezone", "Europe/Berlin", AFTERNOON),
        (dated("2023-03-14 15:04-16:00"), "time_format", "%Y-%m-%d 15:04-%H:%M", "2023-03-14T16:00:00Z"),
    ],
)
def test_an_ambiguous_time_names_the_option_that_settles_it(read, content, option, value, expected):
    with pytest.raises(StationError, match=rf"t\.csv:\d: .*`{option}`"):
        read(content)
    assert times(read(content, **{option: value}))[0] == expected


def test_one_day_above_twelve_settles_the_order(read):
    assert times(read(dated("01/02/2023", "13/02/2023")))[0] == "2023-02-01T00:00:00Z"
    assert times(read(dated("01/02/2023", "01/13/2023")))[0] == "2023-01-02T00:00:00Z"
    with pytest.raises(StationError, match=r"t\.csv:3: '02/13/2023'"):
        read(dated("13/02/2023", "02/13/2023"))


def test_a_count_that_changes_its_unit_is_refused(read):
    with pytest.raises(StationError, match=r"t\.csv:3: '167880'"):
        read(dated("1678806245", "167880"))


@pytest.mark.parametrize(
    ("clocks", "expected"),
    [
        (["01:00", "02:00", "02:00", "03:00"], ["23:00", "00:00", "01:00", "02:00"]),
        (["02:00", "02:30", "02:00", "02:30"], ["00:00", "00:30", "01:00", "01:30"]),
        (["02:30 CET"], ["01:30"]),
    ],
)
def test_the_rows_settle_the_hour_that_repeats(read, clocks, expected):
    table = read(dated(*(f"2023-10-29 {clock}" for clock in clocks)), timezone="Europe/Berlin")
    assert [time[11:16] for time in times(table)] == expected


def test_a_lone_time_in_the_hour_that_repeats_needs_an_option(read):
    content = dated("2023-10-29 02:30")
    with pytest.raises(StationError, match="`repeated_hour`"):
        read(content, timezone="Europe/Berlin")
    assert times(read(content, timezone="Europe/Berlin", repeated_hour="second")) == ["2023-10-29T01:30:00Z"]


def test_a_time_that_the_clocks_skipped_is_refused(read):
    with pytest.raises(StationError, match="does not occur in the zone Europe/Berlin"):
        read(dated("2023-03-26 02:30"), timezone="Europe/Berlin")
