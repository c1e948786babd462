"""caproto's example IOCs, each under caproto's own server and under ours, asked the same by one client.

Run as a program it compares all of them, or those named, and prints the count. Some examples are clients too, and open
sockets on every interface, so the program puts itself in a network namespace. Three need ophyd and simple-pid.
"""

import json
import os
import pty
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import caproto as ca
import psutil
from caproto.server.records import records

from stationioc.epics import MAX_STRING
from stationioc.serve.loopback import PrivatePorts, free_port, loopback_environment
from support import STATIONIOC, CaClient, alarm_of, spawn, time_of, until

PREFIX = "ex:"
TYPES = {ca.ChannelType.INT: "LONG", ca.ChannelType.FLOAT: "DOUBLE"}  # one number is served in the wider type
LIMITS = [f"{side}_{kind}_limit" for side in ("lower", "upper") for kind in ("disp", "alarm", "warning", "ctrl")]

# In place of the package for input devices: the events are the lines of a file.
EVDEV = """
import asyncio, contextlib, json, pathlib, types
def categorize(event): return event
class InputDevice:
    def __init__(self, path): self.path = pathlib.Path(path)
    def grab_context(self): return contextlib.nullcontext()
    async def async_read_loop(self):
        while not self.path.exists(): await asyncio.sleep(0.05)
        for event in json.loads(self.path.read_text()): yield types.SimpleNamespace(**event)
        await asyncio.Event().wait()
"""


class Side:
    """One of the two servers. Names are without the prefix."""

    def __init__(self, folder, process, ports, keyboard):
        self.folder, self.process, self.keyboard = folder, process, keyboard
        until(lambda: re.search("PVs available|ready", self.output) or process.poll() is not None, 60)
        assert process.poll() is None, self.output.strip().splitlines()[-1]
        self.client = CaClient(ports.ca)

    @property
    def output(self):
        return (self.folder / "output").read_text()

    def get(self, name):
        return self.client.get(PREFIX + name)

    def text(self, name):
        return bytes(self.client.read(PREFIX + name).data).rstrip(b"\0").decode()

    def put(self, name, value):
        """Whether it succeeded. caproto says no with an error message, in place of an answer."""
        errors, answers = len(self.client.errors), self.client._answers
        before = set(answers)
        answer = self.client.start_put(PREFIX + name, value)
        until(lambda: set(answers) <= before or len(self.client.errors) > errors, 60, 0.002)
        return len(self.client.errors) == errors and answer()

    def wait(self, name, value, timeout=20):
        until(lambda: value(self.get(name)) if callable(value) else self.get(name) == value, timeout)

    def says(self, text):
        until(lambda: text in self.output)

    def events(self, *events):
        (self.folder / "next").write_text(json.dumps(events))
        (self.folder / "next").rename(self.folder / "events")

    def describe(self, name, with_value):
        if not self.client.has(PREFIX + name):
            return "missing"
        channel, seen = self.client.channel(PREFIX + name), {"writable": self.client.writable(PREFIX + name)}
        kind, count = channel.native_data_type, channel.native_data_count
        if kind != ca.ChannelType.CHAR:  # text may have more room here, and a lone byte is a LONG
            seen |= {"type": TYPES.get(kind, kind.name) if count == 1 else kind.name, "count": count}
        if kind != ca.ChannelType.STRING:
            control = self.client.read(PREFIX + name, "control", 1).metadata
            keys = (*LIMITS, "units", "precision")
            seen |= {key: value for key in keys if (value := _unset_as_none(getattr(control, key, None)))}
            seen["labels"] = b"|".join(getattr(control, "enum_strings", ())).rstrip(b"|")
        if with_value:
            response = self.client.read(PREFIX + name)
            values = [each[:MAX_STRING] if isinstance(each, bytes) else each.item() for each in response.data]
            values = list(bytes(each % 256 for each in values).rstrip(b"\0")) if kind == ca.ChannelType.CHAR else values
            seen |= {"value": values or [0] * (kind != ca.ChannelType.STRING), "alarm": alarm_of(response)}
        return seen


