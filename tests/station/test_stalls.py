import signal
import time

import pytest

from support import PATIENCE, until

DRIVER = """
    import ctypes, threading
    from stationioc import Driver
    from stationioc.records.table import Table

    class Hang(Driver):
        def write(self, record, value):
            if value == "with the lock":
                ctypes.PyDLL(None).sleep(1000)
            else:
                Table.write = lambda *_: threading.Event().wait()
"""
IOC = "{ioc: x, stall_timeout: 2s, devices: {d: {driver: hang, records: {how: {type: stringout}}}}}"


@pytest.fixture
def ioc(lab):
    lab.write("hang.py", DRIVER)
    lab.install(hang="hang:Hang")
    return lab.run(IOC)


@pytest.mark.parametrize("how", ["in the loop", "with the lock"])
def test_a_loop_that_stands_still_ends_the_process_with_its_stacks(lab, ioc, how):
    lab.ca().start_put("d:how", how)
    assert ioc.process.wait(PATIENCE) == -signal.SIGABRT
    until(lambda: ioc.said("the event loop has stood still for 2 s") and ioc.said('hang.py", line'))
    assert ioc.said("run_forever")


def test_a_suspended_process_goes_on(lab, ioc):
    ca = lab.ca()
    ioc.send(signal.SIGSTOP)
    time.sleep(3.5)  # the length is the point
    ioc.send(signal.SIGCONT)
    beats = ca.get("ioc:HEARTBEAT")
    until(lambda: ca.get("ioc:HEARTBEAT") > beats)
    assert ioc.stop() == 0
