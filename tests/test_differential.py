"""The same records and the same puts, against the C IOC of EPICS base and ours. See also differences.md."""

import json
import math
import random
from contextlib import suppress
from functools import partial
from itertools import groupby
from queue import SimpleQueue

import numpy as np
import pytest
from p4p.util import ThreadedWorkQueue

from stationioc.epics import ELEMENTS, Severity
from stationioc.expression import compile_expression
from stationioc.layout.record_types import RECORD_TYPES, STATE_PREFIXES
from support import PATIENCE, until

SEVERITIES = list(Severity.__members__)
MASKS = (1, 2, 4, 8, 7)
DBR_TYPES = [*range(35), 38]
METADATA = [
    *(
        [
            "display.units",
            "display.precision",
            "display.limitLow",
            "display.limitHigh",
            "display.form.index",
            "value.choices",
        ]
    ),
    *(["control.limitLow", "control.limitHigh", "valueAlarm.lowAlarmLimit", "valueAlarm.lowWarningLimit"]),
    *(["valueAlarm.highWarningLimit", "valueAlarm.highAlarmLimit"]),
]
LIKE_VALUE = ("HOPR LOPR HIHI HIGH LOW LOLO DRVH DRVL HYST MDEL ADEL MLST ALST LALM").split()
ARRAYS = ("waveform", "aao")
PER_TYPE = 5
TEXTS = ["", "a", "b", "b", "12", "-3.75", "x" * 39]


def random_record(chance, kind):
    """Fields that mean the same in both, and a function that gives a put: its field, value and DBR type."""
    pick = chance.choice
    fields = {"DESC": pick(["", "Some text"])}
    if kind in ("bi", "bo", "mbbi", "mbbo"):
        binary = len(kind) == 2
        count = 2 if binary else chance.randint(2, 16)
        labels = ["ZNAM", "ONAM"] if binary else [f"{prefix.upper()}ST" for prefix in STATE_PREFIXES[:count]]
        levels = ["ZSV", "OSV"] if binary else [f"{prefix.upper()}SV" for prefix in STATE_PREFIXES[:count]]
        fields |= {label: f"state {number}" for number, label in enumerate(labels)}
        fields |= {level: pick(["NO_ALARM", *SEVERITIES]) for level in (*levels, "COSV")}
        state = lambda: chance.randrange(count)  # noqa: E731
        puts = [
            *[lambda: ("VAL", state(), pick([1, 3, 5, 6]))] * 4,
            lambda: ("VAL", pick([f"state {state()}", str(state()), "no such state"]), 0),
            lambda: (pick([*levels, "COSV"]), pick(SEVERITIES), 0),
            lambda: (pick(labels), f"state {chance.randrange(20)}", 0),
        ]
    elif kind in ("stringin", "stringout", "lsi", "lso"):
        fields |= {key: pick(["On Change", "On Change", "Always"]) for key in ("MPST", "APST")}
        fields |= {"SIZV": 100} if kind.startswith("ls") else {}
        puts = [*[lambda: ("VAL", pick(TEXTS), 0)] * 4, lambda: ("VAL", chance.randint(-9, 9), 5)]
    elif kind in ARRAYS:
        fields |= {"FTVL": pick([name for name in ELEMENTS if name != "STRING"]), "NELM": 5, "EGU": "V", "PREC": 2}
        fields |= {"HOPR": 9, "LOPR": 1, "MPST": pick(["On Change", "Always"]), "APST": pick(["On Change", "Always"])}
        puts = [lambda: ("VAL", [pick([1, 1, 100])] * chance.randint(1, 3), pick([1, 2, 4, 5, 6]))]
    else:
        real = kind in ("ai", "ao", "calc")
        number = lambda: chance.randint(-24, 24) / 2 if real else chance.randint(-12, 12)  # noqa: E731
        limits = ["HIHI", "HIGH", "LOW", "LOLO"]
        levels = ["HHSV", "HSV", "LSV", "LLSV"]
        fields |= dict(zip(limits, sorted((number() for _ in limits), reverse=True), strict=True))
        severities = SEVERITIES[1:] if kind.startswith("int64") else SEVERITIES
        fields |= {level: pick(severities) for level in levels} | {"HOPR": abs(number()), "LOPR": -abs(number())}
        fields |= {"HYST": pick([0, 1, 3]), "MDEL": pick([0, 0, 2, -1]), "ADEL": pick([0, 4, -1]), "EGU": "mm"}
        fields |= {"PREC": pick([0, 1, 3, 9])} if real else {}
        fields |= {"DRVL": -8, "DRVH": 9} if RECORD_TYPES[kind].output and chance.random() < 0.5 else {}
        fields |= {"CALC": "A", "A": 0} if kind == "calc" else {}
        target = "A" if kind == "calc" else "VAL"
        odd = [math.nan, math.inf, -math.inf, 1e20, 123456789.125, 1e-40, 0.125] if real else [2e9, -7.9, 70000]
        puts = [
            *[lambda: (target, number(), 6)] * 8,
            lambda: (target, chance.randint(0, 12), pick([1, 2, 3, 4, 5])),
            lambda: (target, pick([str(number()), "", " 7", "0x10", "words"]), 0),
            lambda: (target, pick(odd), 6),
            lambda: (pick([*limits, "HYST", "MDEL", "ADEL", "HOPR"]), abs(number()), 6),
            *[lambda: (pick(levels), pick(severities), 0)] * (severities is SEVERITIES),
            lambda: ("EGU", pick(["mm", "cm", "fifteen letters"]), 0),
        ]
    puts.append(lambda: pick([("PROC", 1, 4), ("PROC", 1, 4), ("DESC", "Other text", 0)]))
    first = {"mbbo": [("VAL", 0, 3)], "lsi": [("VAL", "", 0)]}.get(kind, [])  # these differ until they have a value
    return fields, first + [pick(puts)() for _ in range(25)]