def _unset_as_none(value):
    """caproto gives 0 for an alarm limit that is not in use, and we give NaN, as base does."""
    value = ord(value) if isinstance(value, bytes) and len(value) == 1 and not value.isalpha() else value
    return value if value == value else None


class Example(NamedTuple):
    group: str
    script: Callable = lambda side: None  # asserts what the example is about, and returns what must be the same
    changing: str = "$^"  # PVs whose values move by themselves or are random; the script looks at those
    spared: str = "$^"  # PVs that only the script puts to
    flags: tuple = ()
    keys: dict = {}  # noqa: RUF012
    peer: bool = False  # it is a client of simple:A
    broken: str = "$^"  # fields that caproto itself fails to read


def moves(*names):
    def script(side):
        for name in names:
            events = side.client.monitor(PREFIX + name, count=1)
            until(lambda events=events: len({time_of(event) for event in list(events)}) > 2)

    return script


def autosave(side):
    assert side.put("A", 42)
    saved = side.folder / "autosave.json"  # which it writes every 30 s
    until(lambda: saved.exists() and '"value": 42' in saved.read_text(), 45, 0.2)
    return json.loads(saved.read_text())


def custom_write(side):
    assert side.put("directory", ".") and side.put("A", 7)
    return (side.folder / "A").read_text()


def settles(side):
    moves("I")(side)
    assert side.put("K", 0.05) and side.put("SP", 40)
    side.wait("I", lambda value: abs(value - 40) < 0.01)


def motor(side):
    side.wait("mtr3.VELO", 3)
    moving = side.client.monitor(PREFIX + "mtr3.MOVN")
    assert side.put("mtr3", 2)
    until(lambda: [event.data[0] for event in moving] == [0, 1, 0])
    assert side.get("mtr3.RBV") == 2 and side.put("mtr1", 9)
    side.wait("mtr1.RBV", lambda position: position > 0.2)
    assert side.put("mtr1.STOP", 1)
    side.wait("mtr1", lambda position: position < 5)


def formula(side):
    assert side.put("a", 2) and side.put("b", 3)
    return side.get("c")


def keypress(side):
    side.says("Started monitoring")
    os.write(side.keyboard, b"k")
    until(lambda: side.text("keypress") == "k")


def lakeshore(side):
    moves("feedback_rbv")(side)
    assert side.put("ramp_rate", 100) and side.put("Kp", 2) and side.put("setpoint", 140)
    side.wait("Kp_rbv", 2)
    return side.get("setpoint")


def beamline(side):
    moves("current", "ph:det", "dot:det")(side)
    steps = side.client.monitor(PREFIX + "ph:mtr")
    assert side.put("ph:mtr", 0.55) and side.put("edge:exp", -1)
    until(lambda: len(steps) == 7)
    return [round(step.data[0], 6) for step in steps]


def mirrors(name):
    def script(side):
        side.wait(name, side.peer.get("simple:A"))
        assert side.peer.put("simple:A", 6)
        side.wait(name, 6)
        assert abs(time_of(side.client.read(PREFIX + name)) - time_of(side.peer.read("simple:A"))) < 10_000
        assert side.peer.put("simple:A", 1)
        side.wait(name, 1)

    return script


def fields(side):
    seen = []
    puts = [("A.RVAL", 5), ("B.RVAL", 30), ("B", 1), ("B", 3), ("C", 1.5), ("C", 2.5), ("C", 4), ("C.HIHI", 2.75)]
    for name, value in [*puts, ("C", 2.5), ("C.HSV", "MAJOR"), ("C", 1.25), ("C.PREC", 5), ("C", 0)]:
        seen += [name, side.put(name, value), *(side.describe(each, True) for each in "ABC"), side.get("C.SEVR")]
    return seen


def custom_fields(side):
    assert side.put("motor1", 7)
    side.wait("motor1.RBV", lambda value: 7 <= value < 7.02)


def function(name):
    def script(side):
        assert len({side.get(name) for _ in range(10)}) > 1
        assert side.put("get_random:low", 5) and side.put("get_random:high", 5) and side.put("get_random:Process", 1)
        return side.get("get_random:Retval"), side.text("get_random:Status")

    return script


def scan_rate(side):
    assert side.put("scanned.SCAN", ".1 second")
    side.wait("scanned", lambda period: 0.05 < period < 0.2)


