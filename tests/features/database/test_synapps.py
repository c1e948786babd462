"""scalcout, transform and sseq. What is expected is from the documentation and source of synApps' calc module."""

import ctypes
import math
import random
import re
import signal

import pytest
from epicscorelibs.path import get_lib

from stationioc.features.database.scalc.formats import printf, sscanf
from stationioc.features.database.scalc.operations import BINARY, FUNCTIONS, UNARY, UNARY_OF_STRINGS
from stationioc.features.database.scalc.parser import Variables, compile_scalc
from stationioc.features.database.scalc.values import escaped, number, unescaped
from support import OK, shared, until, values_of, verb

CALC_ALARM, LINK_ALARM = ("INVALID", "CALC"), ("INVALID", "LINK")


def evaluate(text):
    variables = Variables([float(n) for n in range(1, 13)], [b"T=21.5 C", b"ok", b"x,y,z", *[b""] * 9], 7.0, b"last")
    return compile_scalc(text).evaluate(variables)


RESULTS = {
    "A+B*C^2": 19,
    "-B**2": 4,
    "2^3^2": 64,
    "5xor3": 6,
    "not 0": -1,
    "0x10+1.e1": 26,
    "-7%3": -1,
    "1<<40>>38": 4,
    "255&63-32": 31,
    "A<?B>?C": 3,
    "0.1+0.2=0.3": 1,
    "1e-12>0": 0,
    "A=2?1/0:D?4:5": 4,
    "ATAN2(0,1)*R2D": 90,
    "ISNAN(A,MAX(A,NAN))+FINITE(A,INF)": 1,
    "NINT(-2.5)": -3,
    "VAL+M": 7,
    "SVAL+BB": b"lastok",
    "A+AA": 1,
    "'2'+1": 3,
    "DBL(AA)": 21.5,
    "INT('x-1.9')": -2,
    "STR(A)": b"1.00000000",
    "LEN(AA+AA+AA+AA+AA+AA)": 39,
    "BYTE(BB)": 111,
    "'abca'-'a'": b"bca",
    "'abca'-|'a'": b"bca",
    "'abca'|-'a'": b"abc",
    "'10'<'9'": 1,
    "'10'<9": 0,
    "MAX('a','c','b')+MIN('e','d')": b"cd",
    "'abc'>>2": b"  abc",
    "'abc'<<2": b"c",
    "'abcdef'[2,4]": b"cde",
    "'abcdef'[1,-2][1,-2]": b"cd",
    "'abcdef'[4,1]": b"",
    "AA['=',' ']": b"21.5",
    "AA['?','?']": b"T=21.5 C",
    "CC{',',\"'\"}": b"x'y,z",
    "$P('<%s>',BB)[0,0]": b"<o>",
    "$P('V %5.2f;',B)+printf('%02d%%',2.6)": b"V  2.00;03%",
    "$S(AA,'%*[^=]=%f')": 21.5,
    r"READ('\x01\x02\xff','%hu')": 513,
    r"$R('\x01\x02\xff','%*2%c')": -1,
    "READ(WRITE('%lf',PI),'%lf')": math.pi,
    "$W('%hd',1250)": rb"\xe2\x04",
    r"TR_ESC('a\x62\n\0c')": b"ab\n",
    r"$E($T('a\r'))": rb"a\r",
    "CRC16('123456789')": rb"\x37\x4b",  # the check value of CRC-16/MODBUS
    r"MODBUS('\x01\x03')": rb"\x01\x03\x40\x21",
    "AMODBUS('F7031389000A')": b":F7031389000A60",
    r"ADD_XOR8('\x01\x03')": rb"\x01\x03\x02",
    "@(A+B)+@99": 4,
    "@@1": b"ok",
    "C;C:=0": 3,
    "A+(AA:='5';B:=AA;B)": 6,
    "A:=-1;@@-A:=CC;BB": b"x,y,z",
    "A?0;C:=9:B": 0,
    "B:=4;AA:='';C:=UNTIL(AA:=AA+CC[B,B];B:=B-1;B<0);AA": b"z,y,x",
    "A:=0;B:=UNTIL(C:=UNTIL(A:=A+1;0);0);A": 1001,
}


def test_expressions():
    assert {text: evaluate(text) for text in RESULTS} == RESULTS


@pytest.mark.parametrize("text", ["1/0", "1%0.5", "SQRT(-1)", "$S(BB,'%d')", "$S(A,'%d')", "$R(BB,'%d')", "$P(A,1)"])
def test_expressions_that_fail_as_they_run(text):
    compile_scalc(text)
    with pytest.raises(ValueError):
        evaluate(text)


