"""Starts `python -m MODULE` by forking a parent that has imported stationioc, which saves a second of CPU each time.

The child has its own arguments, environment, folder and streams. At its end it waits for its threads and runs its exit
handlers, but frees nothing. It cannot show what importing or the interpreter's last steps do, nor heed any PYTHON*
variable but PYTHONPATH: `support.INSTALLED` is for that.
"""

import atexit
import gc
import importlib
import json
import os
import pkgutil
import runpy
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache

ADDRESS = "STATIONIOC_TESTS_PARENT"


def start():
    """The one parent of this process and of those that inherit its environment. It ends when this process does."""
    if ADDRESS in os.environ:
        return
    folder = tempfile.mkdtemp()
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address := f"{folder}/parent")
        listener.listen()
        command = [sys.executable, "-P", __file__, str(listener.fileno())]
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, pass_fds=[listener.fileno()]
        )
    os.environ[ADDRESS] = address
    atexit.register(shutil.rmtree, folder)
    atexit.register(process.communicate, timeout=20)


class Fork:
    """What the tests use of `Popen`. The three streams are open files."""

    def __init__(self, command, env, cwd, stdin, stdout, stderr):
        self.args, self.returncode = command, None
        start()
        self._channel = socket.socket(socket.AF_UNIX)
        self._channel.connect(os.environ[ADDRESS])
        socket.send_fds(self._channel, [b"."], [file.fileno() for file in (stdin, stdout, stderr)])
        request = [command[2:], dict(os.environ if env is None else env), os.path.abspath(cwd or ".")]  # noqa: PTH100
        self._channel.sendall(json.dumps(request).encode() + b"\n")
        self.pid = self._hear()

    def _hear(self):
        return int(self._channel.recv(10, socket.MSG_WAITALL))

    def poll(self, timeout=0):
        if self.returncode is None and select.select([self._channel], [], [], timeout)[0]:
            self.returncode = self._hear()
            self._channel.close()
        return self.returncode

    def wait(self, timeout):
        if self.poll(timeout) is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def build_verbs_once():
    """Typer would read the signature of every verb again for each command."""
    typer = importlib.import_module("typer.main")
    typer.get_command = cache(typer.get_command)


def _find_drivers():
    from stationioc.errors import StationError
    from stationioc.layout.entry_points import driver_names, find_driver, find_simulator

    for name in driver_names():
        with suppress(StationError):
            find_driver(name)
            find_simulator(name)


def _build_models():
    from stationioc.kinds import PARTS
    from stationioc.layout.files import DeviceKeys, ServerFile
    from stationioc.layout.record_types import RECORD_TYPES
    from stationioc.yamlfile.model import Model, extended

    for names in PARTS.values():
        parts, linked = list(map(pkgutil.resolve_name, names)), []
        for make in (make for part in parts for make in part.record_types().values()):
            with suppress(ImportError):
                linked.append(make())
        for model in (ServerFile, DeviceKeys, *RECORD_TYPES.values(), *linked):
            extended(model, tuple(extension for part in parts for extension in part.keys))
    models = [Model]
    for model in models:
        model.model_rebuild(raise_errors=False)
        models += model.__subclasses__()


def _warm_up():
    from stationioc.tools.cli import main

    build_verbs_once()
    # These start threads of EPICS as they load, which a fork would lose. So each child loads them, and what needs them.
    threaded = ("p4p", "epicscorelibs.ca", "epicscorelibs.ioc")
    sys.modules.update(dict.fromkeys(threaded))
    sys.argv[1:] = ["--version"]
    with suppress(SystemExit):
        main()  # it has settings that must come before the imports
    for name in ("stationioc", "stationioc.drivers"):
        for module in pkgutil.walk_packages(importlib.import_module(name).__path__, f"{name}."):
            with suppress(ImportError):
                importlib.import_module(module.name)
    for name in ("aio_pika", "aiohttp.web", "apprise", "asyncua", "duckdb", "pandas"):
        importlib.import_module(name)
    # Each of these looks through all modules for its own file, and does so again for each library.
    base, _ = map(importlib.import_module, ("epicscorelibs.path", "pvxslibs.path"))
    base.get_lib = cache(base.get_lib)
    for name in ("ca", "Com", "dbCore", "dbRecStd"):
        base.get_lib(name)
    _find_drivers()
    _build_models()
    for name in threaded:
        del sys.modules[name]
    sys.stdout.flush()
    gc.freeze()


def _serve(listener):
    """Returns in each child, with what it is to run. Between the two stands a process that reports the child's end."""
    with listener:
        while 0 not in select.select([0, listener], [], [])[0]:
            channel = listener.accept()[0]
            if not os.fork():
                break
            channel.close()
            with suppress(ChildProcessError):
                while os.waitpid(-1, os.WNOHANG)[0]:
                    pass
        else:
            with suppress(ChildProcessError):
                while True:
                    os.wait()
            os._exit(0)
    with channel, channel.makefile() as lines:
        descriptors = socket.recv_fds(channel, 1, 3)[1]
        request = json.loads(lines.readline())
        child = os.fork()
        for number, descriptor in enumerate(descriptors):
            if not child:
                os.dup2(descriptor, number)
            os.close(descriptor)
        if not child:
            return request
        with suppress(OSError):
            channel.sendall(b"%10d" % child)
            channel.sendall(b"%10d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        os._exit(0)


def _leave():
    """The last exit handler. Freeing the parent's modules would cost as much as the whole start."""
    if code is not None:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)


if __name__ == "__main__":
    code = None
    atexit.register(_leave)
    listener = socket.socket(fileno=int(sys.argv[1]))
    _warm_up()
    sys.argv, environment, folder = _serve(listener)
    importlib.reload(sys.modules["stationioc.serve.loopback"])  # or all children would try the same ports in turn
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.path[:0] = filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))
    try:
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
        code = 0
    except SystemExit as end:
        code = end.code if isinstance(end.code, int) else None
        raise
