"""Real servers and real clients, on private loopback ports."""

import csv
import io
import json
import os
import queue
import shutil
import signal
import socket
import subprocess
import sys
import textwrap
import threading
import time
from contextlib import closing, contextmanager, redirect_stderr, redirect_stdout, suppress
from http.client import HTTPConnection
from pathlib import Path
from tempfile import TemporaryFile
from unittest import mock
from urllib.parse import urlencode

import caproto as ca
import pytest
from p4p.client.thread import Context
from warm import Fork

from stationioc.serve.loopback import PrivatePorts, loopback_environment

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
PATIENCE = 20
STATIONIOC = [sys.executable, "-m", "stationioc.tools"]
C_IOC = [sys.executable, "-m", "c_ioc"]
INSTALLED = [str(Path(sys.executable).with_name("stationioc"))]  # the same, but started afresh and not forked


def need(present, what):
    """Skip where something is absent, but never in CI."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def shared(relative):
    if not (SHARED / relative).exists():
        pytest.skip(f"needs shared/{relative} beside the checkout")
    return SHARED / relative


def until(condition, timeout=PATIENCE, step=0.02):
    """Wait for a condition to give something true, and return that."""
    deadline = time.monotonic() + timeout
    while True:
        start = time.thread_time()
        if result := condition():
            return result
        assert time.monotonic() < deadline, f"still not so after {timeout} s"
        time.sleep(max(step, min(4 * (time.thread_time() - start), 0.2)))  # a costly question is asked less often


def program_in(folder):
    """The command that runs another copy of stationioc."""
    return [sys.executable, "-c", f"import sys; sys.path[0] = {str(folder)!r}; import stationioc.tools.__main__"]


def spawn(command, env, cwd, **streams):
    if command[:2] == [sys.executable, "-m"]:
        return Fork(command, env, cwd, **streams)
    return subprocess.Popen(command, env=env, cwd=cwd, **streams)


def finish(command, env=None, cwd=None, together=False):
    """Run a command to its end. With `together`, stdout has both streams."""
    with Path(os.devnull).open() as stdin, TemporaryFile("w+") as stdout, TemporaryFile("w+") as stderr:
        process = spawn(command, env, cwd, stdin=stdin, stdout=stdout, stderr=stdout if together else stderr)
        try:
            code = process.wait(100)
        finally:
            process.send_signal(signal.SIGINT)  # first, so that it stops what it has started
            with suppress(subprocess.TimeoutExpired):
                process.wait(PATIENCE / 2)
            process.kill()
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(command, code, stdout.read(), stderr.read())


def stationioc(*arguments, env=None, cwd=None, program=STATIONIOC):
    return finish([*program, *map(str, arguments)], env, cwd)


def c_tool(name):
    """One of the C programs of EPICS base: the one that `make test` has installed, or else the machine's own."""
    program = next(ROOT.glob(f".venv/base/epics/bin/*/{name}"), None) or shutil.which(name)
    need(program, f"{name} of EPICS base on the PATH, or micromamba for `make test` to install it")
    return str(program)


def pipe():
    return [os.fdopen(end, mode, errors="replace") for end, mode in zip(os.pipe(), "rw", strict=True)]


class Server:
    """A process that serves PVs. `lines` has its output, both streams."""

    def __init__(self, command, ports, env, cwd, ready):
        self.command, self.ports, self.env, self.cwd, self._ready = command, ports, env, cwd, ready
        self.start()

    def start(self):
        self.lines = lines = []
        (stdin, self.stdin), (output, stdout) = pipe(), pipe()
        with stdin, stdout:
            self.process = spawn(self.command, self.env, self.cwd, stdin=stdin, stdout=stdout, stderr=stdout)
        self._reader = threading.Thread(target=lines.extend, args=(output,), daemon=True)
        self._reader.start()
        until(lambda: self.said(self._ready) or not self._reader.is_alive(), 60)
        assert self.said(self._ready), self.output

    @property
    def output(self):
        return "".join(self.lines)

    def said(self, text):
        return text in self.output

    def send(self, number):
        self.process.send_signal(number)

    def stop(self, number=signal.SIGTERM):
        if self.process.poll() is None:
            self.send(signal.SIGCONT)
            self.send(number)
        try:
            return self.process.wait(PATIENCE)
        finally:
            self.process.kill()
            self._reader.join(PATIENCE)
            self.stdin.close()