def test_any_text_gives_a_value_or_a_plain_error():
    rng, evaluated = random.Random(0), 0
    atoms = "A AA 0 -1 1e308 INF NAN '' 'é' '%5s' '%c' '%[^]z-a]' '%lf' '%hx' '%' '\\' '0x1p9999' @A @@1e99".split()

    def term(depth):
        if not depth:
            return rng.choice(atoms)
        a, b, c = (term(rng.randrange(depth)) for _ in range(3))
        unary, binary, function = (rng.choice([*each]) for each in (UNARY | UNARY_OF_STRINGS, BINARY, FUNCTIONS))
        shapes = f"{unary}({a})", f"({a}) {binary} {b}", f"{function}({a},{b})", f"{a}[{b},{c}]", f"{a}{{{b},{c}}}"
        return rng.choice(shapes)

    for _ in range(1500):
        text = term(2)
        try:
            value = evaluate(text[: rng.randrange(len(text) * 8)])
        except ValueError as error:
            assert type(error) is ValueError, text
            continue
        assert type(value) is float or (len(value) < 40 and b"\0" not in value), text
        evaluated += 1
    assert evaluated > 750


@pytest.fixture(scope="module")
def libc():
    return ctypes.CDLL(None)


def test_printf_is_that_of_c(libc):
    rng, buffer = random.Random(0), ctypes.create_string_buffer(200)
    for _ in range(2000):
        letter, flags = rng.choice("diouxXeEfgGs"), "".join(rng.sample("-+ #0", rng.randrange(3)))
        size = rng.choice(["", "h", "l"]) * (letter in "diouxX")
        text = f"<%{flags}{rng.choice(['', 3, 12])}{rng.choice(['', '.', '.1', '.5'])}{size}{letter}>".encode()
        if letter in "diouxX":
            given = ctypes.c_long(rng.choice([0, 1, -1, 255, 70000, -70000]))
        else:
            given = ctypes.c_char_p(b"text") if letter == "s" else ctypes.c_double(rng.choice([0, -2.5, 1e9, math.inf]))
        libc.snprintf(buffer, 200, text, given)
        assert printf(text, given.value if letter == "s" else float(given.value)) == buffer.value, text


def test_sscanf_and_the_reading_of_numbers_are_those_of_c(libc):
    kinds = {"%d": ctypes.c_int, "%2d": ctypes.c_int, "%hd": ctypes.c_short, "%i": ctypes.c_int, "%X": ctypes.c_uint}
    kinds |= {"%o": ctypes.c_uint, "%u": ctypes.c_uint, "%f": ctypes.c_float, "%lf": ctypes.c_double}
    kinds |= dict.fromkeys(("%s", "%3s", "%c", "%[^:]", "%[]0-7-]", "%[^[:]"), ctypes.c_char * 50)
    libc.atof.restype = ctypes.c_double
    for source in (b"", b" 12.7 V", b"-017", b"0x1F", b"70000:8", b"V = -.25e2", b"a[1]:b 3", b"5%  6", b"nan"):
        assert repr(number(source)) == repr(libc.atof(source))
        for start in ("", "V =", "%*[^:]:", "%*s", "%*2c", "%*d%%"):
            for conversion, kind in kinds.items():
                text, into = f"{start}{conversion} end".encode(), kind()
                if libc.sscanf(source, text, ctypes.byref(into)) == 1:
                    expected = into.value if isinstance(into.value, bytes) else float(into.value)
                    assert repr(sscanf(source, text)) == repr(expected), (source, text)
                else:
                    with pytest.raises(ValueError):
                        sscanf(source, text)


def test_escapes_are_those_of_base():
    com, buffer, data = ctypes.CDLL(get_lib("Com")), ctypes.create_string_buffer(2000), bytes(range(256))
    size = ctypes.c_size_t
    com.epicsStrnEscapedFromRaw(buffer, size(2000), data, size(256))
    assert escaped(data) == buffer.value
    for text in (escaped(data), rb"\x4g\xg\q\033\x414" + b"\\"):
        count = com.dbTranslateEscape(buffer, text)
        assert unescaped(text) == buffer.raw[:count]


def record(kind, name, **fields):
    lines = "".join(f'  field({key.upper()}, "{value}")\n' for key, value in fields.items())
    return f'record({kind}, "{name}") {{\n{lines}}}\n'


