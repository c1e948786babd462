"""Delimiters, encodings, titles, headers and footers."""

import pytest

from stationioc import StationError
from stationioc.datafiles import grid
from stationioc.times import parse_time

HEADER = "time,rate,flow [µl/s]\n"
ROWS = ["2023-03-14 10:00:00,71,1.5\n", "2023-03-14 10:01:00,72,2.25\n", "2023-03-14 10:02:00,73,-3.5\n"]
BODY = "".join(ROWS)
CLEAN = HEADER + BODY

SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "semicolons": CLEAN.replace(",", ";"),
    "blanks": CLEAN.replace(",", " "),
    "wide blanks": CLEAN.replace(",", "   "),
    "blanks and tabs": CLEAN.replace(",", "  ").replace("14 ", "14\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas between blanks": CLEAN.replace(",", " ").replace(".", ","),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "padded": CLEAN.replace(",", " , "),
    "closing delimiter": CLEAN.replace("\n", ",\n"),
    "closing delimiter in rows": HEADER + BODY.replace("\n", ",\n"),
    "titles": 'sep=,\nRun 7, "east hall\nExported,2023-03-15\nGain,2,high\n\n' + CLEAN,
    "comments": "# by hand\n" + HEADER + "# date, a, b\n" + ROWS[0] + "#" + ROWS[0] + "\n,,\n" + ROWS[1] + ROWS[2],
    "commented header": "# Run 7\n# " + CLEAN,
    "ruled header": HEADER + "-----\n" + BODY,
    "groups above": ",Detector,\n" + CLEAN,
    "units below": "time,rate,flow\n,,[µl/s]\n" + BODY,
    "repeated header": HEADER + ROWS[0] + HEADER + ROWS[1] + ROWS[2],
    "footer": CLEAN + "Total,216,0.25\nSaved at 2023-03-15 08:00\n",
    "no name for the time": "   rate   flow [µl/s]\n" + BODY.replace(",", ";"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_file_reads_the_same_however_it_was_saved(read, content):
    table = read(content)
    assert table.times.tolist() == [parse_time(f"2023-03-14T10:0{minute}") for minute in range(3)]
    assert table.names == ["rate", "flow [µl/s]"]
    assert [column.numbers().tolist() for column in table.columns] == [[71, 72, 73], [1.5, 2.25, -3.5]]


@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize(
    "damaged", ["2023-03-14 10:00:30,5", "2023-03-14 10:00:30,5,1,5", "2023-03-1", ",5,6", "2023-03-14 10:0x,5,6"]
)
def test_a_damaged_row_is_refused_wherever_it_stands(read, place, damaged):
    with pytest.raises(StationError, match=rf"t\.csv:{place + 2}: "):
        read(HEADER + "".join([*ROWS[:place], damaged + "\n", *ROWS[place:]]))


@pytest.mark.parametrize("line", ["link lost", "oops,5,6", '2023-03-14 10:00:30,"5,6'])
def test_other_lines_among_the_rows_are_refused(read, line):
    with pytest.raises(StationError, match=r"t\.csv:3: .*`last_line`"):
        read(HEADER + ROWS[0] + line + "\n" + ROWS[1] + ROWS[2])


def test_a_first_row_with_words_for_a_time_is_not_taken_for_units(read):
    with pytest.raises(StationError, match=r"t\.csv:2: 'oops,5,6'"):
        read(HEADER + "oops,5,6\n" + BODY)


def test_decimal_commas_between_commas_are_refused(read):
    with pytest.raises(StationError, match=r"t\.csv:1: .*3 names for 4 columns"):
        read(CLEAN.replace(".", ","))


def test_options_pick_the_lines(read):
    content = HEADER + ROWS[0] + "link lost\n" + ROWS[1] + ROWS[2] + "link lost\n" + ROWS[0]
    assert read(content, first_line=4, last_line=5).column("rate").integers() == [72, 73]
    assert read("a,b,c\n" + CLEAN, header_line=1).names[0] == "b rate"
    assert read(CLEAN, header_line=0).names == ["2", "3"]


def test_options_pick_the_encoding_and_the_delimiter(read):
    table = read("время;счёт\n2023-03-14;5\n".encode("cp1251"), encoding="cp1251", delimiter=";")
    assert table.column("СЧЁТ").integers() == [5]
    assert read("t,a\n2023-03-14,1;2\n", delimiter="comma").column("a").texts() == ["1;2"]


def test_quoted_text_keeps_its_delimiters_and_line_breaks(read):
    table = read('time,note,n\n2023-03-14,"a, ""b""\n# c",1\n2023-03-15,d,x\n')
    assert table.column("note").texts() == ['a, "b"\n# c', "d"]
    with pytest.raises(StationError, match=r"t\.csv:4: 'x'"):
        table.column("n").numbers()


def test_a_fixed_width_header_over_two_lines(read):
    table = read(
        "SITE  YYMMDD  TIME (UT)     RAW. TEMP.  % DEV.\n"
        "              INTERVAL      HZ   (C)\n"
        "HILL  990102 220000-230000  11.5 20.25   0.5\n"
        "HILL  990102 230000-240000  12.5 21.25   0.7\n"
        "*\nNOTE written 2001-01-01 by hand\n"
    )
    assert table.names == ["SITE", "RAW. HZ", "TEMP. (C)", "% DEV."]
    assert table.times.tolist() == [parse_time("1999-01-02T23:00"), parse_time("1999-01-03")]


def test_a_column_is_found_by_name_or_number(read):
    table = read("time,Rate,rate,Air Pressure [hPa],T (in),T (out),2\n2023-03-14,1,2,3,4,5,6\n")
    wanted = {"Rate": 1, "rate": 2, "airpressure[HPA]": 3, "air pressure": 3, "t(out)": 5, "2": 6, 2: 1, "5": 4}
    assert {name: table.column(name).integers()[0] for name in wanted} == wanted
    for name, message in {
        "T": r"any of the columns 5 \(T \(in\)\), 6",
        "Air Pressure [mbar]": "unknown column .*valid: time, Rate, rate",
        "8": "a number from 1 to 7",
        "time": "part of the time",
    }.items():
        with pytest.raises(StationError, match=message):
            table.column(name)


@pytest.mark.parametrize("content", ["", HEADER, "just words\nand more\n"])
def test_a_file_with_no_rows_is_refused(read, content):
    with pytest.raises(StationError, match="no rows"):
        read(content)


def test_the_limits(read):
    with pytest.raises(StationError, match="limit of 64 MiB"):
        read(bytes(grid.MAX_BYTES + 1))
    with pytest.raises(StationError, match=r"t\.csv:2: .*limit of 100000"):
        read(HEADER + "1," * grid.MAX_LINE)


def test_a_neutron_monitors_report_with_a_preamble_and_intervals_of_two_lengths(read):
    table = read(
        "HILL    LATITUDE    12.5      LONGITUDE     30.25     ALTITUDE    900 M\n"
        "HILL    PRE-INCREASE BASELINE TIME INTERVAL    990102    210000-220000   UT\n"
        "HILL    TIME INTERVALS    300         3600     \n"
        "STATION    YYMMDD  SEC   TIME (UT)   CODE    UNCORR. PRESS.    CORR.    % INC.\tDETRENDED\n"
        "                         INTERVAL    TD      C/S     (mb)      C/S\n"
        "HILL       990102 3600 220000-230000   00      20.50  901.0     20.65     0.50    -9999\n"
        "HILL       990102 3600 230000-240000   00      20.75  901.5     20.98     2.10    -9999\n"
        "HILL       990103  300 000000-000500   00      21.25  902.0     21.56     4.90    -9999\n"
    )
    assert table.times.tolist() == [parse_time(f"1999-01-{end}") for end in ("02T23:00", "03T00:00", "03T00:05")]
    assert table.column("SEC").integers() == [3600, 3600, 300]
    assert table.column("PRESS.").numbers().tolist() == [901, 901.5, 902]
    assert table.column("CORR.").numbers().tolist() == [20.65, 20.98, 21.56]


def test_blanks_between_the_names_and_semicolons_between_cells_that_may_be_null(read):
    table = read(
        "                       HILL    VALE   VALE2\n"
        "1999-01-02 00:00:00;   null; 74.250;1261.500\n"
        "1999-01-02 00:01:00;220.125;   null;1256.250\n"
    )
    assert table.names == ["HILL", "VALE", "VALE2"]
    assert table.times.tolist() == [parse_time("1999-01-02T00:00"), parse_time("1999-01-02T00:01")]
    assert (
        str([each.numbers().tolist() for each in table.columns]) == "[[nan, 220.125], [74.25, nan], [1261.5, 1256.25]]"
    )


def test_a_fractional_day_beside_the_time_is_a_column_like_any_other(read):
    table = read(
        "Timestamp,FractionalDate,Rate[cts/min],Pressure[mbar]\n"
        "1999-01-01T00:00:00Z,1.0000000,4100,1001.25\n"
        "1999-01-01T06:00:00Z,1.2500000,4150,1000.75\n"
    )
    assert table.times.tolist() == [parse_time("1999-01-01T00:00"), parse_time("1999-01-01T06:00")]
    assert [each.numbers().tolist() for each in table.columns] == [[1, 1.25], [4100, 4150], [1001.25, 1000.75]]
    assert table.column("pressure").numbers().tolist() == [1001.25, 1000.75]
