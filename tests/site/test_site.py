import json
import os
import shlex
import signal
import socket
import subprocess
import sys

import psutil

from stationioc.serve.loopback import free_port
from stationioc.tools.processes import STATIONIOC
from support import PATIENCE, Server, printed, stationioc, until, verb

IOC = """
    ioc: one
    prefix: "$(P):"
    description: The first
    records:
      hv: {type: ao, egu: V, val: 5, drvl: -10, drvh: 10, high: 8}
      mode: {type: mbbo, states: [Off, On]}
      trace: {type: waveform, ftvl: short, nelm: 3}
"""


def site_file(lab, more=""):
    lab.write("one.yaml", IOC)
    return lab.write(
        "site.yaml",
        f"""
        site: hill
        prefix: "S:"
        first_port: {free_port(21)}
        timeout: 2s
        processes:
          one: {{file: one.yaml, macros: {{P: ONE}}}}
          {more}
        """,
    )


def test_a_site_looks_after_its_processes(lab):
    path = site_file(lab, "two: two.yaml\n        watch: {far: 'FAR:'}")
    lab.write("two.yaml", "{ioc: two, prefix: 'TWO:', records: {x: {type: oa}}}")
    site = lab.serve([sys.executable, "-m", "stationioc.tools", "run", str(path)], "ready")
    exports = dict(word.split("=", 1) for word in shlex.split(printed("env", path))[1:])
    for name in ("EPICS_CA_ADDR_LIST", "EPICS_PVA_ADDR_LIST"):
        lab.env[name] += " " + exports[name]
    ca, pva = lab.ca(), lab.pva()

    def shell(*words):
        done = stationioc(*words, env=lab.env | {"STATIONIOC_SITE": exports["STATIONIOC_SITE"]})
        return done.returncode, done.stdout + done.stderr

    def state(name):
        return ca.get(f"S:ioc:member:{name}:state"), ca.get(f"S:ioc:member:{name}:restarts")

    assert "unknown record type 'oa'" in ca.get("S:ioc:member:two:status.VAL$")
    lab.write("two.yaml", "{ioc: two, prefix: 'TWO:'}")
    assert shell("put", "ONE:hv", -20) == (0, "ONE:hv -10.0 V\n")
    until(lambda: state("two")[0] == 1 and ca.alarm("S:ioc:member:far:state")[0] == "MAJOR")
    code, text = shell("status", "--json")
    rows = {row["name"]: row for row in map(json.loads, text.splitlines())}
    assert code == 3 and rows["far"]["state"] == "Silent" and rows["far"]["last_seen"] == ""
    assert [rows["one"][key] for key in ("kind", "state", "status", "description")] == [
        "ioc",
        "Running",
        "OK",
        "The first",
    ]
    assert rows["one"]["last_seen"] and rows["one"]["address"].startswith("127.0.0.1:")

    for restarts, number in enumerate((signal.SIGKILL, signal.SIGSTOP), 1):
        os.kill(lab.pva().get("ONE:ioc:PROCESS_ID").value, number)
        until(lambda: state("one") == (1, restarts))  # noqa: B023
    assert site.said("one had no heartbeat")
    assert lab.tool("caget", "-t", "ONE:hv") == "-10"
    assert shell("restart", "S:", "one") == (0, "restarted\n") and state("one") == (1, 2)
    assert "did you mean 'one'" in shell("reload", "S:", "oen")[1]

    path.write_text(path.read_text().replace("two: two.yaml", ""))
    assert shell("reload", "S:", "--json") == (0, '{"result": "reloaded"}\n')
    until(lambda: pva.get("S:ioc:registry")["value.name"] == ["one", "far"])
    until(lambda: sum("run" in child.cmdline() for child in psutil.Process(site.process.pid).children()) == 1)
    family = psutil.Process(site.process.pid).children(recursive=True)
    site.stop(signal.SIGKILL)
    until(lambda: all(not child.is_running() or child.status() == psutil.STATUS_ZOMBIE for child in family))


