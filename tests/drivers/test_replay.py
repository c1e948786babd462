import re
import time
from itertools import pairwise

import numpy as np

from stationioc.times import SECOND, parse_time
from support import OK, alarm_of, shared, stationioc, time_of, until, value_of, values_of

NOON = parse_time("2023-03-14T12:00")
RATE = "rate: {type: ai, mdel: -1, io: {column: rate}}"


def counting(rows, step=1):
    return "time,rate\n" + "".join(f"{NOON // SECOND + row * step},{row + 1}\n" for row in range(rows))


def describe(lab, table, records=(RATE,), name="t", **options):
    file = lab.write(f"{name}.csv", table) if isinstance(table, str) else table
    lines = [f"{key}: {value}" for key, value in {"driver": "replay", "file": file, **options}.items()]
    lines += ["records:", *(f"  {record}" for record in records)]
    return f"  {name}:\n" + "".join(f"    {line}\n" for line in lines)


def station(lab, *devices):
    return lab.write("station.yaml", "ioc: test\ndevices:\n" + "".join(devices))


def play(client, device, *keys):
    """What each record posts from the put to `start` until `done`."""
    events = [client.monitor(f"{device}:{key}") for key in keys]
    done = client.monitor(f"{device}:done")
    assert client.put(f"{device}:start", 1)
    until(lambda: values_of(done)[-2:] == [0, 1])
    return [posted[1:] for posted in events]


def test_the_example_plays_a_year_with_its_own_times(lab):
    rows = [line.split(",") for line in shared("data/oulu_2024_hourly.csv").read_text().splitlines()[1:]]
    example = shared("examples/replay.yaml").read_text().replace("rows_per_second: 1000", "rows_per_second: 5000")
    lab.run(example, "-m", f"FILE={shared('data/oulu_2024_hourly.csv')}")
    client = lab.ca()
    assert (client.get("NM:oulu:done"), client.get("NM:oulu:row")) == (0, 0)
    for events, column in zip(play(client, "NM:oulu", "rate", "pressure"), (2, 4), strict=True):
        assert [(time_of(event), value_of(event)) for event in events] == [
            (parse_time(row[0]), float(row[column])) for row in rows
        ]
    assert client.get("NM:oulu:row") == len(rows)


def test_the_other_real_files_play_as_they_are(lab):
    def device(name, file, column):
        record = f"x: {{type: ai, mdel: -1, io: {{column: {column}}}}}"
        return describe(lab, shared(f"data/{file}"), [record], name, rows_per_second=5000, autostart=False)

    nmdb = "nmdb_2024-05-10_1min.txt"
    lab.run(station(lab, device("gle", "gle65_aragats_c065erv3.dat", "PRESS."), device("nmdb", nmdb, "ROME")))
    client = lab.ca()
    [pressures] = play(client, "gle", "x")
    assert len(pressures) == 369
    assert [time_of(pressures[row]) for row in (0, -1)] == [parse_time("2003-10-27T01:00"), parse_time("2003-10-30")]
    [rates] = play(client, "nmdb", "x")
    cells = [line.split(";")[4].strip() for line in shared(f"data/{nmdb}").read_text().splitlines()[1:]]
    assert [value_of(event) for event in rates if alarm_of(event) == OK] == [float(c) for c in cells if c != "null"]


def test_each_record_type_and_its_missing_cell(lab):
    table = f"time;x;n;big;state;code;note\n2023-03-14;1,5;7;{2**62 + 1};Open;20;snow\n2023-03-15;;null;;;;\n"
    records = {
        "x": "type: ai",
        "n": "type: longin",
        "state": "type: bi, states: [Shut, Open]",
        "code": "type: mbbi, states: [{label: A, code: 10}, {label: B, code: 20}]",
        "note": "type: stringin",
        "big": "type: int64in",
    }
    lines = [f"{key}: {{{fields}, io: {{column: {key}}}}}" for key, fields in records.items()]
    lab.run(station(lab, describe(lab, table, lines, rows_per_second=5, autostart=False)))
    big = lab.pva_monitor("t:big")
    played = play(lab.ca(), "t", *records)
    assert [value_of(first) for first, _ in played[:5]] == [1.5, 7, 1, 1, "snow"]
    until(lambda: 2**62 + 1 in [update["value"] for update in big])
    for first, second in played:
        assert alarm_of(first) == OK
        assert (alarm_of(second)[0], time_of(second)) == ("INVALID", parse_time("2023-03-15"))


