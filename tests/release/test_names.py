"""The keys of files and the flags of commands that have been released are never taken away.

Run as a program, this prints names.json for a new release.
"""

import json
import pkgutil
from importlib import import_module
from pathlib import Path

from typer.main import get_command

import stationioc
from stationioc.tools.verbs import app


def key_sets():
    """The keys of each model, without its name, which is no promise."""
    for package in (stationioc, import_module("stationioc.drivers")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.startswith("stationioc.tools") and not module.name.endswith("__main__"):
                import_module(module.name)
    found, models = set(), [stationioc.Model]
    for model in models:
        models += model.__subclasses__()
        if model.__module__.startswith("stationioc."):
            found.add(frozenset(field.alias or name for name, field in model.model_fields.items()))
    return [keys for keys in found if not any(keys < other for other in found)]


def flags(command, name="stationioc"):
    found = {name: sorted(flag for each in command.params for flag in each.opts if flag.startswith("-"))}
    for verb, inner in getattr(command, "commands", {}).items():
        found |= flags(inner, f"{name} {verb}")
    return found


def released():
    return json.loads(Path(__file__).with_name("names.json").read_text())


def test_keys_that_could_be_written_together_still_can():
    now = key_sets()
    assert [keys for keys in released()["keys"] if not any(set(keys.split()) <= each for each in now)] == []


def test_no_verb_or_flag_is_lost():
    now = flags(get_command(app))
    assert [
        verb for verb, old in released()["flags"].items() if verb not in now or set(old.split()) - set(now[verb])
    ] == []


if __name__ == "__main__":
    names = {"keys": sorted(" ".join(sorted(keys)) for keys in key_sets())}
    names["flags"] = {verb: " ".join(own) for verb, own in flags(get_command(app)).items()}
    print(json.dumps(names, indent=1))