@pytest.mark.parametrize(
    ("kind", "key", "text", "message"),
    [
        ("scalcout", "calc", "AA+", "expected a value at the end"),
        ("scalcout", "calc", "PRINT('%d',A)", "did you mean 'PRINTF'"),
        ("scalcout", "calc", "'abc", "the closing '"),
        ("scalcout", "calc", "A?B", "expected ':'"),
        ("scalcout", "calc", "A:=1", "must give the result"),
        ("scalcout", "calc", "(" * 41 + "1" + ")" * 41, "nests more than 40"),
        ("scalcout", "calc", "A+" * 80 + "A", "159"),
        ("scalcout", "ocal", "$S(AA,'%n')", "SSCANF has no conversion '%n'"),
        ("scalcout", "ocal", "$P('%d %d',A)", "converts one value"),
        ("transform", "clcb", "$width/2", "unknown name '$WIDTH'"),
        ("sseq", "wait1", "Later", "AfterA"),
    ],
)
def test_check_names_the_fault_and_its_line(tmp_path, kind, key, text, message):
    (path := tmp_path / "bad.db").write_text(record(kind, "r", desc="fine", **{key: text}))
    code, _, error = verb("check", path)
    assert code and "bad.db:3" in error and message in error


def test_the_corpus_lacks_none_of_them():
    corpus, checked = shared("corpus"), 0
    for line in (corpus / "index.tsv").read_text().splitlines()[1:]:
        name, macros, *_ = line.split("\t")
        if re.search(rb'(?m)^\s*g?record\s*\(\s*"?(scalcout|transform|sseq)', (corpus / name).read_bytes()):
            code, out, error = verb("check", corpus / name, "-m", macros, "--soft")
            names = re.findall(r"(?m)^(\S+) +(?:scalcout|transform|sseq)\b", out)
            notes = re.findall(r"(?m)^warning: .*?:\d+: (.*)", error)
            assert not code and names, error
            assert not [note for note in notes if re.split(r"\.|: ", note)[0] in names]
            assert not re.search("record type (scalcout|transform|sseq)", error)
            checked += 1
    assert checked


def counter(name):
    return record("calc", name, calc="VAL+1")


DATABASE = [
    record("stringout", "text"),
    record("ao", "number"),
    record("mbbo", "mode", zrst="Off", onst="On", twst="Auto"),
    record("waveform", "bytes", ftvl="CHAR", nelm=60),
    record("scalcout", "label", inpa=3, inaa="mode", calc="AA+$P(' %d',A*B)", out="text PP"),
    record("scalcout", "parse", calc="$S(AA,'T=%lf')", out="number PP", ivoa="Set output to IVOV", ivov=-99),
    record("scalcout", "choose", calc="A>5", ocal="A>9?'Auto':'On'", dopt=1, oopt="When Non-zero", out="mode PP"),
    record("scalcout", "echo", inaa="bytes", calc="AA+'!'", out="bytes"),
    record("scalcout", "third", calc="A/3", prec=2, oopt="Never", out="number PP"),
    record("scalcout", "lost", inaa="nowhere", calc="AA"),
    record("scalcout", "unread", inpa="nowhere", calc="5"),
    record("scalcout", "late", calc="A", odly=0.05, out="number PP"),
    record("scalcout", "patient", calc="1", wait="Wait", out="gate1 CA", flnk="after"),
    record("scalcout", "selfish", calc="1", wait="Wait", out="selfish.A CA"),
    record("busy", "gate1"),
    record("busy", "gate2"),
    counter("after"),
    record(
        "transform",
        "slit",
        cmta="$l edge",
        cmtb="$r edge",
        cmtc="$mid",
        cmtd="$length",
        clca="$mid-$length/2",
        clcb="$Mid+$length/2",
        clcc="($l+$r)/2",
        clcd="$r-$l",
        outd="number PP",
    ),
    record("transform", "scale", inpa="number", clca="A+1", clcb="10/A", clcc="VAL+1"),
    record("transform", "wary", inpa="nowhere", clcb="A+1", ivla="Do Nothing", flnk="after"),
    record(
        "sseq",
        "copy",
        str1="Auto",
        lnk1="mode PP",
        dol2="mode",
        lnk2="text PP",
        dol3=2.5,
        lnk3="number PP",
        dola="text",
        lnka="bytes",
        prec=1,
        wait1="Wait",
    ),
    record(
        "sseq",
        "steps",
        do1=1,
        lnk1="gate1 CA",
        wait1="After2",
        do2=1,
        lnk2="gate2 CA",
        wait2="Wait",
        do3=33,
        lnk3="number PP",
        flnk="after",
    ),
    record("sseq", "slow", dly1=1000, do1=44, lnk1="number PP"),
    record("sseq", "ping", lnk1="ping.DO2 CA", wait1="Wait", lnk2="pong.PROC CA", wait2="Wait"),
    record("sseq", "pong", lnk1="ping.PROC CA", wait1="Wait"),
]