def random_expression(chance, depth=0):
    pick, part = chance.choice, lambda: random_expression(chance, depth + 1)
    if depth > 2 or chance.random() < 0.2:
        return pick(["A", "B", "C", "d", "2", "0", "1.5", ".25", "1e2", "0x1F", "PI", "D2R", "NaN", "Inf"])
    operators = [*("+ - * / % ^ ** < <= > >= = == != # && || & | << >> >>>").split(), " AND ", " OR ", " XOR "]
    functions = ("ABS SQRT SQR EXP LN LOG LOGE SIN COS TAN ASIN ACOS ATAN SINH COSH TANH CEIL FLOOR NINT ISINF").split()
    return pick(
        [
            *[lambda: part() + pick(operators) + part()] * 4,
            lambda: f"({part()})",
            lambda: pick(["-", "!", "~", "NOT "]) + part(),
            lambda: f"{pick(functions)}({part()})",
            lambda: f"{pick(['MAX', 'MIN', 'ATAN2', 'FMOD', 'FINITE', 'ISNAN'])}({part()},{part()})",
            lambda: f"({part()}?{part()}:{part()})",
        ]
    )()


CHANCE = random.Random(2024)
RECORDS = {f"{kind}{n}": (kind, *random_record(CHANCE, kind)) for kind in RECORD_TYPES for n in range(PER_TYPE)}
EXPRESSIONS = [text for _ in range(400) if len(text := random_expression(CHANCE)) < 80]
EXPRESSIONS += ["B:=A*2;B+1", "A>1?B<0?1:2:3", "-A^2", "2^3^2", "A-B-C", "1|2&3<<1"]
DEFINITIONS = {name: (kind, fields) for name, (kind, fields, _) in RECORDS.items()}
DEFINITIONS |= {
    f"e{n}": ("calc", {"CALC": text, "A": 3, "B": -2.5, "C": 0, "D": 7}) for n, text in enumerate(EXPRESSIONS)
}
DEFINITIONS |= {f"fresh_{kind}": (kind, RECORDS[f"{kind}0"][1]) for kind in RECORD_TYPES} | {"sync": ("ao", {})}