class PvaClient(Context):
    def monitor(self, *arguments, **options):
        """p4p never wakes again if the first update comes before it has noted the subscription."""
        subscription = super().monitor(*arguments, **options)
        subscription._event()
        return subscription


class Lab:
    """Starts servers in a folder, and gives clients that find all of them. The `lab` fixture is one."""

    def __init__(self, folder, repeater_port):
        self.folder = folder
        self.servers = []
        self._ports = [PrivatePorts.free() for _ in range(4)]
        self._closers = []
        self.env = loopback_environment(self._ports, repeater_port)
        self.env["PYTHONPATH"] = os.pathsep.join([str(folder), str(ROOT / "tests")])
        self.env["XDG_STATE_HOME"] = str(folder / "xdg")
        self.install(script="mock_drivers:Script", box="mock_drivers:Box")

    def write(self, name, text):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text))
        return path

    def install(self, **drivers):
        """Register drivers, given as module:Class, by entry point."""
        self.write("testdrivers-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: testdrivers\nVersion: 1\n")
        entries = "".join(f"{name} = {target}\n" for name, target in drivers.items())
        self.write("testdrivers-1.dist-info/entry_points.txt", f"[stationioc.drivers]\n{entries}")

    def serve(self, command, ready, env=None):
        ports = self._ports[len(self.servers)]
        self.servers.append(None)
        self.servers[-1] = Server(command, ports, self.env | ports.settings() | (env or {}), self.folder, ready)
        return self.servers[-1]

    def run(self, file, *arguments, env=None, program=STATIONIOC):
        """`stationioc run`, on a path or on YAML text."""
        path = file if isinstance(file, Path) else self.write(f"ioc{len(self.servers)}.yaml", file)
        server = self.serve([*program, "run", str(path), *arguments], "ready", env)
        server.path = path
        return server

    def c_ioc(self, database):
        """The C IOC of EPICS base, with QSRV."""
        path = self.write(f"ioc{len(self.servers)}.db", database)
        return self.serve([*C_IOC, "-d", str(path)], "initialization complete")

    def tool(self, name, *arguments, check=True):
        """Run caget, pvput or another of the C clients, and return all that it printed."""
        done = subprocess.run(
            [c_tool(name), *map(str, arguments)],
            env=self.env,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=PATIENCE,
        )
        assert done.returncode == 0 or not check, done.stdout
        return done.stdout.strip()

    @contextmanager
    def watching(self, name, *arguments):
        """Run camonitor or pvmonitor; gives the list of its lines so far."""
        lines = []
        with subprocess.Popen([c_tool(name), *arguments], env=self.env, stdout=subprocess.PIPE, text=True) as process:
            reader = threading.Thread(target=lines.extend, args=(process.stdout,), daemon=True)
            reader.start()
            try:
                yield lines
            finally:
                process.kill()
                reader.join()

    def script(self, source, afresh=False):
        """Run Python in a process of its own, as libca clients need; return the JSON that it prints last."""
        name = f"script{len(list(self.folder.glob('script*.py')))}"
        path = self.write(f"{name}.py", source)
        done = finish([sys.executable, str(path)] if afresh else [sys.executable, "-m", name], self.env)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    def ca(self, server=None, **options):
        """A Channel Access connection to a server; by default the first."""
        client = CaClient((server or self.servers[0]).ports.ca, **options)
        self._closers.append(client.close)
        return client

    def pva(self):
        """A p4p client, which gives whole structures."""
        settings = {name: value for name, value in self.env.items() if name.startswith("EPICS_PVA_")}
        context = PvaClient("pva", conf=settings, useenv=False, nt=False)
        self._closers.append(context.close)
        return context

    def pva_monitor(self, name, request=None):
        """Gives a list that fills with updates, once it has the first."""
        updates = []
        subscription = self.pva().monitor(name, updates.append, request=request)
        self._closers.append(subscription.close)
        until(lambda: updates)
        return updates

    def close(self):
        for close in reversed(self._closers):
            close()
        servers = [server for server in reversed(self.servers) if server]
        for server in servers:
            server.stop()
        for server in servers:
            assert not server.said("Traceback"), server.output


