import shutil
import socket
import subprocess
import sys

import caproto as ca
import psutil
import pytest

from stationioc import StationError
from stationioc.layout.files import IocFile
from stationioc.serve.ca.discovery import beacon_targets
from stationioc.serve.loopback import PrivatePorts, free_port
from stationioc.serve.network import plan_network
from support import PATIENCE, ROOT, c_tool, need, stationioc, until

SOFT = ROOT / "iocs/soft.yaml"


def test_by_default_it_listens_on_loopback_alone_and_says_so(lab):
    ioc = lab.run(SOFT, env={"EPICS_CAS_INTF_ADDR_LIST": "", "EPICS_PVAS_INTF_ADDR_LIST": ""})
    sockets = psutil.Process(ioc.process.pid).net_connections()
    # pvxs binds its search port on every address, and filters by destination: the namespace test below covers it.
    bound = {tuple(each.laddr) for each in sockets if each.status == "LISTEN" or each.laddr.port == ioc.ports.ca}
    assert bound == {("127.0.0.1", ioc.ports.ca), ("127.0.0.1", ioc.ports.pva)}
    assert ioc.said("listen: all")
    assert ioc.said(f"export EPICS_CA_ADDR_LIST=127.0.0.1:{ioc.ports.ca} ")
    assert ioc.stop() == 0


@pytest.mark.parametrize("protocol", ["ca", "pva"])
def test_a_taken_port_gets_one_line(lab, protocol):
    ports = PrivatePorts.free()
    with socket.create_server(("127.0.0.1", getattr(ports, protocol))):
        done = stationioc("run", SOFT, env=lab.env | ports.settings())
    assert (done.returncode, done.stdout) == (1, "")
    (line,) = done.stderr.splitlines()
    assert line.startswith(f"port {getattr(ports, protocol)} is already in use")


def test_sharing_a_search_port_warns(lab):
    port = free_port()
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        other.bind(("127.0.0.1", port))
        ioc = lab.run(SOFT, env={"EPICS_CAS_SERVER_PORT": str(port)})
    until(lambda: ioc.said(f"shares search port {port}"))


def test_another_loopback_address_is_reached_by_the_printed_line(lab):
    blank = {"EPICS_CAS_INTF_ADDR_LIST": "", "EPICS_PVAS_INTF_ADDR_LIST": ""}
    ioc = lab.run("{ioc: x, listen: 127.0.0.2, records: {x: {type: ao, val: 7}}}", env=blank)
    lab.env |= dict(word.split("=") for word in next(line for line in ioc.lines if "export" in line).split()[1:])
    assert ioc.said("PVAccess searches find no server")
    assert (lab.tool("caget", "-t", "x"), lab.pva().get("x").value) == ("7", 7)


def test_variables_mean_what_they_do_in_base_and_win_over_the_file():
    first, second, third = PrivatePorts.free()
    file = IocFile(ioc="x", listen="127.0.0.2", ports={"ca": first, "pva": free_port()})
    assert plan_network(file, {}).ca_port == first
    assert plan_network(file, {"EPICS_CA_SERVER_PORT": str(second)}).ca_port == second
    assert (
        plan_network(file, {"EPICS_CA_SERVER_PORT": str(second), "EPICS_CAS_SERVER_PORT": str(third)}).ca_port == third
    )
    network = plan_network(file, {"EPICS_CAS_INTF_ADDR_LIST": f"localhost:{second}", "EPICS_CA_AUTO_ADDR_LIST": "no"})
    assert (network.ca.addresses, network.ca_port, network.pva.addresses) == (("127.0.0.1",), second, ("127.0.0.2",))
    assert beacon_targets(network, "127.0.0.1") == []
    network = plan_network(file, {"EPICS_CAS_BEACON_ADDR_LIST": "127.0.0.5:7000 192.0.2.1"})
    assert beacon_targets(network, "127.0.0.2") == [("127.0.0.5", 7000), ("127.0.0.1", 5065)]
    with pytest.raises(StationError, match="EPICS_CAS_SERVER_PORT: 'many' is not a port"):
        plan_network(file, {"EPICS_CAS_SERVER_PORT": "many"})


