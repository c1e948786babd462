"""The page of the Python API, from signatures and docstrings."""

import ast
from collections.abc import Iterator
from enum import Enum
from importlib import import_module
from typing import NamedTuple

from markup import anchor, code, fault, fenced, listed, page, prose, see, table
from source import Definition, Function, in_module, members

import stationioc
import stationioc.testing

WIDTH = 88  # of a signature that stays on one line
PUBLIC = (stationioc, stationioc.testing)
MADE_BY_THE_IOC = ("Driver", "Record", "Simulator", "Updates")  # so their arguments are no concern of a user
INTERNAL = "Model.model_config Updates.post Updates.post_many Updates.post_properties Updates.withdraw".split()
INTRODUCTION = """\
Import these names from `stationioc`, as in `from stationioc import Archive`, unless the entry names another module. A
program that uses what `stationioc` and `stationioc.testing` export keeps working in every later release."""


class Task(NamedTuple):
    title: str
    topics: tuple[str, ...]
    names: str
    """Those that `stationioc` exports stand alone, and others as module:name."""


TASKS = (
    Task("Read history", ("archive/query.md",), "Archive"),
    Task(
        "Run an IOC in your program",
        ("../how-to/embedding.md",),
        "ThreadedIoc AsyncIoc Update embedding.updates:Updates",
    ),
    Task(
        "Write a driver",
        ("../how-to/write-a-driver.md", "drivers/interface.md"),
        "Driver Record Transaction Readings PUBLISHED Raw layout.driver:Remote",
    ),
    Task("Declare a driver's options", ("drivers/interface.md",), "Model Integer Duration FilePath PythonObject"),
    Task("Simulate and test", ("../how-to/test-a-driver.md",), "Simulator testing:start_ioc harness:RunningIoc"),
    Task("Alarms and errors", (), "Severity Status StationError Refused Failure"),
)
ALIASES = """archive.query.question:Bin layout.definitions:Definitions times:Instant archive.query.question:Meaning
    layout.values:PvValue embedding.source:Source"""
TYPE_VARIABLES = """\
`OptionsT` stands for a driver's `Options` and `IoT` for its `Io`. `DataT` is what a link carries: `bytes`, or a
`can.Message`. These other names stand for a choice of types:"""


def api_page() -> str:
    blocks, overview, covered = [], [], set[str]()
    for task in TASKS:
        places = [_place(name) for name in task.names.split()]
        overview.append((task.title, ", ".join(f"[`{name}`]({anchor(name)})" for _, name in places)))
        blocks += [f"## {task.title}", see(*task.topics), *(block for place in places for block in _entry(*place))]
        covered.update(name for _, name in places)
    aliases = [(code(name), _text(name, in_module(module)[name])) for module, name in map(_place, ALIASES.split())]
    blocks += ["## Names in the signatures", TYPE_VARIABLES, table(("Name", "Meaning"), aliases)]
    blocks += [fault(f"{name} is in no task") for module in PUBLIC for name in module.__all__ if name not in covered]
    return page("Python API", INTRODUCTION, table(("Task", "Names"), overview), *blocks)


def _place(given: str) -> tuple[str, str]:
    module, _, name = given.rpartition(":")
    module = module or next(module for module, names in stationioc._EXPORTS.items() if name in names)
    return f"stationioc.{module}", name


def _text(name: str, definition: Definition) -> str:
    return prose(definition.text) or fault(f"{name} has no description")


def _entry(module: str, name: str) -> Iterator[str]:
    definition = in_module(module)[name]
    yield f"### {name}"
    if isinstance(definition.node, ast.ClassDef):
        yield from _class(module, definition.node, _text(name, definition))
    else:
        yield _text(name, definition)


def _class(module: str, node: ast.ClassDef, text: str) -> Iterator[str]:
    kind, name, own = getattr(import_module(module), node.name), node.name, members(node)
    if issubclass(kind, Enum):
        yield f"{text} It is an `IntEnum` of {listed(f'`{each.name}` ({each.value})' for each in kind)}."
        return
    shown = {key: each for key, each in own.items() if not key.startswith("_") and f"{name}.{key}" not in INTERNAL}
    methods = {key: each for key, each in shown.items() if isinstance(each.node, Function) and not _is_property(each)}
    start = own.get("__init__")
    if issubclass(kind, tuple):
        yield fenced(*_call(name, [_declaration(module, each.node) for each in shown.values()], ""))
    elif start and isinstance(start.node, Function) and name not in MADE_BY_THE_IOC:
        yield fenced(*_call(name, _parameters(module, start.node), ""))
    yield text
    if issubclass(kind, Exception):
        yield f"It is a kind of `{kind.__bases__[0].__name__}`."
    home = next((each.__name__ for each in PUBLIC if name in each.__all__), module)
    if home != "stationioc":
        yield f"It is in the module `{home}`."
    attributes = [(code(key), _text(f"{name}.{key}", each)) for key, each in shown.items() if key not in methods]
    yield table(("Attribute", "Meaning"), attributes)
    for key, each in methods.items():
        assert isinstance(each.node, Function)
        yield from (f"#### {name}.{key}", _signature(module, each.node), _text(f"{name}.{key}", each))


def _is_property(definition: Definition) -> bool:
    return isinstance(definition.node, Function) and "property" in map(ast.unparse, definition.node.decorator_list)


def _signature(module: str, node: Function) -> str:
    decorators = [f"@{ast.unparse(each)}" for each in node.decorator_list]
    name = "async " * isinstance(node, ast.AsyncFunctionDef) + node.name
    result = f" -> {ast.unparse(node.returns)}" if node.returns else ""
    return fenced(*decorators, *_call(name, _parameters(module, node), result))


def _call(name: str, parameters: list[str], result: str) -> list[str]:
    line = f"{name}({', '.join(parameters)}){result}"
    return [line] if len(line) <= WIDTH else [f"{name}(", *(f"    {each}," for each in parameters), f"){result}"]


def _parameters(module: str, node: Function) -> list[str]:
    def parameter(each: ast.arg, default: ast.expr | None = None) -> str:
        return _annotated(module, each.arg, each.annotation, default)

    given = node.args
    defaults = [None] * (len(given.args) - len(given.defaults)) + given.defaults
    texts = list(map(parameter, given.args, defaults))[1:]  # without self or cls
    if given.vararg or given.kwonlyargs:
        texts.append("*" + (parameter(given.vararg) if given.vararg else ""))
    texts += map(parameter, given.kwonlyargs, given.kw_defaults)
    return texts + ([f"**{parameter(given.kwarg)}"] if given.kwarg else [])


def _declaration(module: str, node: ast.stmt) -> str:
    assert isinstance(node, ast.AnnAssign)
    return _annotated(module, ast.unparse(node.target), node.annotation, node.value)


def _annotated(module: str, name: str, annotation: ast.expr | None, default: ast.expr | None) -> str:
    if isinstance(default, ast.Name):
        default = ast.Constant(getattr(import_module(module), default.id))
    return (
        name
        + (f": {ast.unparse(annotation)}" if annotation else "")
        + (f" = {ast.unparse(default)}" if default else "")
    )
