import subprocess
import sys
import tomllib

import stationioc
from support import ROOT


def test_every_package_is_listed_for_the_wheel():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = {
        ".".join([name, *path.parent.relative_to(ROOT / folder).parts])
        for name, folder in settings["package-dir"].items()
        for path in (ROOT / folder).rglob("__init__.py")
    }
    assert found == set(settings["packages"])


def test_the_public_names_exist():
    assert all(getattr(stationioc, name).__name__ for name in stationioc.__all__)


def test_a_station_does_not_import_the_archive():
    program = "import sys, stationioc.tools.verbs, stationioc.station.ioc, stationioc.drivers.sim; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pyarrow", "stationioc.archive"} & set(modules)
