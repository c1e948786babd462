"""The page of commands, from the command line's own definitions."""

from collections.abc import Iterator
from enum import Enum
from pkgutil import resolve_name
from typing import Any, TypeAlias

import typer
from markup import anchor, code, fault, fenced, listed, page, prose, see, table

# Newer versions of typer have a private copy of click, so its commands and parameters have no type to import.
Command: TypeAlias = Any
Parameter: TypeAlias = Any

INTRODUCTION = """\
Everything is done with one program, `stationioc`, whose first word says what to do. `stationioc COMMAND --help` prints
what this page says about a command, and `stationioc --version` prints the version.

In a usage line, words in capitals are for you to fill in, `[ ]` marks what can be left out, and `...` marks what can be
repeated. A command exits with 0 if it succeeds, with 1 if it fails, and with 2 if it is mistyped."""

# By the hand-written page on their topic.
TOPICS = {
    "../tutorial.md": "demo init",
    "ioc/files.md": "check run schema",
    "../how-to/simulation.md": "sim",
    "../how-to/convert.md": "convert",
    "site/shell.md": "get put monitor status restart postmortem",
    "ioc/tree.md": "tree",
    "ioc/reload.md": "reload",
    "site/site.md": "env systemd",
    "site/console.md": "password",
    "../how-to/phoebus.md": "screens",
    "archive/query.md": "query sql import verify backup",
    "ioc/detectors.md": "export",
    "archive/groups.md": "group pv",
    "../explanation/benchmarks.md": "bench",
}


def commands_page() -> str:
    top: Command = typer.main.get_command(resolve_name("stationioc.tools.verbs:app"))
    groups: dict[str, tuple[str, ...]] = resolve_name("stationioc.tools.verbs:GROUPS")
    overview = [
        (heading, ", ".join(f"[`{verb}`]({anchor(verb)})" for verb in verbs)) for heading, verbs in groups.items()
    ]
    blocks = [INTRODUCTION, table(("Task", "Commands"), overview)]
    for heading, verbs in groups.items():
        blocks += [f"## {heading}", *(block for verb in verbs for block in _command(verb, top.commands[verb]))]
    grouped = {verb for verbs in groups.values() for verb in verbs}
    return page("Commands", *blocks, *(fault(f"{verb} is in no group") for verb in top.commands if verb not in grouped))


def _command(name: str, command: Command) -> Iterator[str]:
    yield f"{'#' * (2 + len(name.split()))} {name}"
    text = prose(command.help or "") or fault(f"{name} has no description")
    yield f"{text} {see(*(topic for topic, verbs in TOPICS.items() if name in verbs.split()))}".rstrip()
    if inner := getattr(command, "commands", None):
        for verb, each in inner.items():
            yield from _command(f"{name} {verb}", each)
        return
    shown = [each for each in command.params if not each.hidden]
    arguments = [each for each in shown if each.param_type_name == "argument"]
    options = [each for each in shown if each.param_type_name == "option"]
    needed = [f"{each.opts[0]} {each.metavar}" for each in options if each.required]
    others = ["[OPTIONS]"] * (len(options) > len(needed))
    yield fenced(" ".join(["stationioc", name, *map(_in_usage, arguments), *needed, *others]))
    rows = [(_argument(each), _meaning(name, each)) for each in arguments]
    rows += [(_option(each), _meaning(name, each)) for each in options]
    yield table(("Argument", "Meaning"), rows)


def _in_usage(argument: Parameter) -> str:
    text = argument.metavar.strip("[]") + "..." * (argument.nargs == -1)
    return text if argument.required else f"[{text}]"


def _argument(argument: Parameter) -> str:
    return listed(map(code, argument.metavar.strip("[]").split("|")), "or")


def _option(option: Parameter) -> str:
    value = "" if option.is_flag else option.metavar or option.name.upper()
    return ", ".join([code(f"{option.opts[0]} {value}".strip()), *map(code, option.opts[1:])])


def _meaning(command: str, parameter: Parameter) -> str:
    sentences = [prose(parameter.help or "") or fault(f"{parameter.name} of {command} has no description")]
    if isinstance(default := parameter.default, Enum):
        sentences.append(f"It is {listed((code(each.value) for each in type(default)), 'or')}.")
        default = default.value
    if default:
        sentences.append(f"The default is {code(str(default))}.")
    return " ".join(sentences)
