import json
import os
import shutil
import signal
import subprocess
import sys

import psutil

from support import PATIENCE, need, stationioc, until


def test_the_demos_own_commands_work_and_ctrl_c_leaves_nothing(lab):
    env = lab.env | {"PATH": os.defpath}
    command = [sys.executable, "-m", "stationioc.tools", "demo"]
    options = {"cwd": lab.folder, "env": env, "text": True, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, start_new_session=True, **options) as demo:
        try:
            lines = []
            while not (line := demo.stdout.readline()).startswith("ready"):
                assert line, lines
                lines.append(line)
            children = psutil.Process(demo.pid).children()
            script = "".join(line for line in lines[1:] if "monitor " not in line)

            def works():
                done = subprocess.run(["sh", "-e", "-c", script], timeout=60, **options)
                return done.returncode == 0 and ",1200.0,0,0" in done.stdout and "ARAGATS:nm:corrected,2" in done.stdout

            until(works, 60)
        finally:
            os.killpg(demo.pid, signal.SIGINT)
        assert demo.wait(PATIENCE) == 0
        assert "Traceback" not in demo.stdout.read()
    assert children
    assert not any(child.is_running() for child in children)


def test_the_benchmark_runs():
    need(shutil.which("cc"), "a C compiler")
    done = stationioc("bench", "monitors", "--records", 50, "--seconds", 0.5, "--json")
    assert done.returncode == 0, done.stderr
    figures = json.loads(done.stdout)
    for server in ("stationioc", "C IOC"):
        assert figures[server]["records connected"] == 50
        assert figures[server]["updates delivered a second"] > 0
