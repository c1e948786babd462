import sys

from .options import File, Macros, macros_from


def check(file: File, macros: Macros = None) -> None:
    """Validate a file and list its PVs."""
    from stationioc.layout.archiver import ArchiverFile, archived_pvs
    from stationioc.layout.load import load

    plan = load(file, macros_from(macros))
    width = max(map(len, (*plan.records, *plan.aliases)))
    for name, record in plan.records.items():
        print(f"{name:{width}}  {record.fields.type:9}  {record.fields.desc}".rstrip())
    for alias, name in plan.aliases.items():
        print(f"{alias:{width}}  {'alias':9}  {name}")
    if isinstance(plan.file, ArchiverFile):
        pvs = archived_pvs(plan.file)
        for name, (protocol, group) in pvs.items():
            print(f"{name:{width}}  {'archived':9}  by {protocol.upper()}, in group {group}")
        print(f"{file} is valid: {len(pvs)} PVs to archive", file=sys.stderr)
        return
    own = sum(record.housekeeping for record in plan.records.values())
    print(f"{file} is valid: {len(plan.records) - own} records, and {own} for housekeeping", file=sys.stderr)
