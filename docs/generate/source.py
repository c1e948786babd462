"""Definitions and their docstrings, read from the source so that no version of Python or pydantic shapes them."""

import ast
import inspect
from collections.abc import Iterator, Sequence
from functools import cache
from importlib import import_module
from itertools import zip_longest
from typing import NamedTuple

Function = ast.FunctionDef | ast.AsyncFunctionDef


class Definition(NamedTuple):
    node: ast.stmt
    text: str


@cache
def in_module(module: str) -> dict[str, Definition]:
    return dict(_definitions(ast.parse(inspect.getsource(import_module(module))).body))


def members(node: ast.ClassDef) -> dict[str, Definition]:
    """What the class defines, and what its `__init__` sets on `self`."""
    found = dict(_definitions(node.body))
    if (start := found.get("__init__")) and isinstance(start.node, Function):
        set_there = {name[5:]: each for name, each in _definitions(start.node.body) if name.startswith("self.")}
        found |= {name: each for name, each in set_there.items() if name not in found}
    return found


def attribute_texts(kind: type) -> dict[str, str]:
    """The docstring under each attribute of a class, or under the nearest one that it inherits."""
    texts: dict[str, str] = {}
    for base in reversed(kind.__mro__):
        found = in_module(base.__module__).get(base.__name__) if base.__module__.startswith("stationioc") else None
        if found and isinstance(found.node, ast.ClassDef):
            own = members(found.node).items()
            texts |= {name: text for name, (node, text) in own if text and isinstance(node, ast.AnnAssign)}
    return texts


def _definitions(body: Sequence[ast.stmt]) -> Iterator[tuple[str, Definition]]:
    for node, following in zip_longest(body, body[1:]):
        match node:
            case ast.ClassDef() | ast.FunctionDef() | ast.AsyncFunctionDef():
                yield node.name, Definition(node, ast.get_docstring(node) or "")
            case ast.AnnAssign(target) | ast.Assign([target]):
                yield ast.unparse(target), Definition(node, _text(following))


def _text(node: ast.stmt | None) -> str:
    match node:
        case ast.Expr(ast.Constant(str(text))):
            return inspect.cleandoc(text)
    return ""
