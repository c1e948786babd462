"""Formats, checksums, and the faults that `check` finds."""

import binascii
import zlib
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stationioc import Refused, StationError
from stationioc.drivers.text.converters import Mismatch
from stationioc.drivers.text.syntax import parse
from stationioc.kinds import load


def printed(text, value=None):
    format = parse(text, sent=True)
    return format.join(format.pieces({"": value}))


def test_printing():
    for text, value, line in [
        ("%+08.2f%%", 3.14159, b"+0003.14%"),
        ("%.3E", 1234.6e-9, b"1.235E-06"),
        ("%d", 2.5, b"3"),
        ("%d", -2.5, b"-3"),
        ("%i", 2**62 + 1, b"4611686018427387905"),
        ("%04X", 255, b"00FF"),
        ("%#x", 255, b"0xff"),
        ("%#o", 8, b"010"),
        ("%08b", 5, b"00000101"),
        ("%#.4b", 1, b"1000"),
        ("%c", 65, b"A"),
        ("%-4s|", "ab", b"ab  |"),
        ("%{OFF|A\\|B}", 1, b"A|B"),
        ("%#{neg=-1|stop|fast=10}", 0, b"stop"),
        ("%.2r", -2, b"\xff\xfe"),
        ("%#4.2r", 258, b"\x02\x01\0\0"),
        ("%R", 1.0, b"\x3f\x80\0\0"),
        ("%06B.!", 5, b"...!.!"),
        ("%+.3D", -123, b"\xf1\x23"),
        ("%#.4D", 304, b"\x04\x03"),
        ("%.4m", -0.0123, b"-1230-05"),
        ("%T(%s %.2S)", 1265028992.25, b"1265028992 32.25"),
        ("%#{a|other=?}", 7, b"other"),
        ("%x%#/..\\B/&:/%#-2/.+/\\U0/", 0xB1935AF, b"b1:93:5a:F"),
        ("abcdefg%2.1<xor>", None, b"abcdefg\x04"),
        ("123456789%0<sum>", None, b"123456789DD"),
        ("123456789%-<sum>", None, b"123456789=="),
        ("123456789%+<sum>", None, b"123456789221"),
        ("\x01\x03\0\0\0\x0a%#<modbus>", None, b"\x01\x03\0\0\0\x0a\xc5\xcd"),
    ]:
        assert printed(text, value) == line, text


def test_a_value_that_would_not_arrive_whole_is_refused():
    cases = [("%u", -1), ("%2x", 256), ("%r", 256), ("%0r", -1), ("%{A|B}", 2), ("%.2s", "abc"), ("%.2b", 4)]
    for text, value in (*cases, ("%f", float("inf")), ("%R", 1e300), ("%c", 300)):
        with pytest.raises(Refused):
            printed(text, value)


def test_scanning():
    for text, line, value, rest in [
        ("%f", b"  -.5e3V", -500, b"V"),
        ("%f", b"1e", 1, b"e"),
        ("%*2d%3d", b"123456", 345, b"6"),
        ("%i", b"0x1F", 31, b""),
        ("%i", b"-017", -15, b""),
        ("%d", b"017", 17, b""),
        ("%x", b"0XfF", 255, b""),
        ("%#b", b"100", 1, b""),
        ("%s", b" ab cd", "ab", b" cd"),
        ("%#s", b" ab cd", "ab cd", b""),
        ("%3c", b" ab cd", " ab", b" cd"),
        ("%[]a-c]", b"ab]d", "ab]", b"d"),
        ("%[^,]", b"20 \xb0C,1", "20 °C", b",1"),
        ("%{ON|ONCE}", b"ONCE", 1, b""),
        ("%2r", b"\xff\xfe", -2, b""),
        ("%#02r", b"\xff\xfe", 0xFEFF, b""),
        ("%*?d%s", b"ab", "ab", b""),
        ("%B.!", b" !.!x", 5, b"x"),
        ("%+2D", b"\xf1\x23", -123, b""),
        ("%m", b"+123-4", 0.0123, b""),
        ("%#f", b"-  1.5", -1.5, b""),
        ("%T(%d.%m.%Y %T %z)", b"1.2.2010 12:56:32 +0000", 1265028992, b""),
        ("%T(%+0100%e %b %y %I:%M:%.3S %p)", b"1 feb 10 1:56:32.5 PM", 1265028992.5, b""),
        ("%.1/<b>(.*)<\\/b>/", b"x<b>y</b>z", "y", b"z"),
        ("%#/(.*)([+-])/\\2\\1/%f", b"1.25-", -1.25, b""),
        ("%3d%0<sum>", b"199a3", 199, b""),
    ]:
        scanned = parse(text, sent=False).scan(line)
        assert (scanned.values[""], scanned.rest) == (value, rest), text
    wrong = [("%f", b"."), ("%u", b"-1"), ("%!3d", b"12"), ("%2r", b"a"), ("%d%0<sum>", b"1 31"), ("%d", b"9" * 5000)]
    for text, line in wrong:
        assert not parse(text, sent=False).begins(line), text