def hooks(side):
    side.says("__ainit__ finished")
    side.says('2. The "thing" startup')


def states(side):
    moves("value")(side)
    assert side.put("enable_state", 1) and side.get("my_stately_state") == 1
    assert side.client.has(PREFIX + 'value.{"sync":{"m":"while","s":"my_stately_state"}}'), "no sync filter"


def worker(side):
    assert side.put("request", 0)
    side.wait("response", 1)


def completion(side):
    start = time.monotonic()
    assert side.put("request", 1) and time.monotonic() - start >= 1


def raw_timestamp(side):
    assert side.put("update", 3)
    return side.client.read(PREFIX + "value").metadata.stamp.nanoSeconds


def barcode(side):
    side.events(*({"type": 1, "keycode": f"KEY_{key}", "keystate": 1} for key in ("4", "2", "ENTER")))
    until(lambda: side.text("barcode") == "42")


def gamepad(side):
    side.events({"type": 1, "code": 304, "value": 1}, {"type": 3, "code": 0, "value": -200})
    side.wait("lx", -200)


def dynamic(side):
    assert side.put("formula", "x * y")
    until(lambda: side.client.has(PREFIX + "x") and side.client.has(PREFIX + "y"))
    assert side.put("x", 6) and side.put("y", 7) and side.put("formula.PROC", 1)
    return side.get("output")


def trigger(side):
    assert side.put("exposure_time", 0.2) and side.put("acquire", "acquiring") and side.get("reading") != 0.1
    assert side.get("wait") == side.get("wait_time") and side.put("enabled", "off")
    return side.put("acquire", "acquiring"), side.client.alarm(PREFIX + "reading")


def any_name(side):
    assert side.client.has("anything:at:all")


def arguments(**given):
    return {"arguments": given}