@pytest.fixture(scope="module")
def lab(module_lab):
    module_lab.c_ioc(
        "\n".join(
            f'record({kind}, "c:{name}") {{'
            + "".join(f'field({key}, "{value}")' for key, value in fields.items())
            + "}"
            for name, (kind, fields) in DEFINITIONS.items()
        )
    )
    records = {name: {"type": kind, "pini": False, **fields} for name, (kind, fields) in DEFINITIONS.items()}
    module_lab.run(json.dumps({"ioc": "ours", "prefix": "s:", "log": {"puts": False}, "records": records}))
    return module_lab


@pytest.fixture(scope="module")
def pva(lab):
    """With one thread, so that updates are seen in the order they came."""
    queue = ThreadedWorkQueue(workers=1, maxsize=0, daemon=True)
    with queue:  # which gives None, not the queue
        yield lab.pva(), queue


def decoded(response):
    """All that a response says, but for the time itself."""
    if not response.status.success:
        return "failed"
    if response.data_type == 28:  # caproto expects a time in it, which base does not send
        return bytes(response)[16:20], bytes(response)[20:].partition(b"\0")[0]
    data = [item if isinstance(item, bytes) else repr(item.item()) for item in response.data]
    if response.data_type % 7 == 0 and not data:
        data = [b""]
    if response.data_type == 38:
        return bytes(response.buffers[0])[:40].partition(b"\0")[0]
    metadata = response.metadata.to_dict() if response.metadata else {}
    if response.metadata and "stamp" in dir(response.metadata):
        metadata["timestamp"] = response.metadata.stamp.secondsSinceEpoch > 0
    return data, " ".join(f"{key}={getattr(value, 'name', value)}" for key, value in metadata.items())


def flattened(value):
    found = {path: value[path] for path in ("alarm.severity", "alarm.status", "alarm.message")}
    found["value"] = value["value.index"] if "value.index" in value else value["value"]
    return repr(found)


def observe(lab, pva, server, prefix, name):
    ca, pv, puts = lab.ca(server), prefix + name, RECORDS[name][2]
    streams = {f"mask {mask}": ca.monitor(pv, mask, "control" if mask == 8 else "time") for mask in MASKS}
    streams |= {field: ca.monitor(f"{pv}.{field}", 1, 0) for field in ("SEVR", "STAT", "DESC")}
    sync, updates, outcomes = ca.monitor(f"{prefix}sync"), [], []
    pva_sync, request = SimpleQueue(), "field()record[queueSize=100]"
    monitor = partial(pva[0].monitor, request=request, queue=pva[1])
    with monitor(pv, updates.append), monitor(f"{prefix}sync", pva_sync.put):
        pva_sync.get(timeout=PATIENCE)
        until(lambda: updates, step=0.001)
        for field, value, dbr_type in puts:
            ca.start_put(f"{pv}.{field}", value, dbr_type, notify=False)
            outcomes.append((field, repr(value), decoded(ca.read(pv)), f"{len(ca.errors)} refused"))
            # The C IOC reads an array or a field as it sends its event, so that must be before the next put.
            for _ in range(2):  # it has several event queues, which it empties in turn
                count = len(sync)
                ca.start_put(f"{prefix}sync", sync[-1].data[0] + 1, notify=False)
                ca.wait_for(lambda count=count: len(sync) > count)
                assert pva_sync.get(timeout=PATIENCE).value == sync[-1].data[0]
        pva[1].sync()  # what is still queued would be dropped as the monitor closes
        with suppress(AssertionError):  # QSRV's news of labels can come later still
            labels = pva[0].get(pv).get("value.choices")
            until(lambda: updates[-1].get("value.choices") == labels, timeout=2)
    paths = [path for path in METADATA if not (name.startswith(ARRAYS) and "Alarm" in path)]
    described = updates[-1]
    seen = {key: [decoded(event) for event in events] for key, events in streams.items()}
    seen["pva"] = [state for state, _ in groupby(map(flattened, updates))]
    seen["pva metadata"] = [(path, repr(described.get(path))) for path in paths]
    seen |= {f"DBR type {dbr_type}": decoded(ca.read(pv, dbr_type)) for dbr_type in DBR_TYPES}
    channel = ca.channel(pv)
    ca.close()
    return seen | {"puts": outcomes, "native": (channel.native_data_type, channel.native_data_count)}


