"""An IOC inside a program, seen from that program and by clients."""

import asyncio
import threading
import time
from contextlib import closing

import numpy as np
import pytest

from stationioc import AsyncIoc, Driver, Refused, Severity, StationError, ThreadedIoc, Transaction
from stationioc.embedding import updates
from stationioc.serve.loopback import PrivatePorts, free_port, loopback_settings
from support import CaClient

RECORDS = {
    "temp": {"type": "ai", "high": 30, "mdel": 1},
    "mode": {"type": "mbbo", "states": ["Off", "On"], "val": 0},
    "trace": {"type": "waveform", "nelm": np.int64(100)},
    "twice": {"type": "calc", "calc": "2*A", "inpa": "temp"},
}
IOC = {"ioc": "test", "prefix": "T:", "records": RECORDS, "access": [{"pvs": "mode"}]}


def private():
    return loopback_settings([], free_port()) | PrivatePorts.free().settings()


def client_of(ioc):
    return closing(CaClient(int(ioc.env["EPICS_CA_ADDR_LIST"].rpartition(":")[2])))


def test_a_program_sets_what_clients_cannot_and_sees_what_they_put():
    with ThreadedIoc(IOC, environment=private()) as ioc, client_of(ioc) as ca:
        ioc.put("temp", 35)
        assert (ca.get("T:temp"), ca.alarm("T:temp"), ca.put("T:temp", 1)) == (35, ("MINOR", "HIGH"), False)
        assert (ioc.get("T:twice"), ioc.read("temp").severity) == (70, Severity.MINOR)

        watch = ioc.watch("mode", "temp", "temp.HIGH")
        assert ca.put("T:mode", 1)
        for name, value in [("temp", 35.5), ("temp", 37), ("temp.HIGH", 32)]:
            ioc.put(name, value)
        with pytest.raises(Refused, match="mode: unknown state 'Of'"):
            ioc.put("mode", "Of")
        with pytest.raises(Refused, match="read-only"):
            ioc.put("ioc:reloads", 3)
        with pytest.raises(StationError, match="did you mean 'temp'"):
            ioc.get("tmp")
    seen = [(update.name, update.value) for update in watch]  # which ends with the IOC
    assert seen == [("mode", "Off"), ("temp", 35), ("temp.HIGH", 30), ("mode", "On"), ("temp", 37), ("temp.HIGH", 32)]
    with pytest.raises(StationError, match="stopped"):
        ioc.get("temp")


def test_two_run_in_one_event_loop_and_leave_nothing_behind():
    async def program():
        async with AsyncIoc(IOC, environment=private()) as one, AsyncIoc(IOC, environment=private()) as two:
            watch = one.watch("mode")
            with pytest.raises(StationError, match="async for"):
                next(watch)
            assert (await anext(watch)).value == "Off"
            with client_of(one) as ca:
                putting = asyncio.create_task(asyncio.to_thread(ca.put, "T:mode", 1))
                assert (await anext(watch)).value == "On" and await putting
            assert two.get("mode") == "Off"
        assert [update async for update in watch] == []
        assert asyncio.all_tasks() == {asyncio.current_task()}

    asyncio.run(program())


class Heater(Driver):
    def transactions(self, records):
        return [Transaction(records, lambda: np.full(len(records), time.monotonic()))]

    def write(self, record, value):
        if value > 100:
            raise Refused("too hot")
        return round(value)


def test_a_mapping_takes_a_class_and_macros_and_reloads(tmp_path):
    records = {"power": {"type": "ao"}, "t{1..$(COUNT)}": {"type": "ai", "scan": "fast"}}
    source = {"ioc": "test", "devices": {"h": {"driver": Heater, "records": records}}}
    with ThreadedIoc(source, macros={"COUNT": 20}, state=tmp_path, environment=private()) as ioc:
        ioc.reload()
        ioc.put("h:power", 4.4)
        with pytest.raises(Refused, match="too hot"):
            ioc.put("h:power", 101)
        with ioc.watch("h:t20") as watch:  # of a batch
            values = [watch.next(20).value for _ in range(3)]
        assert values[0] < values[1] < values[2]
    with ThreadedIoc(source, macros={"COUNT": 1}, state=tmp_path, environment=private()) as ioc:
        assert ioc.get("h:power") == 4


def test_faults_in_a_mapping_are_named_by_key_and_no_thread_is_left():
    before = set(threading.enumerate())
    with pytest.raises(StationError, match=r"^records\.a\.hihg: unknown key"):
        ThreadedIoc({"ioc": "test", "records": {"a": {"type": "ai", "hihg": 1}}})
    with pytest.raises(StationError, match=r"^records\.a: expected text"):
        ThreadedIoc({"ioc": "test", "records": {"a": object()}})
    assert not [thread for thread in set(threading.enumerate()) - before if thread.name == "ioc"]


def test_a_watch_says_so_when_it_falls_behind_or_loses_its_record(tmp_path, monkeypatch):
    monkeypatch.setattr(updates, "CAPACITY", 5000)
    (file := tmp_path / "ioc.yaml").write_text("ioc: test\nrecords: {a: {type: ao}, b: {type: ao}}")
    with ThreadedIoc(file, environment=private()) as ioc:
        slow, lost, seen = ioc.watch("a"), ioc.watch("b"), []
        for value in range(1, 20):
            ioc.put("a", value)
        with pytest.raises(StationError, match="waiting to be read"):
            seen.extend(update.value for update in slow)
        assert seen == list(range(10))
        file.write_text("ioc: test\nrecords: {a: {type: ao}}")
        ioc.reload()
        with pytest.raises(StationError, match="removed b"):
            list(lost)


def test_a_test_leaves_the_files_own_state_folder_alone(start_ioc, tmp_path):
    ioc = start_ioc("ioc: test\nstate: station\nrecords: {a: {type: ao}}")
    ioc.put("a", 1)
    ioc.close()
    assert not (tmp_path / "station").exists()
