"""Groups that were written for caproto. `caproto_examples.py` compares all of caproto's examples; a few run here."""

import json
from contextlib import closing

import pytest
from caproto_examples import compare

from stationioc import Refused, Severity, Status, ThreadedIoc
from stationioc.serve.loopback import PrivatePorts
from support import CaClient, shared, until, values_of, verb

GROUP = """\
import pathlib, sys, threading, time
from caproto import ChannelType
from caproto.server import PVGroup, pvproperty

HERE = pathlib.Path(__file__).parent

def note(what):
    with (HERE / "notes").open("a") as notes:
        print(what, file=notes)

class Stage(PVGroup):
    gain = pvproperty(value=1.0, record="ao", units="mm")
    gains = pvproperty(value=[1, 2, 3])
    move = pvproperty(value=0.0)
    mode = pvproperty(value="a", enum_strings=["a", "b"], dtype=ChannelType.ENUM, record="bo")
    count = pvproperty(value=0, name="{axis}:count", read_only=True)
    broken = pvproperty(value=0)
    do = pvproperty(value="", dtype=ChannelType.STRING)

    def __init__(self, *args, port: str = "", scale=1, **kwargs):
        super().__init__(*args, **kwargs)
        note(f"made {port!r} {scale!r}")

    @move.putter
    async def move(self, instance, value):
        note(f"move {value}")

    @mode.putter
    async def mode(self, instance, value):
        note(f"mode {value}")

    @count.getter
    async def count(self, instance):
        return instance.value + 1

    @broken.getter
    async def broken(self, instance):
        raise RuntimeError("no sensor")

    @do.putter
    async def do(self, instance, value):
        while value == "block" and not (HERE / "go").exists():
            time.sleep(0.01)
        if value == "raise":
            raise ValueError("jammed")
        if value == "exit":
            sys.exit(1)
        if value == "describe":
            await self.gain.write_metadata(units="um", precision=4)
            await self.mode.write_metadata(enum_strings=["a", "b", "c"])
            await self.mode.write("c")

    @do.shutdown
    async def do(self, instance, async_lib):
        note("shut down")
"""
IOC = """
ioc: test
devices:
  s:
    driver: caproto
    group: ./stage.py:Stage
    macros: {axis: x}
    arguments: {port: 5, scale: 1e-3}
  other: {driver: caproto, group: "caproto.ioc_examples.simple:SimpleIOC"}
"""


def with_keys(keys):
    return IOC.replace("    macros:", f"    {keys}\n    macros:")


@pytest.fixture
def notes(tmp_path):
    (tmp_path / "stage.py").write_text(GROUP)
    return lambda: (tmp_path / "notes").read_text().splitlines()


def client_of(ioc):
    ioc.wait("s:do")
    return closing(CaClient(ioc._ports.ca))


@pytest.mark.parametrize("name", ["records", "scalars_and_arrays", "too_clever.dynamic_calc"])
def test_beside_caprotos_own_server(name, tmp_path):
    assert compare(name, tmp_path, quick=True) > 2


def test_the_example_runs_as_written(start_ioc):
    ioc = start_ioc(shared("examples/caproto.yaml"))
    ioc.put("CAP:K", 0.01)
    ioc.put("CAP:SP", 40)
    ioc.wait("CAP:I", lambda value: abs(value - 40) < 0.01)


def test_a_reload_leaves_an_unchanged_group_running(notes, start_ioc, tmp_path):
    ioc = start_ioc(IOC)
    ioc.put("s:do", "describe")
    (tmp_path / "ioc0.yaml").write_text(with_keys("records: {move: {high: 5, drvl: 0, drvh: 9}}"))
    ioc.reload()
    assert (ioc.get("s:gain.PREC"), ioc.get("s:mode")) == (4, "c")
    assert ioc._client.get("s:gain")["display.units"] == "um"
    ioc.put("s:move", 20)
    assert ioc.alarm("s:move") == (Severity.MINOR, Status.HIGH)
    with pytest.raises(Refused, match="its limits are its device's"):
        ioc.put("other:B.DRVH", 5)
    assert notes() == ["made '5' 0.001", "mode c", "move 9.0"]

    (tmp_path / "stage.py").write_text(GROUP.replace("value=0.0", "value=2.0"))
    ioc.reload()
    ioc.wait("s:move", 2)
    ioc.close()
    assert notes()[3:] == ["made '5' 0.001", "shut down", "shut down"]


def test_settings_are_restored_and_actions_only_if_the_file_says_so(notes, start_ioc, tmp_path):
    ioc = start_ioc(IOC, state=tmp_path / "state")
    for name, value in {"gain": 3, "gain.HIHI": 7, "gains": [4, 5], "move": 8, "gain.PROC": 1}.items():
        ioc.put(f"s:{name}", value)
    ioc.close()
    ioc = start_ioc(IOC, state=tmp_path / "state")
    ioc.wait("s:gains", lambda gains: list(gains) == [4, 5])
    ioc.put("s:do", "")
    assert [ioc.get(f"s:{name}") for name in ("gain", "gain.HIHI", "move", "gain.PROC")] == [3, 7, 0, 0]
    ioc.close()
    start_ioc(with_keys("restore: push"), state=tmp_path / "state")
    until(lambda: notes().count("move 8.0") == 2)