@pytest.mark.parametrize("name", RECORDS)
def test_streams_and_types(lab, pva, name):
    theirs, ours = (
        observe(lab, pva, server, prefix, name) for server, prefix in zip(lab.servers, ("c:", "s:"), strict=True)
    )
    for key in ("puts", *theirs):
        assert ours[key] == theirs[key], first_difference(key, ours[key], theirs[key])


def first_difference(key, ours, theirs):
    at = next((n for n, pair in enumerate(zip(ours, theirs, strict=False)) if pair[0] != pair[1]), -1)
    return f"{key}[{at}] of {len(ours)} and {len(theirs)}: ours {ours[at]}, theirs {theirs[at]}"


def test_calc_expressions(lab):
    results = []
    for server, prefix in zip(lab.servers, ("c:", "s:"), strict=True):
        ca = lab.ca(server)
        results.append([ca.put(f"{prefix}e{n}.PROC", 1) and ca.get(f"{prefix}e{n}") for n in range(len(EXPRESSIONS))])
    differing = [
        row for row in zip(EXPRESSIONS, *results, strict=True) if not np.isclose(*row[1:], 1e-12, 0, equal_nan=True)
    ]
    assert not differing


def test_a_linked_record_calculates_the_same():
    variables = {"A": 3.0, "B": -2.5, "C": 0.0, "D": 7.0, "VAL": 0.0}
    for text in EXPRESSIONS:
        one = compile_expression(text, for_one=True).evaluate(dict(variables))
        many = compile_expression(text).evaluate({name: np.array([value]) for name, value in variables.items()})
        assert type(one) is float and np.allclose(one, many, 1e-12, 0, equal_nan=True), text


@pytest.mark.parametrize("kind", RECORD_TYPES)
def test_fields(lab, kind):
    names = {key.upper() for key in RECORD_TYPES[kind].model_fields}
    names |= {"NAME$", "DESC$", "RTYP", "SEVR", "STAT", "UDF", "PROC", "NORD", "LEN", "MLST", "ALST", "LALM", "VAL$"}
    theirs, ours = (lab.ca(server) for server in lab.servers)
    compared, differing = 0, []
    for field in sorted(names):
        if not ours.has(f"s:fresh_{kind}.{field}"):
            continue
        sides = []
        for ca, pv in ((theirs, f"c:fresh_{kind}.{field}"), (ours, f"s:fresh_{kind}.{field}")):
            channel = ca.channel(pv)
            value = ca.get(pv).removeprefix(pv[:2]) if field.endswith("$") else decoded(ca.read(pv, 0))[0]
            like_value = field in LIKE_VALUE and kind not in ARRAYS
            control = like_value or (channel.native_data_type == 3 and field != "SCAN")
            writable = field in ("RTYP", "UDF") or field.startswith("INP") or ca.writable(pv)
            metadata = control and decoded(ca.read(pv, "control"))[1]
            sides.append((channel.native_data_type, channel.native_data_count, writable, value, metadata))
        compared += 1
        if sides[0] != sides[1]:
            differing.append((field, [pair for pair in zip(*sides, strict=True) if pair[0] != pair[1]]))
    assert compared > 10
    assert not differing, "\n".join(map(str, differing))
