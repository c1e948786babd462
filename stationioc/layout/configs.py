"""A device's configuration as a client writes it: laid over the file's, and unable to reach beyond the device."""

import json
import re
from pathlib import Path, PurePath
from typing import get_args

from pydantic import BaseModel, SecretStr

from stationioc.yamlfile.faults import FaultyFile
from stationioc.yamlfile.nodes import Entries, Scalar, parse_tree
from stationioc.yamlfile.section import Section

CLIENT = Path("configuration")  # the file that a client's text is said to be in

_FIXED = ("driver", "link", "layout", "macros", "prefix")


def configured(device: Section, text: str) -> Section:
    """The device with a client's configuration over it. That has no macros, so it cannot read the environment."""
    try:
        config = parse_tree(text, CLIENT, {}, device.faults)
    except FaultyFile as error:
        device.fault(str(error))
        return device
    if not isinstance(config, Entries):
        device.fault("a configuration is a mapping of the device's keys, in YAML or JSON")
        return device
    changes = Section(_changes(config, device.data), device.place, device.keys, device.faults)
    for key in changes.data.keys() & _FIXED:
        changes.fault("only the file can set this", key)
    return Section(device.data.under(changes.without(_FIXED).data), device.place, device.keys, device.faults)


def _changes(config: Entries, base: object) -> Entries:
    """Without what merely repeats the file, so that a client can read, edit and write back."""
    changes = Entries()
    for key, value in config.items():
        old = base.get(key) if isinstance(base, dict) else None
        if isinstance(value, Entries) and isinstance(old, dict):
            value = _changes(value, old)
        if value != old:
            changes.put(key, value, config.places[key])
    return changes


def shown(device: Section, options: BaseModel, text: str) -> str:
    """The configuration to serve: the device's keys as JSON, with only those records that a client has written."""
    keys = dict(device.without(("records", "layout", "macros", *secrets_of(options))).data)
    try:
        written = parse_tree(text, CLIENT, {}, device.faults)
    except FaultyFile:
        written = None
    if isinstance(written, Entries) and "records" in written:
        keys["records"] = written["records"]
    return json.dumps(_typed(keys), ensure_ascii=False)


def secrets_of(model: BaseModel) -> dict[str, str]:
    return {name: value.get_secret_value() for name, value in model if isinstance(value, SecretStr) and value}


def _typed(data: object) -> object:
    """Numbers and booleans as such, where they read back as the same text."""
    if isinstance(data, dict):
        return {key: _typed(value) for key, value in data.items()}
    if isinstance(data, list):
        return [_typed(item) for item in data]
    if isinstance(data, str) and re.fullmatch(r"true|false|-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?", data):
        return typed if json.dumps(typed := json.loads(data)) == data else data
    return data


def refuse_free_text(section: Section, model: BaseModel) -> None:
    """Any text among a driver's keys might name a file, a program or a host, so a client can set none."""
    for name, field in type(model).model_fields.items():
        child, value = section.child(field.alias or name), getattr(model, name)
        if isinstance(value, BaseModel):
            refuse_free_text(child, value)
        elif _from_client(child.data) and (name == "port" or _has_text(value, _choices(field.annotation))):
            child.fault("only the file can set this: a client cannot name files, programs or links")


def _from_client(data: object) -> bool:
    if isinstance(data, Entries):
        return any(place.file == CLIENT for place in data.places.values()) or _from_client(list(data.values()))
    return any(map(_from_client, data)) if isinstance(data, list) else isinstance(data, Scalar) and data.file == CLIENT


def _has_text(value: object, choices: set[str]) -> bool:
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, list | tuple | set | frozenset):
        return any(_has_text(item, choices) for item in value)
    if isinstance(value, str | PurePath):
        return value not in choices
    return not (value is None or isinstance(value, int | float))


def _choices(annotation: object) -> set[str]:
    return {annotation} if isinstance(annotation, str) else set().union(*map(_choices, get_args(annotation)))
