from xml.etree import ElementTree

from support import printed

FILE = """
    ioc: t
    description: "<b> & ${HOME} \\a"
    devices:
      d: {driver: sim, records: {"r{1..401}": {type: ai, io: {signal: ramp}}}}
    tree:
      a/b:
        branches:
          inner: {records: {x: {type: ao, high: 1}}}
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
