from xml.etree import ElementTree

from p4p.client.thread import Context

from stationioc.serve.loopback import PrivatePorts
from support import PATIENCE, printed

FILE = """
    ioc: t
    description: "<b> & ${HOME} \\a"
    devices:
      d: {driver: sim, records: {"r{1..401}": {type: ai, io: {signal: ramp}}}}
    tree:
      a/b:
        branches:
          inner: {records: {x: {type: ao, high: 1, desc: '$5 or ${X} or \\$6'}}}
"""


def test_the_tree_long_lists_and_a_users_text(lab):
    printed("screens", lab.write("t.yaml", FILE), "-o", out := lab.folder / "out")
    overview = ElementTree.parse(out / "overview.bob")
    assert "<b> & \\${HOME} \\x07" in [text.text for text in overview.iter("text")]
    branch = ElementTree.parse(out / next(file.text for file in overview.iter("file") if "branch" in file.text))
    assert "pva://a/b:inner:severity" in [pv.text for pv in branch.iter("pv_name")]
    assert [pv.text for pv in ElementTree.parse(out / "device_d+2.bob").iter("pv_name")][-1] == "pva://d:r401"
    alarms = ElementTree.parse(out / "alarms.xml")
    assert (
        alarms.find("component/component[@name='a/b']/component[@name='inner']/pv").get("name") == "pva://a/b:inner:x"
    )
    inner = ElementTree.parse(out / "branch_a=2Fb.inner.bob")
    assert [tip.text for tip in inner.iter("tooltip")] == [r"$5 or \${X} or \\$6"]


def settings_of(file):
    printed("screens", file, "-o", out := file.parent / "out")
    lines = (out / "settings.ini").read_text().splitlines()
    return dict(line.partition("/")[2].split("=", 1) for line in lines)


def test_the_name_servers_alone_find_an_ioc(lab):
    ports = PrivatePorts.free()
    file = lab.write("t.yaml", f"{{ioc: t, ports: {{pva: {ports.pva}}}, records: {{x: {{type: ao, val: 2}}}}}}")
    lab.run(file, env={"EPICS_PVAS_SERVER_PORT": "", "EPICS_PVA_SERVER_PORT": ""})
    settings = settings_of(file)
    assert settings["config_names"] == settings["config_name"] == "t"
    only = {"EPICS_PVA_NAME_SERVERS": settings["epics_pva_name_servers"], "EPICS_PVA_AUTO_ADDR_LIST": "NO"}
    with Context("pva", conf=only | {"EPICS_PVA_BROADCAST_PORT": str(ports.pva_search)}, useenv=False) as client:
        assert client.get("x", timeout=PATIENCE) == 2


def test_each_process_of_a_site_is_a_name_server(lab):
    lab.write("a.yaml", "{ioc: a, prefix: 'A:', listen: 127.0.0.2, ports: {pva: 7000}}")
    lab.write("b.yaml", "{ioc: b, prefix: 'B:'}")
    site = lab.write("s.yaml", "{site: s, prefix: 'S:', first_port: 6000, processes: {a: a.yaml, b: b.yaml}}")
    assert settings_of(site)["epics_pva_name_servers"] == "127.0.0.1:6001 127.0.0.2:7000 127.0.0.1:6007"