def test_a_reply_can_be_compared_with_what_was_sent():
    echo = parse("SET %=.1f", sent=False)
    assert echo.scan(b"SET 2.5", sent={"": 2.5}).rest == b""
    with pytest.raises(Mismatch):
        echo.scan(b"SET 2.4", sent={"": 2.5})


def test_a_regular_expression_cannot_hold_the_link():
    with pytest.raises(ValueError, match="took over"):
        parse(r"%/(a|aa)+\1$/", sent=False).scan(b"a" * 5000 + b"b")


def test_the_published_check_values():
    checks = """sum=DD sum16=01DD -sum=23 nsum32=FFFFFE23 ~sum=22 xor=31 crc8=F4 ccitt8=A1 crc16=FEE8 crc16r=BB3D
        modbus=4B37 ccitt16=29B1 ccitt16a=E5CC xmodem=31C3 crc32=FC891918 crc32r=CBF43926 jamcrc=340BC6D9
        adler32=091E01DE hexsum8=2D xor8ff=CE CPI=7E leybold=22 brksCryo=4A lrc=23 hexlrc=A7 bitsum16=0021"""
    for name, check in (pair.split("=") for pair in checks.split()):
        assert printed(f"123456789%0<{name}>")[9:].decode() == check, name


@given(st.binary(max_size=20))
def test_crcs_agree_with_the_standard_library(data):
    text = data.decode("latin-1").replace("%", "%%")
    assert int.from_bytes(printed(text + "%<crc32r>")[-4:]) == zlib.crc32(data)
    assert int.from_bytes(printed(text + "%<xmodem>")[-2:]) == binascii.crc_hqx(data, 0)


@given(st.text("%%%*#0-.2fdsxcrR[]^{|}<>()\\=!a", max_size=8), st.binary(max_size=8))
def test_any_format_is_refused_or_takes_a_line_apart(text, line):
    try:
        format = parse(text, sent=False)
    except ValueError:
        return
    with suppress(Mismatch):
        _, pieces, rest = format.scan(line)
        assert b"".join(pieces) + rest == line


def test_check_gives_each_fault_its_line(tmp_path):
    cases = {
        'type: ai, io: {query: A, reply: "%q"}': "not a converter",
        'type: ai, io: {query: A, reply: "%f,%f"}': "two values",
        'type: ai, io: {query: A, reply: "%?f"}': "make up a value",
        'type: ai, io: {query: A, reply: "%=f"}': "reply to a command",
        'type: ai, io: {query: A, reply: "%/(/"}': "not a regular expression",
        'type: ai, io: {query: A, reply: "%f%<crc17>"}': "did you mean",
        'type: ai, io: {query: A, reply: "%[a"}': "not closed",
        'type: ai, io: {query: A, reply: "%f,%(nobody)f"}': "unknown record 'nobody'",
        'type: ai, io: {query: "A %d", reply: "%f"}': "carries no value",
        "type: ai, io: {query: A}": "needs a converter",
        'type: ai, io: {reply: "A%f"}': "I/O Intr",
        'type: ai, scan: I/O Intr, io: {reply: "%f"}': "must begin with some text",
        "type: ai": "needs a query",
        "type: ai, io: {command: A}": "only an output",
        'type: ao, io: {query: A, reply: "%f"}': "needs a command",
        'type: ao, io: {command: "A %*f"}': "only be in a reply",
        'type: ao, io: {command: "A %f", query: A, reply: OK}': "step's `expect`",
        'type: ao, scan: slow, io: {command: "A %f"}': "read back",
        'type: stringout, io: {command: "A %f"}': "sent with %s",
        "type: bo, io: {command: [A, {wait: 1min}]}": "less than or equal to 2",
    }
    found = faults(tmp_path, "  records:", *(f"   r{n}: {{{case}}}" for n, case in enumerate(cases)))
    for number, words in enumerate(cases.values(), 8):
        assert any(f"t.yaml:{number}:" in line and words in line for line in found), words


def test_check_finds_faulty_options(tmp_path):
    for option, words in {
        r"terminator: '\r\n'": "double quotes",
        "terminator: CR LF": "double quotes",
        'errors: "%*s"': "every reply",
        'init: "SET %d"': "no record's value",
        'identity: {query: "ID?", reply: "%*s"}': "every device",
    }.items():
        (fault,) = (line for line in faults(tmp_path, f"  {option}") if "t.yaml:7:" in line)
        assert words in fault


def faults(folder, *lines):
    head = ["ioc: t", "links: {w: {tcp: '127.0.0.1:1'}}", "devices:", " d:", "  driver: text", "  link: w"]
    (folder / "t.yaml").write_text("\n".join([*head, *lines]))
    with pytest.raises(StationError) as raised:
        load(folder / "t.yaml")
    return str(raised.value).splitlines()
