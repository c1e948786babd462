"""What a redirection names: a field of the record itself, or another record."""

from collections.abc import Callable

from stationioc import Record
from stationioc.records.fields import plain_field

from .protocol import In
from .run import Binding

Find = Callable[[str, Record], Record | None]


def resolve(binding: Binding, find: Find, bare: set[Record]) -> list[str]:
    """Fill in its targets, and return what is wrong. `bare` are the device's records that have no protocol."""
    record, faults = binding.record, []
    for converter, command in binding.protocol.converters():
        if not (written := converter.name):
            continue
        name, _, field = written.partition(".")
        if not field and _has_field(record, name):
            name, field = "", name
        target = find(name, record) if name else record
        pv = (target.name if target else name) + (f".{field}" if field not in ("", "VAL") else "")
        binding.targets[written] = pv
        place = f"{command.place.file}:{command.place.line}: %({written})"
        if not target:
            faults.append(f"{place} names no record of this IOC, and no field of this record")
        elif not _has_field(target, field or "VAL"):
            faults.append(f"{place}: {target.name} has no field {field}")
        elif isinstance(command, In) and field == "TIME" and target is not record:
            faults.append(f"{place}: a protocol can set the time of its own record only")
        elif isinstance(command, In) and target in bare and pv == target.name:
            binding.followers[pv] = target
    return list(dict.fromkeys(faults))


def _has_field(record: Record, name: str) -> bool:
    fields = record.fields
    is_key = fields.linked and name.isupper() and name.lower() in type(fields).model_fields
    is_any = fields.type == "other" and name.isupper()
    return bool(name in ("VAL", "SCAN", "TIME") or is_key or is_any or plain_field(type(fields), name))
