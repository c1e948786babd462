"""What a program may rely on. Run as a program with a release on the PYTHONPATH, it prints release/surface.json."""

import enum
import inspect
import json
import re
from importlib.metadata import distribution

import stationioc
import stationioc.testing

SPECIAL = {"__call__", "__enter__", "__exit__", "__getitem__", "__iter__", "__len__"}


def parameters(function):
    """Each as its name, its kind and its default, if it has one."""
    return [
        [
            each.name,
            each.kind.name,
            *([] if each.default is each.empty else [re.sub(" at 0x\\w+", "", repr(each.default))]),
        ]
        for each in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """Those of our own classes, with the attributes that their methods set."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("stationioc")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    for base in ours:
        for method in filter(inspect.isfunction, vars(base).values()):
            if method.__code__.co_filename == inspect.getfile(base):
                for targets in re.findall(r"(?m)^ *(self\.[^(\n]*?) = ", inspect.getsource(method)):
                    names.update(re.findall(r"self\.(\w+)(?=[,:]|$)", targets))
    return sorted(name for name in names if not name.startswith("_") or name in SPECIAL)


def describe(name, thing):
    if isinstance(thing, enum.Enum):
        yield name, thing.value
    elif inspect.isfunction(thing) or inspect.ismethod(thing):
        yield name, parameters(thing)
    else:
        yield name, None
    if inspect.isclass(thing) and thing.__module__.startswith("stationioc"):
        is_made_by_us = not issubclass(thing, enum.Enum | stationioc.Model)  # a model's fields are among its members
        if is_made_by_us and (inspect.isfunction(thing.__init__) or inspect.isfunction(thing.__new__)):
            yield f"{name}()", parameters(thing)
        for base in thing.__mro__[1:-1]:
            if base.__module__ == "builtins" or base.__name__ in stationioc.__all__:
                yield f"{name} is a {base.__name__}", None
        for member in members(thing):
            yield from describe(f"{name}.{member}", getattr(thing, member, None))


def surface():
    """By name: a function's parameters, a constant's value, what an entry point names, or else None."""
    found = {f"{each.group} {each.name}": each.value for each in distribution("stationioc").entry_points}
    for module in (stationioc, stationioc.testing):
        for name in module.__all__:
            found.update(describe(f"{module.__name__}.{name}", getattr(module, name)))
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(surface().items()))
    print("{", ",\n".join(lines), "}", sep="\n")
