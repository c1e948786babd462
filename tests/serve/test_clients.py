"""The clients that people use, against the example of soft records."""

import pytest

from support import ROOT, shared, time_of, until


@pytest.fixture
def soft(lab):
    return lab.run(ROOT / "iocs/soft.yaml")


def test_the_c_clients(lab):
    lab.run(shared("examples/soft.yaml"))
    assert lab.tool("caget", "-a", "EX:temp").split()[-2:] == ["UDF", "INVALID"]
    with lab.watching("camonitor", "-t", "n", "EX:margin") as lines:
        until(lambda: lines)
        assert lab.tool("caput", "-t", "EX:temp", 35) == "35"
        lab.tool("pvput", "EX:limit", 70)
        until(lambda: len(lines) == 3)
    assert [line.split()[1:] for line in lines] == [["20", "LINK", "INVALID"], ["-15"], ["15"]]
    assert lab.tool("pvget", "EX:temp").split()[3:] == ["35", "MINOR", "DEVICE", "HIGH"]
    assert "degC" in lab.tool("caget", "-d", "CTRL_DOUBLE", "EX:temp")
    lab.tool("pvput", "EX:mode", "Standby")
    assert lab.tool("caget", "-t", "EX:mode") == "Standby"
    lab.tool("caput", "-c", "EX:mode", "On")
    assert lab.tool("pvget", "EX:mode").endswith("(2) On")
    lab.tool("caput", "EX:note", "two words")
    assert lab.tool("pvget", "EX:note").endswith('"two words"')
    lab.tool("caput", "-a", "EX:trace", 3, 1, 2, 3.5)
    assert lab.tool("pvget", "EX:trace").endswith("[1,2,3.5]")
    assert "failed" in lab.tool("caput", "-c", "EX:limit", "high", check=False)


def test_both_protocols_agree(lab, soft):
    ca, pva = lab.ca(), lab.pva()
    for put, number in ((ca.put, 41.0), (pva.put, 31.0), (ca.put, 31.05), (pva.put, 31.05)):
        put("EX:temp", number)
        one, other = ca.read("EX:temp"), pva.get("EX:temp")
        assert one.data[0] == other.value == number
        assert one.metadata.severity == other["alarm.severity"] == (2 if number > 40 else 1)
        assert time_of(one) == other["timeStamp.secondsPastEpoch"] * 10**9 + other["timeStamp.nanoseconds"]


def test_pva_metadata_comes_first_and_stays(lab, soft):
    updates = lab.pva_monitor("EX:temp")
    lab.ca().put("EX:temp", 1)
    until(lambda: len(updates) == 2)
    for update in updates:
        assert update.getID() == "epics:nt/NTScalar:1.0"
        assert (update["display.units"], update["display.precision"]) == ("degC", 1)
        assert update["display.description"] == "Room temperature"
        assert update["display.form.choices"][update["display.form.index"]] == "Default"
        assert (update["valueAlarm.highWarningLimit"], update["valueAlarm.highAlarmLimit"]) == (30, 40)
    assert lab.pva().get("EX:mode")["value.choices"] == ["Off", "Standby", "On"]
    assert lab.pva().get("EX:limit")["control.limitHigh"] == 50


def test_a_pva_client_cannot_write_the_alarm(lab, soft):
    pva = lab.pva()
    with pytest.raises(Exception, match="only value"):
        pva.put("EX:temp", {"alarm.severity": 0})
    pva.put("EX:temp", {"value": 45, "alarm.severity": 0, "timeStamp.secondsPastEpoch": 1})
    update = pva.get("EX:temp")
    assert (update["alarm.severity"], update["alarm.message"]) == (2, "HIHI")
    assert update["timeStamp.secondsPastEpoch"] > 1_700_000_000


def test_arrays_that_shrink_or_are_empty(lab, soft):
    ca, pva = lab.ca(), lab.pva()
    variable, fixed, over_pva = ca.monitor("EX:trace"), ca.monitor("EX:trace", count=4), lab.pva_monitor("EX:trace")
    for length in (3, 1, 1024, 0):
        pva.put("EX:trace", [7.0] * length)
        ca.settle("EX:trace")
    with pytest.raises(Exception, match="holds 1024 elements"):
        pva.put("EX:trace", [7.0] * 1025)
    assert [event.data_count for event in variable] == [0, 3, 1, 1024, 0]
    assert [event.data.tolist() for event in fixed[1:3]] == [[7, 7, 7, 0], [7, 0, 0, 0]]
    until(lambda: len(over_pva) == 5)
    assert [0 if update.value is None else len(update.value) for update in over_pva] == [0, 3, 1, 1024, 0]


def test_strings_of_every_length(lab):
    lab.run("ioc: x\nrecords: {long: {type: lso}, short: {type: stringout}}")
    ca, pva = lab.ca(), lab.pva()
    events = ca.monitor("long.VAL$")
    texts = ["x" * 300, "y" * 40, "z" * 39, "Ω", ""]
    for text in texts:
        assert ca.put("long.VAL$", text)
        assert ca.get("long.$") == pva.get("long").value == text
        assert ca.get("long") == text[:39]
    assert [event.data.tobytes().decode() for event in events[1:]] == [text + "\0" for text in texts]
    pva.put("short", "z" * 39)
    with pytest.raises(Exception, match="holds 39 bytes"):
        pva.put("short", "y" * 40)
    assert ca.get("short") == "z" * 39


def test_pyepics_aioca_caproto_and_p4p(lab, soft):
    assert lab.script("""
        import json, epics
        temp = epics.PV("EX:temp", form="ctrl")
        temp.put(35, wait=True)
        epics.caput("EX:mode", "On", wait=True)
        epics.caput("EX:trace", [1, 2], wait=True)
        print(json.dumps([temp.get(use_monitor=False), temp.units, temp.upper_alarm_limit, epics.caget("EX:temp.DESC"),
                          epics.caget("EX:mode", as_string=True), epics.caget("EX:trace").tolist()]))
    """) == [35, "degC", 40, "Room temperature", "On", [1, 2]]
    assert lab.script("""
        import asyncio, json, aioca
        async def main():
            queue = asyncio.Queue()
            aioca.camonitor("EX:margin", queue.put_nowait, all_updates=True)
            first = await queue.get()
            await aioca.caput("EX:limit", 40, wait=True)
            refused = await aioca.caput("EX:mode", "Maybe", wait=True, throw=False)
            return [first, await queue.get(), bool(refused.ok), await aioca.caget("EX:temp.DESC$")]
        print(json.dumps(asyncio.run(main())))
    """) == [-15, 5, False, "Room temperature"]
    assert lab.script("""
        import json
        from caproto.threading.client import Context
        note, temp = Context().get_pvs("EX:note", "EX:temp", timeout=20)
        note.write("hello", wait=True)
        print(json.dumps([note.read().data[0].decode(), temp.read(data_type="time").metadata.severity]))
    """) == ["hello", 1]
    assert lab.pva().get("EX:note").value == "hello"


def test_a_search_over_tcp(lab, soft):
    lab.env |= {"EPICS_CA_ADDR_LIST": "", "EPICS_CA_NAME_SERVERS": f"127.0.0.1:{soft.ports.ca}"}
    lab.env |= {"EPICS_PVA_ADDR_LIST": "", "EPICS_PVA_NAME_SERVERS": f"127.0.0.1:{soft.ports.pva}"}
    assert lab.tool("caget", "-t", "EX:limit").endswith("20")
    assert lab.pva().get("EX:limit").value == 20
