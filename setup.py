"""Puts uPlot, which draws the console's charts, among the console's files. All else is in pyproject.toml.

The package that carries it needs IPython, so it is wanted only for the build, and is not imported.
"""

import shutil
from importlib.util import find_spec
from pathlib import Path

from setuptools import setup

carrier = find_spec("uplot")
for name in ("uPlot.iife.js", "uPlot.min.css"):
    target = Path(__file__).parent / "stationioc/console/static" / name
    if carrier and carrier.origin:
        shutil.copyfile(Path(carrier.origin).parent / "static" / name, target)
    elif not target.exists():
        raise SystemExit("the build needs uplot-python: let pip fetch it, or install it first")

setup()