@pytest.fixture(scope="module")
def ca(module_lab):
    return module_lab.ca(module_lab.run(module_lab.write("synapps.db", "".join(DATABASE))))


def fields(ca, name, keys):
    return [ca.get(f"{name}.{key}") for key in keys.split()]


def test_scalcout_puts_out_what_its_target_holds(ca):
    events = ca.monitor("label.SVAL")
    assert ca.put("mode", "On") and ca.put("label.B", 4)
    assert ca.get("text") == "On 12" and values_of(events) == ["", "On 12"]
    assert fields(ca, "label", "AA PAA PB OSV INAV IAAV") == ["On", "", 4, "On 12", 3, 2]
    assert ca.put("parse.AA", "T=21.5") and ca.get("number") == 21.5
    assert ca.get("parse.SVAL") == "21.50000000"
    assert ca.put("third.A", 1) and ca.get("third.SVAL") == "0.33" and ca.get("number") == 21.5
    assert ca.put("choose.A", 10) and ca.get("mode") == 2
    assert ca.put("mode", 0) and ca.put("choose.A", 1) and ca.get("mode") == 0
    assert ca.put("bytes", list(b"a\n")) and ca.put("echo.PROC", 1)
    assert bytes(ca.get("bytes")) == rb"a\n!".ljust(40, b"\0")


def test_scalcout_shows_what_has_failed(ca):
    assert ca.put("parse.AA", "no reading")
    assert fields(ca, "parse", "VAL SVAL") == [-1, "***ERROR***"]
    assert ca.alarm("parse") == CALC_ALARM and ca.get("number") == -99
    assert ca.put("lost.PROC", 1) and fields(ca, "lost", "SVAL IAAV") == ["lost:fetch(AA) failed", 0]
    assert ca.put("unread.PROC", 1) and ca.get("unread") == 0
    assert ca.alarm("lost") == ca.alarm("unread") == LINK_ALARM


def test_an_expression_that_is_put_must_be_in_the_language_of_its_record(ca):
    assert ca.put("third.CALC", "'a'+'b'") and ca.get("third.SVAL") == "ab"
    assert not ca.put("third.CALC", "'a'+") and not ca.put("third.OCAL", "A>>>1")
    assert not ca.put("after.CALC", "'a'+'b'")
    assert not ca.put("slit.CLCE", "$top") and not ca.put("slit.CMTC", "the middle")
    assert ca.put("third.CALC", "A/3")


def test_scalcout_delays_and_waits(ca):
    delays = ca.monitor("late.DLYA")
    assert ca.put("late.A", 8) and ca.get("number") == 8 and values_of(delays) == [0, 1, 0]
    count, finished = ca.get("after"), ca.start_put("patient.PROC", 1)
    until(lambda: ca.get("gate1"))
    assert ca.get("after") == count
    ca.start_put("gate1", 0, notify=False)
    assert finished() and ca.get("after") == count + 1


def test_transform_calculates_the_letters_that_were_not_given(ca):
    edges = ca.monitor("slit.B")
    assert ca.put("slit.D", 4) and fields(ca, "slit", "A B C D") == [-2, 2, 0, 4]
    assert ca.put("slit.C", 10) and fields(ca, "slit", "A B C D") == [8, 12, 10, 4]
    assert ca.get("number") == 4 and values_of(edges) == [0, 2, 12]
    assert ca.put("scale.C", 0) and fields(ca, "scale", "A B C") == [4, 2.5, 0]  # new, although it is the same
    assert ca.put("scale.PROC", 1) and ca.get("scale.C") == 1
    assert not ca.put("scale.A", 1)
    assert ca.put("scale.COPT", "Always") and ca.put("scale.C", 7) and fields(ca, "scale", "A B C") == [5, 2, 8]
    assert ca.put("number", -1) and ca.put("scale.PROC", 1)
    assert ca.alarm("scale") == CALC_ALARM and fields(ca, "scale", "B C") == [2, 9]


def test_transform_with_an_invalid_input(ca):
    count = ca.get("after")
    assert not ca.put("wary.PROC", 1)
    assert ca.alarm("wary") == LINK_ALARM and ca.get("wary.B") == 0 and ca.get("after") == count
    assert ca.put("wary.IVLA", "Ignore error") and ca.put("wary.PROC", 1)
    assert ca.get("wary.B") == 1 and ca.get("after") == count + 1


