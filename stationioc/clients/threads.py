"""Keeping Python's state for the threads of libca and pvxs.

Python makes a state for each callback from a thread that is not its own, and destroys it afterwards. That costs
several times what the callback does.
"""

import ctypes
import os
import threading
from contextlib import suppress
from ctypes import c_int, c_void_p
from functools import cache

from epicscorelibs.path import get_lib

_hold_state = ctypes.PYFUNCTYPE(c_int)(("PyGILState_Ensure", ctypes.pythonapi))
_own_state = ctypes.PYFUNCTYPE(c_void_p)(("PyThreadState_Get", ctypes.pythonapi))
_clear_state = ctypes.PYFUNCTYPE(None, c_void_p)(("PyThreadState_Clear", ctypes.pythonapi))
_delete_state = ctypes.PYFUNCTYPE(None, c_void_p)(("PyThreadState_Delete", ctypes.pythonapi))


@cache
def _base() -> ctypes.PyDLL:
    """Not at import, since loading it starts threads."""
    base = ctypes.PyDLL(get_lib("Com"))
    base.epicsEventMustCreate.restype = c_void_p
    base.epicsEventTryWait.argtypes = base.epicsEventDestroy.argtypes = [c_void_p]
    base.epicsAtThreadExit.argtypes = [c_void_p, c_void_p]
    return base


class _ThisThread(threading.local):
    is_kept = False


this_thread = _ThisThread()
_states: dict[int, int] = {}  # each with the event that its thread signals as it ends
_keeping = threading.Lock()


def keep_state() -> None:
    """Only in a thread that EPICS started, and only once. It frees the states of those that have ended."""
    this_thread.is_kept = True
    _hold_state()
    # Where it may, EPICS gives its threads real-time priority. A flood of events would then starve ours of their core.
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    # No Python may run as the thread ends, for the interpreter may have gone by then.
    base = _base()
    base.epicsAtThreadExit(base.epicsEventMustTrigger, event := base.epicsEventMustCreate(0))
    with _keeping:
        ended = [(state, _states.pop(state)) for state in list(_states) if base.epicsEventTryWait(_states[state]) == 0]
        _states[_own_state()] = event
    if ended:
        # In a thread of its own: from Python 3.12, a thread that deletes another's state loses track of its own.
        with suppress(RuntimeError):  # the interpreter is ending, and frees them itself
            threading.Thread(target=_free, args=(ended,), name="free states", daemon=False).start()


def _free(ended: list[tuple[int, int]]) -> None:
    for state, event in ended:
        _clear_state(state)
        _base().epicsEventDestroy(event)
    for state, _ in ended:
        _delete_state(state)
