from contextlib import suppress

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from stationioc import StationError
from stationioc.times import format_time

quick = settings(
    max_examples=150,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)

CELLS = [
    *("time", "date", "year", "month", "day", "hour", "min", "nanos", "rate", "[V]", "#", '"', "", "null", "PM", "CET"),
    *("2023-10-29", "01/02/03", "1 Mar 2", "02:30", "25:61", "231029", "230000-240000", "2023-10-29T02:30+99"),
    *("1678806245", "1e99", "1,234", "1.234", "-5", "0", "12", "2023", "\0", "٣"),
]
lines = st.builds(str.join, st.sampled_from(",;\t "), st.lists(st.sampled_from(CELLS), max_size=5))
near_tables = st.lists(lines, max_size=5).map("\n".join)
options = st.fixed_dictionaries(
    {},
    optional={
        "header_line": st.integers(0, 3),
        "first_line": st.integers(1, 3),
        "timezone": st.just("Europe/Berlin"),
        "time_format": st.sampled_from(["unix", "excel", "%Y %j", "%Y%Y", "%"]),
        "time_columns": st.lists(st.sampled_from("123"), max_size=3),
    },
)


@quick
@given(st.binary() | near_tables, st.just({}) | options)
def test_any_file_is_read_whole_or_refused(read, content, options):
    with suppress(StationError):
        table = read(content, **options)
        assert len(table.times) > 0
        for column in table.columns:
            assert len(column.texts()) == len(table.times)
            with suppress(StationError):
                assert len(column.numbers()) == len(column.integers()) == len(table.times)


@quick
@given(
    st.lists(
        st.tuples(
            st.integers(5 * 10**17, 25 * 10**17),
            st.floats(allow_nan=False, allow_infinity=False),
            st.integers(-(2**63), 2**63 - 1),
        ),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", "."), (" ", ",")]),
    st.sampled_from([format_time, str, lambda time: f"{time // 10**9 + 2_082_844_800}.{time % 10**9:09}"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_was_written_is_read_exactly(read, rows, marks, write_time, encoding):
    delimiter, decimal = marks
    cells = [("time", "x", "n"), *((write_time(time), f"{x:.17e}", str(n)) for time, x, n in rows)]
    table = read("\n".join(map(delimiter.join, cells)).replace(".", decimal).encode(encoding))
    assert list(zip(table.times, table.column("x").numbers(), table.column("n").integers(), strict=True)) == rows