def test_get_put_and_monitor(lab):
    lab.run(IOC, "-m", "P=ONE")
    lab.c_ioc('record(ao, "C:x") {}')

    def shell(*words):
        return stationioc(*words, env=lab.env)

    command = [sys.executable, "-m", "stationioc.tools", "monitor", "ONE:mode", "-n", "2", "--json"]
    with subprocess.Popen(command, env=lab.env, stdout=subprocess.PIPE, text=True) as monitor:
        assert json.loads(monitor.stdout.readline())["status"] == "UDF"
        assert shell("put", "ca://ONE:mode", "On").stdout == "ONE:mode On\n"
        assert json.loads(monitor.stdout.readline())["value"] == "On"
        assert monitor.wait(PATIENCE) == 0
    assert shell("put", "ca://C:x", 2.5).stdout == "C:x 2.5\n"
    assert shell("put", "ONE:trace", 1, -2).stdout == "ONE:trace 1 -2\n"
    refused = shell("put", "ONE:ioc:HEARTBEAT", 1)
    assert refused.returncode == 1 and "read-only" in refused.stderr
    done = shell("get", "ONE:hv", "ca://ONE:trace", "nothing", "-w", 1.5, "--json")
    assert done.returncode == 1 and "nothing was not found" in done.stderr
    assert [json.loads(line).get("value") for line in done.stdout.splitlines()] == [5, [1, -2], None]


def test_check_reads_every_file_of_a_site(lab):
    code, _, errors = verb(
        "check", site_file(lab, "again: {file: one.yaml, macros: {P: ONE}}\n          lost: lost.yaml")
    )
    assert code == 1 and "processes.again: one has its prefix too" in errors and "there is no file" in errors
    lab.write("two.yaml", "{ioc: two, prefix: 'TWO:', records: {x: {type: oa}}}")
    assert "two.yaml:1: records.x.type" in verb("check", site_file(lab, "two: two.yaml"))[2]


def test_the_unit_runs_and_feeds_its_watchdog(lab):
    path = lab.write("a 100% file.yaml", IOC)
    unit = dict(line.split("=", 1) for line in printed("systemd", path, "-m", "P=A").splitlines() if "=" in line)
    assert unit["Type"] == "notify" and int(unit["WatchdogSec"]) > 2
    command = shlex.split(unit["ExecStart"].replace("%%", "%"))
    assert command[-1] == f"--state={os.environ['XDG_STATE_HOME']}/stationioc"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(name := f"\0stationioc-test-{os.getpid()}")
        systemd.settimeout(PATIENCE)
        lab.serve(command, "ready", {"NOTIFY_SOCKET": f"@{name[1:]}"})
        until(lambda: systemd.recv(100) == b"READY=1")
        assert systemd.recv(100) == b"WATCHDOG=1"


def test_base_s_clients_reach_every_process_by_the_printed_line(lab):
    lab.write("stationioc/__init__.py", "raise SystemExit('a clone in the working folder is not the package')")
    lab.write("two.yaml", "{ioc: two, prefix: 'TWO:', records: {x: {type: ao, val: 1, hihi: 2}}}")
    lab.write("web.yaml", f"{{console: web, prefix: 'WEB:', http: {(port := free_port())}}}")
    path = site_file(lab, "two: two.yaml\n          web: web.yaml")
    path.write_text(path.read_text().replace("timeout: 2s", ""))
    lab.env = {name: value for name, value in lab.env.items() if name != "PYTHONPATH"}
    site = Server([*STATIONIOC, "run", str(path)], None, lab.env, lab.folder, "ready")
    lab.servers.append(site)
    assert site.said("two: Running") and site.said(f"The console is at http://127.0.0.1:{port}/")
    lab.env |= dict(word.split("=", 1) for word in shlex.split(next(n for n in site.lines if "export" in n))[1:])
    assert sorted(line.split()[3] for line in lab.tool("pvget", "ONE:hv", "TWO:x").splitlines()) == ["1", "5"]
    assert lab.tool("caget", "-t", "ONE:hv", "TWO:x").split() == ["5", "1"]
    lab.tool("pvput", "TWO:x", 3)
    for target in ("S:", "TWO:"):
        done = until(lambda: (done := stationioc("status", target, env=lab.env)).returncode == 3 and done)  # noqa: B023
        assert "TWO:x: MAJOR HIHI" in done.stdout and not done.stderr