MIRROR = {"keys": arguments(pv_to_mirror="simple:A"), "peer": True, "spared": "mirrored"}
EVENTS = {"flags": ("--event", "events"), "keys": arguments(event_path="events")}
EXAMPLES = {
    "autosave": Example("AutosavedSimpleIOC", autosave),
    "big_image_noisy_neighbor": Example("IOInterruptIOC", moves("t1", "image"), "t1|image"),
    "chirp": Example("Chirp", moves("chirp", "steady"), "chirp|steady", keys=arguments(ramp_rate=0.75)),
    "client_monitor_async": Example("MirrorClientIOC", mirrors("mirrored"), **MIRROR),
    "custom_write": Example("CustomWrite", custom_write, spared="directory"),
    "decay": Example("Decay", settles, "I|done"),
    "enums": Example("EnumIOC"),
    "fake_motor_record": Example("FakeMotorIOC", motor, r"mtr1(\.[DR]?RBV)?"),
    "formula_ioc": Example("create_ioc", formula, flags=("--formula", "c=a*b"), keys=arguments(formula="c=a*b")),
    "io_interrupt": Example("IOInterruptIOC", keypress),
    "lakeshore": Example("LakeshoreIOC", lakeshore, "(feedback|output|setpoint)_rbv", ".*_rbv"),
    "macros": Example("MacroifiedNames", keys={"macros": {"beamline": "my_beamline", "suffix": "thing"}}),
    "mini_beamline": Example("MiniBeamline", beamline, "current|.*:det|dot:img_sum"),
    "mirror": Example(
        "Mirror", mirrors("value"), "$^", "$^", ("--target", "simple:A"), arguments(target="simple:A"), True
    ),
    "no_pvproperty": Example(
        "pvdb", lambda side: side.put("b", 4) and side.says("You wrote 4.0 to b"), broken="a.(ZN|ON)AM"
    ),
    "random_walk": Example("RandomWalkIOC", lambda side: side.put("dt", 0.05) and moves("x")(side), "x"),
    "records": Example("RecordMockingIOC", fields),
    "records_subclass": Example("RecordMockingIOC", custom_fields, r".*\.[DR]?RBV"),
    "rpc_function": Example("MyPVGroup", function("fixed_random"), "fixed_random|.*Retval"),
    "scalars_and_arrays": Example("ArrayIOC"),
    "scan_rate": Example("ScanRateIOC", scan_rate, "scanned"),
    "setpoint_rbv_pair": Example("Group"),
    "simple": Example("SimpleIOC"),
    "simple_with_type_hints": Example("SimpleIOC"),
    "skip_write": Example("SkipWriteIOC", lambda side: (side.put("value", 3), side.get("value"))),
    "startup_and_shutdown_hooks": Example("StartupAndShutdown", hooks),
    "states": Example("StateIOC", states, "value"),
    "subgroups": Example("MyPVGroup", moves("group1:random", "group3:random"), ".*random"),
    "thermo_sim": Example("Thermo", settles, "I"),
    "worker_thread": Example("WorkerThreadIOC", worker, spared="response"),
    "worker_thread_pc": Example("WorkerThreadIOC", completion),
    "advanced.raw_timestamp": Example("TimestampIOC", raw_timestamp),
    "advanced.thread_client_monitor": Example("ThreadClientIOC", mirrors("mirrored"), **MIRROR),
    "advanced.type_varieties": Example("pvdb", changing="waveform"),
    "hardware_specific.barcode_reader": Example("BarcodeIOC", barcode, **EVENTS),
    "hardware_specific.gamepad": Example("GampadIOC", gamepad, **EVENTS),
    "pathological.defaultdict_server": Example("ReallyDefaultDict", any_name),
    "pathological.reading_counter": Example("ReadingCounter", lambda side: [side.get(n) for n in "AABA"]),
    "pathological.spoof_beamline": Example("BlackholeIOC", any_name),
    "too_clever.areadetector_image": Example("DetectorGroup", moves("image1:ArrayData"), "image1:ArrayData"),
    "too_clever.caproto_to_ophyd": Example("Group", function("random1"), r"random\d|.*Retval", "exit"),
    "too_clever.dynamic_calc": Example("DynamicCalc", dynamic, spared="formula|variables"),
    "too_clever.dynamic_pvgroups": Example(
        "create_ioc", keys=arguments(groups_a=["A1", "A2", "A3"], groups_b=["B1", "B2", "B3"])
    ),
    "too_clever.shared_memory": Example("SharedMemoryIOC", moves("image"), "image"),
    "too_clever.trigger_with_pc": Example("TriggeredIOC", trigger, "reading|wait.*", keys={"put_timeout": "20s"}),
}


@contextmanager
def served(folder, command, env, ports):
    folder.mkdir()
    (folder / "evdev.py").write_text(EVDEV)
    env = env | ports.settings() | {"EPICS_CA_SERVER_PORT": str(ports.ca), "PYTHONUNBUFFERED": "1"}
    env["PYTHONPATH"] = os.pathsep.join(filter(None, [str(folder), env.get("PYTHONPATH")]))
    keyboard, terminal = pty.openpty()
    with os.fdopen(terminal) as stdin, (folder / "output").open("w") as output:
        process = spawn(command, env, folder, stdin=stdin, stdout=output, stderr=output)
    try:
        side = Side(folder, process, ports, keyboard)
        yield side
        side.client.close()
    finally:
        with suppress(psutil.Error):
            children = psutil.Process(process.pid).children(recursive=True)
            process.send_signal(signal.SIGINT)
            with suppress(subprocess.TimeoutExpired):
                process.wait(3)
            for child in children:
                with suppress(psutil.Error):
                    child.terminate()
        process.kill()
        os.close(keyboard)


def names_of(theirs):
    """All that caproto says it serves, with their fields."""
    listed = theirs.output.partition("PVs available:\n")[2]
    for name in re.findall(rf"(?m)^\s*{PREFIX}(\S*)$", listed):
        yield name
        if "." not in name and theirs.client.has(f"{PREFIX}{name}.RTYP"):
            kind = theirs.get(f"{name}.RTYP").removeprefix("my_")
            yield from (f"{name}.{each.pvspec.name}" for each in records[kind]._pvs_.values())


def another_value(seen):
    if seen.get("labels"):
        return (seen["value"][0] + 1) % (seen["labels"].count(b"|") + 1)
    if seen.get("type") == "STRING":
        return "other"
    return [value + 1 for value in seen["value"][:3]] or [1]


