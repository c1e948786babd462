"""Runs the examples of each page, in order, in a folder of its own.

A block after `<!-- file: NAME -->` is written there. A file of a known kind must be valid. Python runs. Each `$`
command of a console block must succeed and print the lines below it, in which `...` stands for anything.
`<!-- data: NAME -->` puts that file of the shared data there.

Files are written before the first command, except in the tutorial, which is followed step by step. There a block after
`<!-- append: NAME -->` is added to a file, and one after `<!-- typed -->` is typed at the first server.
"""

import os
import re
import shlex
import sys
import tomllib
from pathlib import Path

import pytest
import warm

from stationioc.kinds import KINDS
from stationioc.serve.loopback import free_port
from support import ROOT, STATIONIOC, c_tool, finish, printed, shared, until

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"(?:<!-- (?:(file|append|typed):? ?(\S*)) -->\n)?```(\w*)\n(.*?)```", re.DOTALL)
SERVERS = ("stationioc run ", "stationioc sim ", "python -m stationioc.drivers.")


SHIM = f"""#!{sys.executable} -IS
import sys
sys.path.append({str(ROOT / "tests")!r})
from warm import Fork
sys.exit(Fork({STATIONIOC!r} + sys.argv[1:], None, None, sys.stdin, sys.stdout, sys.stderr).wait(100))
"""


def words_of(command, afresh):
    """A plain `stationioc` or `python` command is forked, unless it is to start afresh. Others go to the shell."""
    program, *words = shlex.split(command)
    if afresh or re.search(r"[|<>;&$*]", re.sub(r'"[^"$]*"', "", command)):
        return None
    if program == "stationioc":
        return [*STATIONIOC, *words]
    if program == "python" and words[0].endswith(".py"):
        words[:1] = ["-m", words[0].removesuffix(".py")]
    return [sys.executable, *words] if program == "python" else None


def shell(lab, command, expected, afresh=False):
    folders = [str(Path(program).parent) for program in (sys.executable, c_tool("caget"))]
    if not afresh:  # so that the shell's `stationioc` is forked too
        (shim := lab.write(".bin/stationioc", SHIM)).chmod(0o755)
        folders.insert(0, str(shim.parent))
    env = lab.env | {"PATH": os.pathsep.join([*folders, os.defpath]), warm.ADDRESS: os.environ[warm.ADDRESS]}
    pattern = ".*".join("^" + re.escape(" ".join(line.split())).replace(r"\.\.\.", "[^\n]*") + "$" for line in expected)
    output = ""

    def works():
        nonlocal output
        done = finish(words_of(command, afresh) or ["sh", "-c", command], env, lab.folder, together=True)
        output = "\n".join(" ".join(line.split()) for line in done.stdout.splitlines())
        return done.returncode == 0 and re.search(pattern, output, re.DOTALL | re.MULTILINE)

    try:
        until(works, step=0.3)
    except AssertionError:
        pytest.fail(f"$ {command}\n{output}")


def run_commands(lab, text, afresh):
    for entry in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
        command, *expected = entry.splitlines()
        if command.startswith("cd "):
            lab.folder /= command.removeprefix("cd ")
            lab.env["PYTHONPATH"] = str(lab.folder)
        elif found := re.fullmatch(r'eval "\$\((stationioc env \S+)\)"', command):
            exported = finish(words_of(found[1], False), lab.env, lab.folder).stdout
            lab.env |= dict(word.split("=", 1) for word in shlex.split(exported)[1:])
        elif command.startswith(SERVERS) or command.endswith(" &"):
            command = command.removesuffix(" &").replace("$PORT", lab.env["PORT"])
            program, *words = shlex.split(command)
            installed = [str(Path(sys.executable).with_name(program)), *words]
            lab.serve(words_of(command, afresh) or installed, "ready")
        else:
            shell(lab, command, expected, afresh)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(lab, page, monkeypatch):
    monkeypatch.syspath_prepend(lab.folder)
    warm.start()
    blocks, stepwise = BLOCK.findall(page.read_text()), page.name == "tutorial.md"
    lab.env["PORT"] = lab.env["FIRST_PORT"] = str(free_port(27))
    lab.env |= {name: str(free_port()) for name in ("OVEN_PORT", "HTTP_PORT", "CONSOLE_PORT")}
    for name in re.findall(r"<!-- data: (\S+) -->", page.read_text()):
        (lab.folder / name).symlink_to(shared(f"data/{name}"))
    for _, name, _, text in () if stepwise else blocks:
        if name:
            lab.write(name, text)
        if name == "pyproject.toml":
            lab.install(**tomllib.loads(text)["project"]["entry-points"]["stationioc.drivers"])
    for number, (use, name, language, text) in enumerate(blocks):
        if use == "typed":
            print(text, end="", file=lab.servers[0].stdin, flush=True)
        elif use and stepwise:
            with (lab.folder / name).open("a" if use == "append" else "w") as file:
                file.write(text)
        elif language == "yaml" and text.partition(":")[0] in KINDS:
            printed("check", lab.write(name or "example.yaml", text), "-m", f"PORT={lab.env['PORT']}")
        elif language == "python" and not name:
            shell(lab, f"python {lab.write(f'example{number}.py', text).name}", [])
        elif language == "console":
            run_commands(lab, text, afresh=page.name == "README.md")
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / target).exists(), target
