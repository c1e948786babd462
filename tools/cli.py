"""The `stationioc` command."""

import codecs
import gc
import io
import os
import sys
from importlib import import_module
from importlib.util import find_spec, module_from_spec

from stationioc.errors import StationError, reason


def _defer_setuptools() -> None:
    """p4p needs two functions of setuptools_dso, whose package would load all of setuptools: a quarter of our start."""
    if "setuptools_dso" in sys.modules or not ((spec := find_spec("setuptools_dso")) and (loader := spec.loader)):
        return
    package = sys.modules[spec.name] = module_from_spec(spec)

    def find(name: str) -> object:
        if name in ("dylink_prepare_dso", "find_dso"):
            return getattr(import_module("setuptools_dso.runtime"), name)
        del package.__dict__["__getattr__"]
        loader.exec_module(package)
        return getattr(package, name)

    package.__dict__["__getattr__"] = find


def main() -> None:
    # Nothing here multiplies matrices, and each idle BLAS thread costs start-up time and memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("PVXS_LOG", "pvxs.tcp.io=CRIT")  # or it logs each client that vanishes, past our rate limit
    gc.set_threshold(50_000)  # imports and big files make many objects, and next to no garbage
    _defer_setuptools()
    if isinstance(sys.stdout, io.TextIOWrapper) and codecs.lookup(sys.stdout.encoding).name != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from .verbs import app

        app(prog_name="stationioc")
    except KeyboardInterrupt:
        sys.exit(130)
    except (StationError, OSError) as error:
        place = getattr(error, "filename", None) or "stationioc"
        print(error if isinstance(error, StationError) else f"{place}: {reason(error)}", file=sys.stderr)
        if isinstance(error, OSError):  # or Python would try again, as it exits, to write what failed
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        sys.exit(1)