class CaClient:
    """One circuit, spoken through caproto's state machine, which checks each message of the server."""

    def __init__(self, port, user="tester", source="127.0.0.1"):
        self.socket = socket.create_connection(("127.0.0.1", port), PATIENCE, (source, 0))
        self.socket.settimeout(None)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.circuit = ca.VirtualCircuit(ca.CLIENT, ("127.0.0.1", port), 0)
        self.reading = threading.Event()  # clear it to stall
        self.reading.set()
        self.closed = False
        self.errors = []
        self._lock = threading.RLock()
        self._channels, self._answers, self._monitors = {}, {}, {}
        self._news = threading.Condition(self._lock)
        self.send(ca.VersionRequest(0, 13), ca.HostNameRequest("test"), ca.ClientNameRequest(user))
        threading.Thread(target=self._receive, daemon=True).start()

    def send(self, *commands):
        with self._lock:
            data = b"".join(bytes(part) for part in self.circuit.send(*commands))
        self.socket.sendall(data)

    def _receive(self):
        try:
            while self.reading.wait() and (data := self.socket.recv(16384)):
                with self._news:
                    for command in self.circuit.recv(data)[0]:
                        self._take(command)
                    self._news.notify_all()
        except OSError:
            pass
        finally:
            self.closed = True

    def _take(self, command):
        self.circuit.process_command(command)
        if isinstance(command, ca.ReadNotifyResponse | ca.WriteNotifyResponse):
            self._answers.pop(command.ioid).put(command)
        elif isinstance(command, ca.EventAddResponse) and command.payload_size:
            self._monitors[command.subscriptionid].append(command)
        elif isinstance(command, ca.ErrorResponse):
            self.errors.append(command)

    def wait_for(self, condition):
        """Like `until`, but it asks only when something has come from the server."""
        with self._news:
            assert self._news.wait_for(condition, PATIENCE)

    def channel(self, name):
        """Raises KeyError if the server does not have it."""
        if name not in self._channels or not self.connected(name):
            with self._lock:
                channel = self._channels[name] = ca.ClientChannel(name.partition(".")[0], self.circuit)
                channel.name = name  # caproto would refuse a filter in JSON5
            self.send(channel.create())
            self.wait_for(lambda: channel.states[ca.CLIENT] in (ca.CONNECTED, ca.FAILED))
        if not self.connected(name):
            raise KeyError(name)
        return self._channels[name]

    def connected(self, name):
        return self._channels[name].states[ca.CLIENT] is ca.CONNECTED

    def has(self, name):
        try:
            return bool(self.channel(name))
        except KeyError:
            return False

    def writable(self, name):
        return bool(self.channel(name).access_rights & ca.AccessRights.WRITE)

    def _ask(self, request):
        answer = self._answers[request.ioid] = queue.Queue()
        self.send(request)
        return lambda: answer.get(timeout=PATIENCE)

    def read(self, name, data_type="time", count=0):
        """The whole response."""
        return self._ask(self.channel(name).read(data_type=data_type, data_count=count))()

    def get(self, name):
        """The value: a number, text, or a list for an array."""
        response = self.read(name)
        if name.endswith("$"):
            return response.data.tobytes().rstrip(b"\0").decode()
        return value_of(response) if self.channel(name).native_data_count == 1 else response.data.tolist()

    def alarm(self, name):
        return alarm_of(self.read(name))

    def start_put(self, name, value, data_type=None, notify=True):
        """Returns a function that waits for the completion, and gives whether the put succeeded."""
        if isinstance(value, str) and name.endswith("$"):
            value, data_type = list(value.encode() + b"\0"), ca.ChannelType.CHAR
        elif isinstance(value, str):
            value, data_type = [value.encode()], ca.ChannelType.STRING
        values = value if hasattr(value, "__len__") else [value]
        request = self.channel(name).write(values, data_type=data_type, data_count=len(values), notify=notify)
        if not notify:
            return self.send(request)
        answer = self._ask(request)
        return lambda: bool(answer().status.success)

    def put(self, name, value, data_type=None):
        return self.start_put(name, value, data_type)()

    def publish(self, device, keys, values, **more):
        """Have a `script` device deliver one batch."""
        assert self.put(f"{device}:send.VAL$", json.dumps({"keys": keys, "values": values, **more}))

    def settle(self, name):
        """Return once all that the server has sent so far is here."""
        self.read(name)

    def monitor(self, name, mask=5, data_type="time", count=0):
        """Gives a list that fills with responses, once it has the first."""
        request = self.channel(name).subscribe(data_type=data_type, data_count=count, mask=mask)
        events = self._monitors[request.subscriptionid] = []
        self.send(request)
        self.wait_for(lambda: events)
        return events

    def close(self):
        self.reading.set()
        if self.socket.fileno() >= 0 and not self.closed:
            self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()


