import numpy as np
import pytest

from stationioc import StationError


def table_of(*rows, delimiter=";"):
    return "".join(f"2023-03-14{delimiter}{row}\n" for row in rows)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (["1.234", "0.5"], [1.234, 0.5]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "1,234.5"], [1234, 1234.5]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1\xa0234,5", "\N{MINUS SIGN}2", "1,5E-3", "inf"], [1234.5, -2, 0.0015, np.inf]),
        (["1,234;0,5"], [1.234]),
        (["1,234;1,234.5"], [1234]),
    ],
)
def test_the_data_settle_the_decimal_mark(read, rows, expected):
    assert read(table_of(*rows)).column(2).numbers().tolist() == expected


@pytest.mark.parametrize(("row", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)])
def test_an_option_settles_it_where_they_do_not(read, row, point, comma):
    with pytest.raises(StationError, match=rf"t\.csv:2: '{row}'.*`decimal`"):
        read(table_of("7", row)).column(2).numbers()
    assert read(table_of(row), decimal="point").column(2).numbers()[0] == point
    assert read(table_of(row), decimal=",").column(2).numbers()[0] == comma


@pytest.mark.parametrize("delimiter", ", ")
def test_between_commas_or_blanks_a_point_is_decimal(read, delimiter):
    assert read(table_of("1.234", delimiter=delimiter)).column(2).numbers()[0] == 1.234


def test_missing_cells_are_never_zero(read):
    column = read(table_of("", "null", "NaN", "#N/A", "-9999.0", "ovl", "0"), missing=["-9999", "OVL"]).column(2)
    assert column.integers() == [None] * 6 + [0]
    assert np.isnan(column.numbers()).tolist() == [True] * 6 + [False]


def test_words_that_mean_no_number_are_still_text(read):
    assert read(table_of("none", "null", "", "007")).column(2).texts() == ["none", None, None, "007"]


@pytest.mark.parametrize("cell", ["about 5", "1_000", "10²", "2,5", "(5)"])
def test_a_cell_that_is_no_number_is_refused(read, cell):
    with pytest.raises(StationError, match=r"t\.csv:2: .* in column '2' .*`(missing|decimal)`"):
        read(table_of("1.5", cell)).column(2).numbers()


def test_integers_are_exact(read):
    assert read(table_of(2**63 - 1, "12.0", "1e3")).column(2).integers() == [2**63 - 1, 12, 1000]
    with pytest.raises(StationError, match="not a whole number"):
        read(table_of("1.5")).column(2).integers()


def test_another_column_does_not_turn_counts_into_fractions(read):
    with pytest.raises(StationError, match="`decimal`"):
        read(table_of("987;0,5", "1,234;0,5")).column(2).numbers()
