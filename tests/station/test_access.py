import getpass
import re
import signal
import socket

import pytest

from support import PATIENCE, stationioc, until

IOC = """
ioc: guarded
prefix: "G:"
records:
  hv: {type: ao, val: 0, drvl: 0, drvh: 100, alias: backdoor}
  note: {type: stringout}
  mine: {type: ao}
access:
  - {pvs: "*.DRV?", write: false}
  - {pvs: hv, hosts: 127.0.0.0/30, users: [expert]}
  - {pvs: "G:note"}
  - {pvs: [mine, "ioc:*"], users: $(ME)}
"""
ME = getpass.getuser()


@pytest.fixture
def ioc(lab):
    return lab.run(IOC, "-m", f"ME={ME}")


def test_rules_by_user_address_and_field_hold_on_both_protocols(lab, ioc):
    expert, far, pva = lab.ca(user="expert"), lab.ca(user="expert", source="127.0.0.9"), lab.pva()
    for ca, allowed in ((expert, {"G:hv", "backdoor", "G:hv.HIGH"}), (far, set()), (lab.ca(user=ME), {"G:mine"})):
        for name in ("G:hv", "backdoor", "G:hv.HIGH", "G:hv.DRVH", "G:mine"):
            assert ca.writable(name) == ca.put(name, 5) == (name in allowed)
        assert ca.put("G:note", "hello")
    pva.put("G:mine", 1)
    for name in ("G:hv", "backdoor", "G:mine.DRVH"):
        with pytest.raises(Exception, match=f"do not let {ME} at 127.0.0.1"):
            pva.put(name, 7)
    assert (expert.get("G:hv"), expert.get("G:hv.DRVH")) == (5, 100)


def test_connected_clients_see_their_rights_change(lab, ioc):
    expert, admin = lab.ca(user="expert"), lab.ca(user=ME)
    assert expert.writable("G:hv")
    assert not expert.put("G:ioc:read_only", 1)
    assert admin.put("G:ioc:read_only", 1)
    until(lambda: not expert.writable("G:hv"))
    with pytest.raises(Exception, match="read-only"):
        lab.pva().put("G:note", "x")
    assert admin.put("G:ioc:read_only", 0)
    until(lambda: expert.writable("G:hv"))
    ioc.path.write_text(IOC.replace("[expert]", "[other]"))
    ioc.send(signal.SIGHUP)
    until(lambda: not expert.writable("G:hv"))


def test_the_put_log(lab, ioc):
    lab.ca(user="expert").put("G:hv", 150)
    lab.ca(user="forged\nline").put("G:hv", 1)
    lab.pva().put("G:note", "hi")
    lines = until(
        lambda: len(found := re.findall(r"^\d{4}\S+Z INFO put (.*)", ioc.output, re.MULTILINE)) == 3 and found
    )
    assert lines[0] == "ca peer=127.0.0.1 user='expert' pv=G:hv.VAL old=0.0 new=150.0 ok, now 100.0"
    assert lines[1].startswith(
        r"ca peer=127.0.0.1 user='forged\nline' pv=G:hv.VAL old=100.0 new=1.0 failed: the access"
    )
    assert lines[2] == f"pva peer=127.0.0.1 user='{ME}' pv=G:note.VAL old='' new='hi' ok"


def test_a_flood_of_puts_is_logged_in_part_and_counted(lab):
    ioc = lab.run("{ioc: x, records: {a: {type: ao}}}")
    ca = lab.ca()
    assert all(answer() for answer in [ca.start_put("a", float(number)) for number in range(2000)])
    ioc.stop()
    left_out = sum(map(int, re.findall(r"(\d+) lines from stationioc.station.puts were left out", ioc.output)))
    assert left_out > 0
    assert left_out + ioc.output.count("INFO put") == 2000


def test_syslog(lab):
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        server.settimeout(PATIENCE)
        lab.run(f"{{ioc: x, log: {{syslog: '127.0.0.1:{server.getsockname()[1]}'}}, records: {{a: {{type: ao}}}}}}")
        lab.ca().put("a", 1)
        assert re.match(rb"<30>stationioc-x\[\d+\]: put ca peer=127.0.0.1", server.recv(1000))


def test_a_rule_for_no_record_is_a_fault(lab):
    done = stationioc(
        "check", lab.write("a.yaml", IOC.replace("pvs: hv,", "pvs: backdoor,").replace("/30", "/x")), "-m", "ME=x"
    )
    assert "a.yaml:10: access.1.hosts.0: expected an address or a network" in done.stderr
    done = stationioc("check", lab.write("a.yaml", IOC.replace("pvs: hv,", "pvs: backdoor,")), "-m", "ME=x")
    assert "a.yaml:10: access.1.pvs: 'backdoor' matches no record" in done.stderr