def compare(name, folder, quick=False):
    """Raises `AssertionError` at the first difference. Returns how many PVs and fields were compared.

    With `quick`, only the fields that its script names are, and the servers are forked.
    """
    example, module = EXAMPLES[name], f"caproto.ioc_examples.{name}"
    device = {"driver": "caproto", "prefix": "", "group": f"{module}:{example.group}", **example.keys}
    (file := folder / "ioc.yaml").write_text(json.dumps({"ioc": "ex", "prefix": PREFIX, "devices": {"group": device}}))
    ports = [PrivatePorts.free() for _ in range(3)]
    env = loopback_environment(ports[2:], free_port())
    python = [sys.executable, *["-u"] * (not quick), "-m"]  # with a flag, it is not forked
    flags = ["--list-pvs", "--interfaces", "127.0.0.1", "--prefix"]
    with ExitStack() as stack:
        if example.peer:
            command = [*python, "caproto.ioc_examples.simple", *flags, "simple:"]
            peer = stack.enter_context(served(folder / "peer", command, env, ports[2])).client
        ours = stack.enter_context(served(folder / "ours", [*python, STATIONIOC[-1], "run", str(file)], env, ports[0]))
        command = [*python, module, *flags, PREFIX, *example.flags]
        theirs = stack.enter_context(served(folder / "theirs", command, env, ports[1]))
        ours.wait("ioc:device:group:connected", 1)
        if example.peer:
            ours.peer = theirs.peer = peer
        names = [pv for pv in names_of(theirs) if not re.fullmatch(example.broken, pv) and not (quick and "." in pv)]
        assert names, "caproto has listed no PVs"

        def agree(when):
            for pv in names:
                deadline = time.monotonic() + 5
                while True:
                    a, b = (side.describe(pv, not re.fullmatch(example.changing, pv)) for side in (theirs, ours))
                    if differences := _differences(pv, a, b):
                        assert time.monotonic() < deadline, f"{when}, {pv} differs: {differences}"
                        time.sleep(0.05)
                    else:
                        break

        agree("at the start")
        results = [example.script(side) for side in (theirs, ours)]
        for a, b in zip(*(each if isinstance(each, list) else [each] for each in results), strict=True):
            assert a == b, f"under caproto {a}, and here {b}"
        agree("after its script")
        for pv in names:
            if not re.fullmatch(f"{example.changing}|{example.spared}|.*\\.(?!VAL).*", pv):
                seen, _ = (side.describe(pv, True) for side in (theirs, ours))
                if seen["writable"]:
                    outcomes = [side.put(pv, another_value(seen)) for side in (theirs, ours)]
                    assert outcomes[0] == outcomes[1], f"a put to {pv} succeeds: {outcomes}"
        agree("after a put to each")
    if name == "startup_and_shutdown_hooks":
        assert all('3. The "thing" shutdown' in side.output for side in (theirs, ours))
    return len(names)


def _differences(pv, theirs, ours):
    if "missing" in (theirs, ours):
        return theirs != ours and (theirs, ours)
    skipped = set() if "type" in theirs else {"type", "count"}
    if pv.endswith((".SEVR", ".STAT")):  # these are our record's own, so they carry its alarm, as in base
        skipped.add("alarm")
    keys = (theirs.keys() | ours.keys()) - skipped
    return {key: (theirs.get(key), ours.get(key)) for key in keys if theirs.get(key) != ours.get(key)}


def main(names):
    alike = 0
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            try:
                print(f"alike    {name}: {compare(name, Path(folder))} PVs and fields", flush=True)
                alike += 1
            except Exception as error:
                print(f"DIFFERS  {name}: {type(error).__name__}: {error!s:.900}", flush=True)
    print(f"{alike} of {len(names)} behave alike")


if __name__ == "__main__":
    if set(psutil.net_if_addrs()) != {"lo"} or not psutil.net_if_stats()["lo"].isup:
        inside = 'ip link set lo up && exec "$0" "$@"'
        os.execvp("unshare", ["unshare", "-rn", "sh", "-c", inside, sys.executable, *sys.argv])
    main(sys.argv[1:] or list(EXAMPLES))
