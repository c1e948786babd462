import shutil
import subprocess
import sys
import tomllib
import zipfile

import stationioc
from stationioc.kinds import FEATURES, KINDS
from support import ROOT


def test_the_wheel_has_every_file_of_the_source(tmp_path):
    folders = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-dir"]
    for name in (*folders.values(), "pyproject.toml", "setup.py", "README.md", "LICENSE"):
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, tmp_path)
    expected = {
        f"{package.replace('.', '/')}/{path.relative_to(tmp_path / folder)}"
        for package, folder in folders.items()
        for path in (tmp_path / folder).rglob("*.*")
    }
    build = "import setuptools.build_meta as backend; backend.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.startswith("stationioc/")} == expected
        assert "stationioc/console/static/uPlot.iife.js" in expected
        assert (
            "uplot"
            not in wheel.read(next(name for name in wheel.namelist() if name.endswith("METADATA")))
            .decode()
            .partition("\n\n")[0]
        )


def test_the_public_names_exist():
    assert all(hasattr(stationioc, name) for name in stationioc.__all__)


def test_a_station_does_not_import_the_archive():
    names = [f"stationioc.{name.partition(':')[0]}" for entry in (KINDS["ioc"], *FEATURES) for name in entry]
    program = f"import sys, stationioc.tools.verbs, stationioc.drivers.sim, {', '.join(names)}; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pyarrow", "stationioc.archive"} & set(modules)
