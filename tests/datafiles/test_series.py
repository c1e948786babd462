"""Series given as rows, and LabVIEW's channels."""

import pytest

from stationioc import StationError
from stationioc.times import SECOND, parse_time

START = parse_time("2023-03-14T10:00")
T0, T1 = "2023-03-14T10:00:00Z", "2023-03-14T10:00:01Z"


def contents(table):
    """Each column's cells by their seconds from the start."""
    return {
        column.name: dict(zip(((column.times - START) / SECOND).tolist(), column.texts(), strict=True))
        for column in table.columns
    }


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (f"Series;Time;Value\na;{T0};1\nb;{T1};2", {"a": {0: "1"}, "b": {1: "2"}}),
        (f"Time,Metric,Value\n{T0},a,1", {"a": {0: "1"}}),
        (f"time,channel,value\n{T0},1,5\n{T0},2,6", {"1": {0: "5"}, "2": {0: "6"}}),
        (f"time,site,sensor,value\n{T0},x,a,1\n{T0},y,a,2", {"x:a": {0: "1"}, "y:a": {0: "2"}}),
        (f"time,sensor,T\n{T0},a,1\n{T1},b,2", {"a:T": {0: "1"}, "b:T": {1: "2"}}),
        (f"time,id,T\n{T0},1,1\n{T0},2,2", {"1:T": {0: "1"}, "2:T": {0: "2"}}),
        (
            f"time,where,T\n{T0},a,1\n{T0},b,2\n{T1},a,3\n{T1},b,4",
            {"a:T": {0: "1", 1: "3"}, "b:T": {0: "2", 1: "4"}},
        ),
        (
            "#group,false,false,true,true,false,false,true,true,true\n#default,_result,,,,,,,,\n"
            ",result,table,_start,_stop,_time,_value,_field,_measurement,room\n"
            f",,0,{T0},{T1},{T0},1,T,air,a\n\n,result,table,_start,_stop,_time,_value,_field,_measurement,room\n"
            f",,1,{T0},{T1},{T1},2,T,air,b\n",
            {"air:a:T": {0: "1"}, "air:b:T": {1: "2"}},
        ),
        (f"time,value,state\n{T0},1,on\n{T1},2,off", {"value": {0: "1", 1: "2"}, "state": {0: "on", 1: "off"}}),
        (f"time,station,T\n{T0},a,1\n{T1},a,2", {"station": {0: "a", 1: "a"}, "T": {0: "1", 1: "2"}}),
    ],
)
def test_each_series_becomes_a_column(read, content, expected):
    assert contents(read(content)) == expected


def test_a_column_that_may_name_series_needs_the_option(read):
    content = f"time,what,value\n{T0},a,1\n{T1},b,2"
    with pytest.raises(StationError, match=r"t\.csv:2: .*`series_columns` to 2 .* none"):
        read(content)
    assert read(content, series_columns="2").names == ["a", "b"]
    assert read(content, series_columns="none").names == ["what", "value"]


def test_the_values_of_several_series_are_not_to_be_had_as_one(read):
    with pytest.raises(StationError, match=r"unknown series 'value'; valid: a, b"):
        read(f"time,pv,value\n{T0},a,1\n{T1},b,2").column("value")
    assert read(f"time,pv,value\n{T0},a,1").column("value").integers() == [1]


def test_each_series_has_its_own_units(read):
    content = f"time,tag,value,unit\n{T0},a,1,V\n{T0},b,2,mA\n"
    assert [column.units for column in read(content).columns] == ["V", "mA"]
    content += f"{T1},a,3,mV\n"
    with pytest.raises(StationError, match=r"t\.csv:4: .*add column 4 to `series_columns`"):
        read(content)
    assert read(content, series_columns=["tag", "4"]).names == ["a:V", "b:mA", "a:mV"]


def test_each_series_passes_the_end_of_summer_time(read):
    rows = "".join(f"{name},2023-10-29 02:30,1\n" for name in "aabb")
    for column in read(f"series,time,value\n{rows}", timezone="Europe/Berlin").columns:
        assert column.times.tolist() == [parse_time("2023-10-29T00:30"), parse_time("2023-10-29T01:30")]


def segment(rows, time="10:00:00", x0="0.0000E+0", titles="X_Value|p|T|Comment", samples=2, date="2023/03/14"):
    columns = [title not in ("X_Value", "Comment") for title in titles.split("|")[1:]]
    tags = {"Samples": samples, "Date": date, "Time": time, "Y_Unit_Label": "bar", "X0": x0, "Delta_X": "5.000E-1"}
    lines = ["|".join([tag, *(str(text) * used for used in columns)]) for tag, text in tags.items()]
    return "\n".join(["|", "Channels|2|", *lines, "***End_of_Header***||", titles, *rows, ""])


def lvm(*segments, separator="\t"):
    head = "LabVIEW Measurement|\nWriter_Version|2\nDate|2023/03/14\nTime|09:00:00\n***End_of_Header***|\n"
    return (head + "".join(segments)).replace("|", separator)


BOTH = {"p": {0: "1", 0.5: "3"}, "T": {0: "2", 0.5: "4"}}
ONE = segment(["0.000|1|2", "0.500|3|4"])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (lvm(ONE), BOTH),
        (lvm(ONE, separator=","), BOTH),
        (lvm(ONE).replace(".", ","), BOTH),
        (lvm(segment(["|1|2", "|3|4"])), BOTH),
        (lvm(segment(["3761632800|1|2", "3761632800.5|3|4"], time="12:00:00")), BOTH),
        (lvm(segment(["0|1|2"]), segment(["0|3|4"], "10:00:00.5000000000000000001")), BOTH),
        (lvm(segment(["0|1|2"]), segment(["0.5|3|4"], x0="0.5")), BOTH),
        (lvm(segment(["0|1|2"]), segment(["0.5|3|4"], "10:00:00.5", "0.5")), BOTH),
        (lvm(segment(["0|1|2"])) + lvm(segment(["0.5|3|4"])), BOTH),
        (
            lvm(segment(["0|1|0.25|2", "1|3||"], titles="X_Value|p|X_Value|T|Comment")),
            {"p": {0: "1", 1: "3"}, "T": {0.25: "2"}},
        ),
        (lvm(segment(["0|1|2", r"0.5|3|4|a\2C b"]), separator=","), BOTH | {"Comment": {0.5: "a, b"}}),
    ],
)
def test_labview_channels(read, content, expected):
    table = read(content)
    assert contents(table) == expected
    assert table.column("p").units == "bar"


def test_labview_decimal_commas_and_a_zone(read):
    table = read(lvm(segment(["0.000|1.234|2"])).replace(".", ","), timezone="+01:00")
    assert (table.column("p").numbers().tolist(), table.times.tolist()) == ([1.234], [START - 3600 * SECOND])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lvm(segment(["0|1|2", "link lost", "1|3|4"])), ":17: 'link lost' is neither"),
        (lvm(segment(["0|1|2", "1.x|3|4"])), ":17: '1.x' is not a number of seconds"),
        (lvm(segment(["|1|2", "|3|4"], samples=1)), "their times are not in the file"),
        (lvm(segment(["0|1|2"], date="1903/12/31")), "LabVIEW's for none"),
        (lvm(ONE.replace("Samples|2", "X_Dimension|Frequency")), "X is 'Frequency'"),
        (lvm(ONE, ONE.replace("bar", "psi")), "change from 'bar' to 'psi'"),
        (lvm(segment([])), "no rows"),
    ],
)
def test_a_labview_file_without_sure_times_is_refused(read, content, message):
    with pytest.raises(StationError, match=message):
        read(content)
