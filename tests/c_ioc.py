"""The C IOC of EPICS base with QSRV, as `python -m pvxslibs.ioc` runs it, but it does not lock its memory.

It would do so where it may, as for root, and a fork would then copy every page of its parent.
"""

import ctypes
import runpy

from epicscorelibs import ioc

if __name__ == "__main__":
    ctypes.c_int.in_dll(ioc.dbCore, "dbThreadRealtimeLock").value = 0
    runpy.run_module("pvxslibs.ioc", run_name="__main__")