def test_access_rules_cover_its_fields(notes, start_ioc):
    ioc = start_ioc(IOC + "access: [{pvs: ['s:gain.DESC', 's:gains']}, {pvs: 's:gain', write: false}, {pvs: 's:m*'}]")
    with client_of(ioc) as ca:
        rights = [ca.writable(f"s:{name}") for name in ("gain.DESC", "gain.HIHI", "gain", "gains", "mode.ZNAM", "do")]
        assert rights == [True, False, False, True, True, False]
        assert ca.get("s:mode.ZNAM") == "a"
    assert "mode a" not in notes()  # as it would be under caproto


def test_record_links_reach_its_pvs_and_fields(notes, start_ioc):
    links = "{out: {type: ao, out: 's:move PP'}, raw: {type: calc, calc: 2*A, inpa: 's:gain.RVAL CP'}}"
    ioc = start_ioc(f"{IOC}records: {links}")
    ioc.put("s:gain.RVAL", 4)
    ioc.wait("raw", 8)
    ioc.put("out", 6)
    ioc.wait("s:move", 6)
    assert notes()[1:] == ["move 6.0"]


def test_getters_run_for_a_get_or_a_poll_and_a_put_is_one_event(notes, start_ioc):
    ioc = start_ioc(IOC)
    with client_of(ioc) as ca:
        events = ca.monitor("s:gain")
        assert [ca.get("s:x:count") for _ in range(3)] == [1, 2, 3]
        assert ca.put("s:gain", 2) and ca.put("s:gain.PREC", 2) and ca.put("s:gain", 2)
        ca.settle("s:gain")
        assert values_of(events) == [1, 2, 2]
        ca.send(ca.channel("s:broken").read())
        assert b"no sensor" in until(lambda: ca.errors)[0].error_message
    ioc.put("s:x:count.SCAN", "fast")
    ioc.wait("s:x:count", lambda count: count > 5)


def test_a_hook_that_raises_exits_or_blocks_harms_only_its_device(notes, start_ioc, tmp_path):
    ioc = start_ioc(with_keys("hook_timeout: 500ms"))
    ioc.put("s:gain", 3)
    with pytest.raises(Refused, match=r"jammed \(stage.py:45\)"):
        ioc.put("s:do", "raise")
    assert ioc.alarm("s:do") == (Severity.MAJOR, Status.WRITE)

    with pytest.raises(Refused, match="SystemExit"):
        ioc.put("s:do", "exit")
    until(lambda: notes()[1:] == ["shut down", "made '5' 0.001"])
    ioc.wait("s:gain", 3)

    with pytest.raises(Refused, match=r"blocked for over 500ms \(stage.py:4[23]\)"):
        ioc.put("s:do", "block")
    ioc.wait("s:gain", severity=Severity.INVALID)
    ioc.put("other:A", 5)
    assert (ioc.get("other:A"), len(notes())) == (5, 3)
    (tmp_path / "go").touch()
    ioc.wait("s:gain", 3)


def test_a_start_up_hook_that_fails_is_tried_again(notes, start_ioc, tmp_path):
    hook = "\n    async def __ainit__(self, async_lib):\n        note((HERE / 'port').read_text())\n"
    (tmp_path / "stage.py").write_text(GROUP + hook)
    ioc = start_ioc(IOC)
    ioc.wait("ioc:device:s:error", lambda text: text.startswith("__ainit__ failed"), severity=Severity.MAJOR)
    until(lambda: ioc.alarm("s:gain") == (Severity.INVALID, Status.COMM))
    (tmp_path / "port").write_text("open")
    ioc.wait("s:gain", 1)


def test_it_is_simulated_like_any_device(notes, tmp_path):
    (tmp_path / "ioc.yaml").write_text(IOC)
    with ThreadedIoc(tmp_path / "ioc.yaml", simulate=True, environment=PrivatePorts.free().settings()) as ioc:
        ioc.put("s:move", 4)
        assert ioc.read("s:move").status == Status.SIMM
    assert notes() == ["made '5' 0.001"]


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"macros": {}}, "cannot make the group: KeyError: 'axis' (stage.py:21)"),
        ({"arguments": {"sclae": 2}}, "unexpected keyword argument 'sclae'"),
        ({"group": "./stage.py:HERE"}, "expected a PVGroup or a dictionary of PVs"),
        ({"records": {"gian": {"type": "ao"}}}, "did you mean 'gain'?"),
    ],
)
def test_faults(notes, tmp_path, keys, fault):
    device = {"driver": "caproto", "group": "./stage.py:Stage", "macros": {"axis": "x"}} | keys
    (tmp_path / "ioc.yaml").write_text(json.dumps({"ioc": "test", "devices": {"s": device}}))
    status, _, error = verb("check", tmp_path / "ioc.yaml")
    assert status and fault in error
