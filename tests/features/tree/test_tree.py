import json

from p4p.nt import NTURI

from support import ROOT, printed, stationioc, until

FILE = """
    ioc: t
    prefix: "T:"
    access: [{pvs: ["*2:m2:hv"], write: false}, {write: true}]
    devices:
      "u{1..2}": {driver: sim}
    tree:
      "s{1..2}": {layout: stave.yaml, device: u$(N)}
    groups:
      volts: ["s2:*:hv", "s1:m{1..2}:hv"]
"""
STAVE = """
    branches:
      "m{1..2}":
        records:
          hv: {type: ao, normal: 100, lopr: 0, low: 50, high: 200, hihi: 300, hopr: 500, io: {}}
          twice: {type: calc, calc: 2*A, inpa: hv}
"""


def test_severities_requests_and_groups(lab):
    lab.write("stave.yaml", STAVE)
    lab.run(FILE)
    ca, pva = lab.ca(), lab.pva()
    done = stationioc("tree", "T:", "s2", "--match", "hv", "--set", 150, "--json", env=lab.env)
    rows = [json.loads(line) for line in done.stdout.splitlines()]
    assert done.returncode == 1 and "1 of 2 puts failed" in done.stderr
    assert (rows[0]["name"], rows[0]["value"], rows[0]["error"]) == ("T:s2:m1:hv", "150.0", "")
    assert "access rules" in rows[1]["error"]
    assert "T:s2:m1:twice 300.0" in " ".join(lab.tool("pvcall", "T:ioc:tree", "branch=s2:m1").split())
    request = NTURI([("match", "s"), ("value", "s")]).wrap("", kws={"match": "s1:*hv", "value": "25"})
    assert pva.rpc("T:ioc:tree", request)["value.severity"] == ["MINOR", "MINOR"]
    assert ca.put("T:s1:m2:hv", 900)
    summaries = ("s1:m1:", "s1:m2:", "s1:", "s2:", "ioc:device:u1:", "ioc:device:u2:", "ioc:")
    until(lambda: [ca.get(f"T:{path}severity") for path in summaries] == [1, 2, 2, 0, 2, 0, 2])
    until(lambda: ca.get("T:group:volts:normalised") == [160, 0, 32, 255])
    table = pva.get("T:group:volts")["value"]
    assert table["name"] == ["T:s2:m1:hv", "T:s2:m2:hv", "T:s1:m1:hv", "T:s1:m2:hv"] and table["value"][3] == 900


def test_the_trackers_names_and_addresses():
    tracker = ROOT / "iocs/tracker.yaml"
    lines = [line.split() for line in printed("tree", tracker, "--address", "*/channel=*").splitlines()]
    assert len(lines) == len({address for _, address in lines}) == 2048
    assert ["SCT:layer4:stave3:module02:hv", "can4/elmb4-3/channel=5"] in lines