def test_start_pauses_resumes_and_plays_again(lab):
    lab.run(station(lab, describe(lab, counting(50), rows_per_second=100, autostart=False)))
    client = lab.ca()
    rates, beats = client.monitor("t:rate"), client.monitor("ioc:HEARTBEAT")
    assert client.put("t:start", 1)
    until(lambda: len(rates) > 1)
    assert client.put("t:start", 0)
    beat = len(beats)
    until(lambda: len(beats) >= beat + 2)  # longer than the whole table takes
    assert client.get("t:done") == 0
    assert 0 < client.get("t:row") == client.get("t:rate") < 50
    for _ in range(2):
        assert client.put("t:start", 1)
        until(lambda: client.get("t:done") == 1)
    until(lambda: len(rates) == 101)
    assert values_of(rates)[1:] == [*range(1, 51)] * 2


def test_as_if_live_in_a_loop_at_a_multiple_of_the_recorded_pace(lab):
    before = time.time_ns()
    lab.run(station(lab, describe(lab, counting(3, step=60), speed=600, timestamps="now", loop=True)))
    client = lab.ca()
    events = client.monitor("t:rate")
    until(lambda: len(events) > 8)
    values, times = values_of(events[1:9]), [time_of(event) for event in events[1:9]]
    assert all(after == value % 3 + 1 for value, after in pairwise(values))
    assert before < times[0] and times[-1] < time.time_ns() and (np.diff(times) > 0).all()
    assert times[-1] - before >= 0.7 * SECOND  # seven steps of a minute, at 600 times the pace
    assert client.get("t:done") == 0


def test_a_table_that_runs_newest_first_plays_from_the_bottom(lab):
    lab.run(station(lab, describe(lab, counting(3, step=-1), speed=100, autostart=False)))
    assert values_of(play(lab.ca(), "t", "rate")[0]) == [3, 2, 1]


def test_it_plays_at_once_at_the_recorded_pace_and_a_long_wait_does_not_hold_up_a_stop(lab):
    table = "time,rate\n2023-03-14T12:00:00,1\n2023-03-14T12:00:00.01,2\n2023-03-15,3\n"
    server = lab.run(station(lab, describe(lab, table)))
    client = lab.ca()
    until(lambda: client.get("t:row") == 2)
    assert (client.get("t:rate"), client.get("t:done")) == (2, 0)
    assert server.stop() == 0


def test_check_reports_every_fault_at_its_line(lab):
    records = [
        "a: {type: ai, io: {column: rat}}",
        "b: {type: ao, io: {column: rate}}",
        "c: {type: longin, io: {column: rate}}",
    ]
    file = station(
        lab,
        describe(lab, f"time,rate\n2023-03-14,{2**31}\n", records),
        describe(lab, "time,rate\n01/02/2023,1\n", name="u"),
        describe(lab, counting(1), name="v", speed=2, rows_per_second=2),
    )
    done = stationioc("check", file)
    assert done.returncode == 1
    for pattern in (
        r"station.yaml:7\b.*unknown column 'rat'.*valid: time, rate",
        r"station.yaml:8\b.*not into ao",
        r"station.yaml:9\b.*t.csv:2: '2147483648'",
        r"station.yaml:12\b.*u.csv:2: '01/02/2023'.*`date_order`",
        "rows_per_second or speed",
    ):
        assert re.search(pattern, done.stdout + done.stderr)


def test_series_given_as_rows_play_in_order_of_time(lab):
    rows = [("a", 0, 10), ("a", 2, 11), ("b", 1, 50), ("b", 2, 51), ("b", 2, 52), ("unused", 3, 0)]
    table = "series,time,value\n" + "".join(f"{name},{NOON // SECOND + at},{value}\n" for name, at, value in rows)
    records = [f"{name}: {{type: ai, io: {{column: {name}}}}}" for name in "ab"]
    lab.run(station(lab, describe(lab, table, records, rows_per_second=1000, autostart=False)))
    for name, events in zip("ab", play(lab.ca(), "t", "a", "b"), strict=True):
        assert [(name, (time_of(event) - NOON) // SECOND, value_of(event)) for event in events] == [
            row for row in rows if row[0] == name
        ]
