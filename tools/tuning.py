"""Settings of the interpreter and of the allocator, for a process that is ours alone."""

import ctypes
import logging
import sys
from contextlib import suppress

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


def tune() -> None:
    sys.setswitchinterval(0.001)  # a thread with a frame or a put in hand must not wait 5 ms for another to yield
    logging._srcfile = None  # as the logging HOWTO advises: no line of ours shows its caller or thread
    logging.logThreads = logging.logMultiprocessing = False
    # glibc would give each batch's arrays back to the kernel, and fault their pages in again for the next.
    with suppress(AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_THRESHOLD, 8 * 2**20)
        mallopt(M_TRIM_THRESHOLD, 16 * 2**20)
