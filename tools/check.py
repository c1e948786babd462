import sys
from collections import Counter

from stationioc.errors import StationError

from .options import File, Include, Macros, Soft, macros_from


def check(file: File, macros: Macros = None, soft: Soft = False, include: Include = None) -> None:
    """Check a file for faults, and list its PVs.

    It touches no hardware and no network. For a site it checks the file of each process too, and for a StreamDevice
    protocol file it lists the protocols. It exits with 1 if there are faults.
    """
    from stationioc.archive.model import ArchiverFile, archived_pvs
    from stationioc.dbfiles.suffixes import PROTOCOLS
    from stationioc.kinds import load
    from stationioc.layout.entry_points import find_driver
    from stationioc.layout.loader import unused_macros
    from stationioc.layout.plan import EpicsFlags
    from stationioc.layout.record import Record
    from stationioc.site.model import SiteFile

    if file.suffix.lower() in PROTOCOLS:
        print(*(names := find_driver("stream").check_own_file(file)), sep="\n", flush=True)
        print(f"{file} is valid: {len(names)} protocols", file=sys.stderr)
        return
    plan = load(file, macros_from(macros), flags=EpicsFlags(soft, include or ()))
    plans, faults = [plan], []
    for process in plan.file.processes.values() if isinstance(plan.file, SiteFile) else ():
        try:
            plans.append(load(process.file, plan.sources.macros | process.macros))
        except StationError as error:
            faults.append(str(error))
    if faults:
        raise StationError("\n".join(faults))
    width = max(map(len, (*plan.records, *plan.aliases)))

    def show(records: list[Record]) -> None:
        for record in records:
            print(f"{record.name:{width}}  {record.fields.rtyp:9}  {record.fields.desc}".rstrip())

    own, housekeeping = ([r for r in plan.records.values() if r.housekeeping == kind] for kind in (False, True))
    show(own)
    for alias, name in plan.aliases.items():
        print(f"{alias:{width}}  {'alias':9}  {name}")
    if isinstance(plan.file, ArchiverFile):
        pvs = archived_pvs(plan.file)
        for name, (protocol, group) in pvs.items():
            print(f"{name:{width}}  {'archived':9}  by {protocol.upper()}, in group {group}")
        iocs = sum(len(group.iocs) for group in plan.file.groups.values())
        verdict = f": {len(pvs)} PVs to archive{f', and {iocs} IOCs' * bool(iocs)}"
    elif isinstance(plan.file, SiteFile):
        verdict = f", and so are the files of its {len(plan.file.processes)} processes"
    else:
        verdict = f": {len(own)} records, and {len(housekeeping)} for housekeeping"
    types = ", ".join(f"{count} {kind}" for kind, count in Counter(record.fields.rtyp for record in own).most_common())
    sys.stdout.flush()
    summary = f"The file's own records: {types}. " if own else ""
    print(f"\n{summary}Its process also serves these, for housekeeping:", file=sys.stderr, flush=True)
    show(housekeeping)
    sys.stdout.flush()
    for warning in [*unused_macros(plans), *dict.fromkeys(line for each in plans for line in each.warnings)]:
        print(f"warning: {warning}", file=sys.stderr)
    print(f"{file} is valid{verdict}", file=sys.stderr)
