"""Deleting a feature's folder and its line in kinds.py leaves an IOC that works."""

import shutil
import tomllib

import pytest

from support import ROOT, program_in, stationioc, until

FEATURES = sorted(path.parent.name for path in ROOT.glob("stationioc/features/*/__init__.py"))
IOC = """
    ioc: bare
    state: state
    devices:
      d: {driver: sim, records: {n: {type: ai, scan: fast, io: {signal: ramp}}}}
    records:
      x: {type: ao, val: 1}
      doubled: {type: calc, calc: 2*A, inpa: x}
"""


def without(features, folder):
    """A copy of the source, and the command that runs it."""
    folders = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-dir"]
    for package, source in folders.items():
        shutil.copytree(ROOT / source, folder / package.replace(".", "/"))
    kinds = folder / "stationioc/kinds.py"
    lines = kinds.read_text().splitlines(keepends=True)
    for name in features:
        shutil.rmtree(folder / "stationioc/features" / name)
        (line,) = (line for line in lines if f"features.{name}." in line)
        lines.remove(line)
    kinds.write_text("".join(lines))
    return program_in(folder)


@pytest.mark.parametrize("features", [FEATURES, FEATURES[::2], FEATURES[1::2]], ids="-".join)
def test_an_ioc_needs_none_of_them(lab, features):
    program = without(features, lab.folder / "source")
    ioc = lab.run(IOC, program=program)
    ca = lab.ca()
    assert ca.put("x", 4) and ca.get("doubled") == 8 and ca.put("ioc:reload", 1)
    until(lambda: ca.get("d:n") > 0 and lab.pva().get("x").value == 4)
    assert ioc.stop() == 0
    if features == FEATURES:
        done = stationioc("check", lab.write("a.yaml", "{ioc: a, journal: {}, alerts: {}}"), program=program)
        assert "unknown key 'journal'" in done.stderr and "unknown key 'alerts'" in done.stderr