def value_of(response):
    value = response.data[0]
    return value.decode() if isinstance(value, bytes) else value.item()


def values_of(responses):
    return [value_of(response) for response in list(responses)]


def alarm_of(response):
    """Severity and status, by name."""
    severity = ("NO_ALARM", "MINOR", "MAJOR", "INVALID")[response.metadata.severity]
    return severity, ca.AlarmStatus(response.metadata.status).name


def time_of(response):
    """In Unix nanoseconds."""
    stamp = response.metadata.stamp
    return (stamp.secondsSinceEpoch + 631_152_000) * 10**9 + stamp.nanoSeconds


OK = ("NO_ALARM", "NO_ALARM")


def verb(*arguments):
    """A verb that needs no network, in this process, which saves a second. Gives its exit code, stdout and stderr."""
    from stationioc.tools.cli import main

    out, err = io.TextIOWrapper(io.BytesIO()), io.StringIO()
    with (
        mock.patch("sys.argv", ["stationioc", *map(str, arguments)]),
        redirect_stdout(out),
        redirect_stderr(err),
        pytest.raises(SystemExit) as exit,
    ):
        main()
    out.flush()
    return exit.value.code, out.buffer.getvalue().decode(errors="surrogateescape"), err.getvalue()


def printed(*arguments):
    code, out, err = verb(*arguments)
    assert code == 0, err
    return out


def query(store, *arguments):
    """The rows that `stationioc query` prints."""
    return list(csv.DictReader(io.StringIO(printed("query", store, *arguments))))


def fetch(port, path, body=None, headers=(), source="127.0.0.1", **parameters):
    """An HTTP request to loopback; gives the status and the body. `start` and `end` stand for from and to."""
    names = {"start": "from", "end": "to"}
    text = urlencode({names.get(key, key): value for key, value in parameters.items()}, doseq=True)
    with closing(HTTPConnection("127.0.0.1", port, timeout=PATIENCE, source_address=(source, 0))) as http:
        payload = body if isinstance(body, bytes | None) else json.dumps(body)
        http.request("GET" if body is None else "POST", f"{path}?{text}", payload, dict(headers))
        reply = http.getresponse()
        return reply.status, reply.read()


def fetch_json(*arguments, **options):
    status, body = fetch(*arguments, **options)
    assert status == 200, body
    return json.loads(body, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))