def test_sseq_carries_strings_and_numbers(ca):
    assert ca.put("copy.PROC", 1) and ca.alarm("copy") == OK
    assert [ca.get(pv) for pv in ("mode", "text", "number")] == [2, "Auto", 2.5]
    assert bytes(ca.get("bytes")).rstrip(b"\0") == b"Auto"
    assert fields(ca, "copy", "WERR1 WERR2 LNK1V DOL1V") == [1, 0, 2, 3]
    assert ca.put("copy.DO3", 1.26) and fields(ca, "copy", "DO3 STR3") == [1.26, "1.3"]
    assert ca.put("copy.STR3", "7 mm") and ca.get("copy.DO3") == 7
    for selm, seln, expected in (("Specified", 3, ["", 7]), ("Specified", 0, ["", 0]), ("Mask", 3, ["Auto", 0])):
        assert all(map(ca.put, ("text", "number", "copy.SELM", "copy.SELN", "copy"), ("", 0, selm, seln, 1)))
        assert [ca.get("text"), ca.get("number")] == expected
    assert ca.put("copy.SELM", "Specified") and ca.put("copy.SELN", 11) and ca.put("copy", 1)
    assert ca.alarm("copy") == ("INVALID", "SOFT")


def start_steps(ca):
    assert ca.put("number", 0)
    finished = ca.start_put("steps.PROC", 1)
    until(lambda: fields(ca, "steps", "BUSY WTG1 WTG2") == [1, 1, 1])
    return finished


def open_gate(ca, digit):
    ca.start_put(f"gate{digit}", 0, notify=False)
    until(lambda: not ca.get(f"steps.WTG{digit}"))


def test_sseq_waits_where_it_is_told_to(ca):
    finished = start_steps(ca)
    open_gate(ca, 2)
    assert ca.get("steps.BUSY") == 1 and ca.get("number") == 0
    open_gate(ca, 1)
    assert finished() and ca.get("number") == 33 and ca.get("steps.BUSY") == 0


def test_abort_waits_for_completions_and_a_second_one_does_not(ca):
    count, finished = ca.get("after"), start_steps(ca)
    assert ca.put("steps.ABORT", 1)
    open_gate(ca, 1)
    assert fields(ca, "steps", "BUSY ABORT WTG2") == [1, 1, 1]
    assert ca.put("steps.ABORT", 1) and not finished()
    assert fields(ca, "steps", "BUSY ABORT WTG2") == [0, 0, 0]
    assert ca.get("number") == 0 and ca.get("after") == count + 1
    open_gate(ca, 2)
    assert not ca.put("steps.ABORT", 1)


def test_abort_ends_a_delay_and_the_puts_that_wait_their_turn(ca):
    assert ca.put("number", 0)
    first, second = ca.start_put("slow.PROC", 1), ca.start_put("slow.PROC", 1)
    until(lambda: ca.get("slow.BUSY"))
    assert ca.put("slow.ABORT", 1) and not first() and not second()
    assert ca.get("slow.BUSY") == 0 and ca.get("number") == 0
    assert ca.put("slow.DLY1", 0.01) and ca.put("slow.PROC", 1) and ca.get("number") == 44


@pytest.mark.parametrize("name", ["selfish", "ping"])
def test_a_put_that_would_wait_for_itself_fails(ca, name):
    assert not ca.put(f"{name}.PROC", 1)
    assert ca.alarm(name) == LINK_ALARM and ca.get(f"{name}.PACT") == 0


def test_in_yaml_with_another_ioc_and_a_reload(lab):
    far = lab.ca(lab.c_ioc(record("stringout", "far:text") + record("calcout", "far:slow", calc="A", odly=0.05)))
    text = """
        ioc: near
        prefix: "N:"
        records:
          name: {type: scalcout, calc: "'run '+$P('%d',A)", out: "far:text CA", wait: Wait}
          go: {type: sseq, do1: 6.5, lnk1: "far:slow.A CA", wait1: Wait, dol2: name.SVAL, lnk2: name.BB}
        """
    server = lab.run(text)
    ca = lab.ca(server)
    until(lambda: ca.get("N:name.OUTV") == ca.get("N:go.LNK1V") == 1)
    assert ca.put("N:name.A", 3) and far.get("far:text") == "run 3"
    assert ca.put("N:go.PROC", 1) and far.get("far:slow.OVAL") == 6.5 and ca.get("N:name.BB") == "run 3"
    assert ca.put("N:name.CALC", "BB+'!'") and ca.put("N:go.STR3", "old") and ca.put("N:go.DO3", 5)
    lab.write(server.path.name, text.replace("do1: 6.5", "do1: 9"))
    server.send(signal.SIGHUP)
    until(lambda: ca.get("N:go.STR1") == "9")
    assert ca.get("N:name.CALC") == "BB+'!'" and fields(ca, "N:go", "DO3 STR3") == [5, "5"]
