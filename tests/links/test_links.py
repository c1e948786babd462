"""Links, through a driver and a simulator as small as they can be."""

import socket
import threading
from contextlib import closing

import pytest

from stationioc import Driver, Model, Refused, Severity, Simulator, StationError, Status
from stationioc.kinds import load
from stationioc.layout.links import LinkKeys
from stationioc.links.can_bus import CanBus
from support import until

LOST = (Severity.INVALID, Status.COMM)


class Meter(Driver):
    links = ("serial", "tcp", "udp")

    class Options(Model):
        unit: str = "a"

    def open(self):
        self.link.query(f"{self.options.unit} init 1".encode(), b"\n")

    def read(self, record):
        return float(self.link.query(f"{self.options.unit} {record.key}".encode(), b"\n"))

    def write(self, record, value):
        if self.link.query(f"{self.options.unit} {record.key} {value}".encode(), b"\n") != b"ok":
            raise ValueError("not ok")


class FakeMeter(Simulator):
    def boot(self):
        self.ready = False

    def receive(self, data):
        for unit, key, *value in map(str.split, data.decode().splitlines()):
            self.ready |= unit == self.options.unit and key == "init"
            if unit == self.options.unit and self.ready:
                self.values |= {key: float(value[0])} if value else {}
                answer = "ok" if value else self.value(next(record for record in self.records if record.key == key))
                self.send(f"{answer}\n".encode())


IOC = """
ioc: x
pollers: {fast: 20ms}
links:
  rack: {LINK, timeout: 150ms}
devices:
  "m{1..2}":
    driver: meter
    link: rack
    unit: u$(N)
    records:
      a: {type: ai, scan: fast, normal: 100}
      b: {type: ai, scan: fast, normal: -100}
      set: {type: ao, restore: push}
"""
LINKS = {
    "tcp": "tcp: '127.0.0.1:$(PORT)'",
    "udp": "udp: '127.0.0.1:$(PORT)'",
    "pty": "serial: $(DIR)/tty, baud: 115200",
    "url": "serial: 'socket://127.0.0.1:$(PORT)'",
}


@pytest.fixture
def start(start_ioc, tmp_path):
    def start(kind, simulators=True, **macros):
        text, rig = IOC.replace("LINK", LINKS[kind]), simulators and {"meter": FakeMeter}
        return start_ioc(text, macros={"DIR": tmp_path, **macros}, drivers={"meter": Meter}, simulators=rig)

    return start


@pytest.mark.parametrize("kind", LINKS)
def test_a_cut_and_a_reboot(start, kind):
    ioc = start(kind)
    ioc.wait("m2:b", lambda value: -110 < value < -90)
    ioc.put("m1:set", 5)
    ioc.sim("cut")
    until(lambda: all(ioc.alarm(name) == LOST for name in ("m1:a", "m2:b", "m1:set")))
    assert ("/tty" if kind == "pty" else ioc.macros["PORT"]) in ioc.get("ioc:device:m1:error")
    with pytest.raises(Refused, match="not connected"):
        ioc.put("m1:set", 6)
    ioc.sim("reboot")
    ioc.sim("heal")
    ioc.wait("m2:b")
    until(lambda: ioc.sim("get m1 set") == 5)
    ioc.wait("ioc:link:rack:opens", lambda count: count >= 2)
    assert all(ioc.get(f"ioc:link:rack:{key}") > 0 for key in ("transactions", "errors", "sent", "received"))


@pytest.mark.parametrize("fault", ["silence m1", "garble m1", "reboot m1"])
def test_one_devices_fault_leaves_its_neighbour_alone(start, fault):
    ioc = start("tcp")
    ioc.wait("m1:b")
    ioc.wait("m2:b")
    ioc.sim(fault)
    ioc.wait("m1:a", severity=Severity.INVALID)
    for number in (1, 2, 3):
        ioc.sim(f"set m2 a {number}")
        ioc.wait("m2:a", number)
    assert ioc.get("ioc:device:m2:error") == ""
    assert ioc.get("ioc:device:m1:error").endswith("'" if fault.startswith("garble") else "no reply in 150ms")
    ioc.sim("heal")
    ioc.wait("m1:a")


def test_an_absent_device_delays_nothing(start):
    ioc = start("tcp", simulators=False)
    ioc.wait("ioc:device:m1:error", f"127.0.0.1:{ioc.macros['PORT']}: Connection refused", severity=Severity.MAJOR)
    assert ioc.alarm("m2:set") == LOST
    assert ioc.get("ioc:link:rack:connected") == "No"


def test_a_serial_port_is_not_shared_with_a_second_ioc(start):
    first = start("pty")
    first.wait("m1:a")
    start("pty", simulators=False).wait(
        "ioc:device:m1:error", lambda text: "in use by another program" in text, severity=Severity.MAJOR
    )
    assert first.get("ioc:device:m1:error") == ""


