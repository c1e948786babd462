import json
import shutil

from support import need, stationioc


def test_the_benchmark_runs():
    need(shutil.which("cc"), "a C compiler")
    done = stationioc("bench", "monitors", "--records", 50, "--seconds", 0.5, "--json")
    assert done.returncode == 0, done.stderr
    figures = json.loads(done.stdout)
    for server in ("stationioc", "C IOC"):
        assert figures[server]["records connected"] == 50
        assert figures[server]["updates delivered a second"] > 0


def test_clients_that_leave_at_any_stage_stop_no_server():
    done = stationioc("bench", "visitors", "--seconds", 0.3, "--json")
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    figures = json.loads(done.stdout)
    assert all(figures[kind]["open files gained"] < 10 for kind in ("CA", "PVA", "PVA by p4p", "HTTP", "WebSocket"))