def test_beacons_reach_a_listener_that_comes_late(lab):
    port = free_port()
    ioc = lab.run(SOFT, env={"EPICS_CAS_BEACON_ADDR_LIST": f"127.0.0.1:{port}", "EPICS_CAS_BEACON_PERIOD": "0.2"})
    assert lab.tool("caget", "-t", "EX:limit") == "20"
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", port))
        listener.settimeout(PATIENCE)
        first, second = (ca.Broadcaster(ca.CLIENT).recv(*listener.recvfrom(100))[0] for _ in range(2))
    assert (first.server_port, first.address, second.beacon_id) == (ioc.ports.ca, "127.0.0.1", first.beacon_id + 1)
    assert not ioc.said("WARNING")


def test_searches_from_an_ignored_address_get_no_reply(lab):
    ioc = lab.run(SOFT, env={"EPICS_CAS_IGNORE_ADDR_LIST": "127.0.0.9"})
    search = bytes(ca.VersionRequest(0, 13)) + bytes(ca.SearchRequest("EX:temp", 5, 13))
    with socket.socket(type=socket.SOCK_DGRAM) as ignored, socket.socket(type=socket.SOCK_DGRAM) as welcome:
        for peer, host in ((ignored, "127.0.0.9"), (welcome, "127.0.0.8")):
            peer.bind((host, 0))
            peer.sendto(search, ("127.0.0.1", ioc.ports.ca))
        welcome.settimeout(PATIENCE)
        assert welcome.recv(100)[16:] == bytes(ca.SearchResponse(ioc.ports.ca, None, 5, 13))
        with pytest.raises(BlockingIOError):
            ignored.recv(100, socket.MSG_DONTWAIT)


IN_NAMESPACE = """
import os, subprocess, sys
caget, pvget = sys.argv[2:]
for command in ("link set lo up", "link add v0 type veth peer name v1", "addr add 10.9.0.1/24 brd + dev v0",
                "link set v0 up", "link set v1 up"):
    subprocess.run(["ip", *command.split()], check=True)
from stationioc.serve.ca.repeater import Repeater
from stationioc.tools.processes import STATIONIOC, serving
Repeater("127.0.0.1", 5065)
env = {name: value for name, value in os.environ.items() if not name.startswith("EPICS_")}
def get(tool, name, **settings):
    done = subprocess.run([tool, "-w", "1.5", name], env=env | settings, capture_output=True, text=True)
    return "42" in done.stdout.split()
for listen in ("all", "10.9.0.1", "loopback"):
    with serving([*STATIONIOC, "run", sys.argv[1], "-m", f"LISTEN={listen}"], env):
        print(listen, get(caget, "x"), get(pvget, "x"))
with serving([*STATIONIOC, "run", sys.argv[1], "-m", "LISTEN=loopback,P=first:"], env):
    with serving([*STATIONIOC, "run", sys.argv[1], "-m", "LISTEN=loopback"], env):
        print("second", get(caget, "x", EPICS_CA_ADDR_LIST="127.0.0.1:5100"),
              get(pvget, "x", EPICS_PVA_ADDR_LIST="127.0.0.1:5102"))
"""


def test_listening_beyond_loopback_and_on_the_standard_ports_in_a_namespace(lab):
    unshare = ["unshare", "--user", "--map-root-user", "--net"]
    usable = shutil.which("ip") and shutil.which("unshare") and subprocess.run([*unshare, "true"]).returncode == 0
    need(usable, "ip, and a network namespace of its own")
    clients = c_tool("caget"), c_tool("pvget")
    path = lab.write("x.yaml", "{ioc: x, prefix: '$(P=)', listen: $(LISTEN), records: {x: {type: ai, val: 42}}}")
    command = [*unshare, sys.executable, "-c", IN_NAMESPACE, str(path), *clients]
    done = subprocess.run(command, env=lab.env, capture_output=True, text=True, timeout=100)
    assert done.stdout.splitlines() == [
        "all True True",
        "10.9.0.1 True True",
        "loopback False False",
        "second True True",
    ], done.stderr