@pytest.mark.parametrize("kind", ["tcp", "udp"])
def test_a_late_or_repeated_reply_never_lands_on_another_record(start_ioc, kind):
    seen = []

    server = socket.socket(type=socket.SOCK_STREAM if kind == "tcp" else socket.SOCK_DGRAM)
    server.bind(("127.0.0.1", 0))

    def mock():
        """Every other `a` is answered only when the next question comes. On UDP, each reply is sent twice."""
        server.listen() if kind == "tcp" else None
        peer = server.accept()[0] if kind == "tcp" else server
        owed = None
        with peer:
            while len(seen) < 18:
                data, address = peer.recvfrom(100)
                seen.append(key := data.split()[1])
                replies, owed = (
                    [*([owed] if owed else []), (b"%d\n" % (len(seen) * (1 if key == b"a" else -1)), address)],
                    None,
                )
                if key == b"a" and seen.count(b"a") % 2 == 0:
                    owed = replies.pop()
                for reply, to in replies:
                    [peer.sendto(reply, to) for _ in range(2)] if to else peer.sendall(reply)

    text = IOC.replace("LINK", LINKS[kind]).replace("{1..2}", "1").replace("$(N)", "1")
    text += "records: {wrong: {type: calc, calc: 'VAL||A<0||B>0', inpa: 'm1:a NMS', inpb: 'm1:b NMS'}}"
    with server:
        thread = threading.Thread(target=mock, daemon=True)
        thread.start()
        ioc = start_ioc(text, macros={"PORT": server.getsockname()[1]}, drivers={"meter": Meter})
        thread.join(20)
        assert len(seen) == 18
    until(lambda: ioc.alarm("m1:a") == LOST)
    assert ioc.get("m1:a") > 0 > ioc.get("m1:b")
    assert ioc.get("wrong") == 0


def test_a_damaged_line_from_a_can_adapter_is_no_frame():
    damaged = [b"t1854AABB", b"t1852AAt1852CCDD", b"t1852ABBCC", b"d1852AA", b"t1851" + b"0" * 5000]
    with socket.create_server(("127.0.0.1", 0)) as server:
        channel = f"socket://127.0.0.1:{server.getsockname()[1]}"
        link, frames = CanBus(LinkKeys(can={"interface": "slcan", "channel": channel, "sleep_after_open": 0})), []
        link.listeners.append(frames.append)
        link.open()
        with server.accept()[0] as adapter, closing(link):
            adapter.sendall(b"\r".join([*damaged, b"t185201021F40", b"t18520304", b""]))
            until(lambda: frames and frames[-1].data == b"\3\4")
    assert ([frame.data for frame in frames], link.counts["errors"]) == ([b"\1\2", b"\3\4"], len(damaged))


def test_any_drivers_device_that_is_slow_throughout_gives_no_wrong_value(start_ioc):
    text = IOC.replace("LINK", LINKS["tcp"]).replace("scan: fast", "scan: Passive").replace("150ms", "400ms")
    ioc = start_ioc(text, drivers={"meter": Meter}, simulators={"meter": FakeMeter})
    for key in ("m1", "m2"):
        ioc.wait(f"ioc:device:{key}:connected", "Yes")
    ioc.sim("late m1 500ms")
    for name, why in (("m1:a", "no reply"), ("m1:b", "late reply|no reply")):
        with pytest.raises(Refused, match=why):
            ioc.put(f"{name}.PROC", 1)
    assert ioc.get("m1:b") == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("LINK", "tcp: rack7", "expected host:port"),
        ("LINK", "tcp: 'a:1', baud: 9600", "a tcp link has no baud"),
        ("LINK", "tcp: 'a:1', udp: 'a:1'", "exactly one of"),
        ("LINK", "can: {interface: pigeon}", "name an interface of python-can"),
        ("LINK", "can: {interface: virtual}", "rack is a can link, and the driver takes serial or tcp or udp"),
        ("link: rack", "link: rock", "unknown link 'rock' (did you mean 'rack'?)"),
        ("link: rack", "", "link: this key is required"),
    ],
)
def test_faults_in_links(tmp_path, old, new, message):
    (tmp_path / "a.yaml").write_text(IOC.replace(old, new).replace("LINK", "tcp: 'a:1'"))
    with pytest.raises(StationError) as raised:
        load(tmp_path / "a.yaml", drivers={"meter": Meter})
    (line,) = str(raised.value).splitlines()
    assert message in line


def test_a_reload_keeps_a_link_that_has_not_changed_and_reopens_one_that_has(start, tmp_path):
    ioc = start("pty")
    ioc.wait("m1:a")
    path = tmp_path / "ioc0.yaml"
    path.write_text(path.read_text().replace("      b: {type: ai, scan: fast, normal: -100}\n", ""))
    ioc.put("ioc:reload", 1)
    ioc.sim("set m1 a 1")
    ioc.wait("m1:a", 1)
    assert ioc.wait("ioc:link:rack:opens", bool) == 1
    path.write_text(path.read_text().replace("115200", "9600"))
    ioc.put("ioc:reload", 1)
    ioc.sim("set m1 a 2")
    ioc.wait("m1:a", 2)


@pytest.mark.parametrize("link", ["tcp: '192.0.2.1:4001'", "serial: /dev/ttyUSB99"])
def test_simulators_stay_on_this_host_and_off_real_ports(start_ioc, link):
    with pytest.raises(StationError, match="a macro, and give -m"):
        start_ioc(IOC.replace("LINK", link), drivers={"meter": Meter}, simulators={"meter": FakeMeter})
