"""Other people's databases: they pass `check`, and the soft ones behave as in the C IOC."""

import csv
import random
import re

from side_by_side import first_difference, play, start_both

from stationioc.errors import StationError
from stationioc.kinds import load
from stationioc.layout.plan import EpicsFlags
from stationioc.yamlfile.macros import parse_macros
from support import SHARED, shared

INDEX = SHARED / "corpus/index.tsv"
ROWS = list(csv.DictReader(INDEX.read_text().splitlines(), delimiter="\t")) if INDEX.exists() else []
BROKEN = {"VatLeakValve590": "SCAN", "celerotonChopper": "DRVH", "harvardSyringe": "desc", "jena": "keka"}
SOFT = [row for row in ROWS if row["kind"] == "soft" and row["complete"] == "yes"]


def plan_of(row, soft):
    return load(shared(f"corpus/{row['database']}"), parse_macros(row["macros"]), flags=EpicsFlags(soft))


def test_each_is_read_or_refused_with_the_cause():
    shared("corpus")
    refused = {}
    for row in (row for row in ROWS if row["complete"] == "yes"):
        try:
            plan_of(row, soft=row["kind"] == "c")
        except StationError as error:
            refused[row["database"].partition("/")[0]] = str(error)
    assert refused.keys() == BROKEN.keys(), refused
    assert all(cause in refused[name] for name, cause in BROKEN.items())


def test_the_soft_ones_give_the_events_of_base(lab):
    """Each under a prefix of its own. Scans are left out, as the two would not keep in step."""
    shared("corpus")
    text, groups = "", {}
    for number, row in enumerate(SOFT):
        macros = ",".join(f"{name}={value}" for name, value in parse_macros(row["macros"]).items())
        lines = lab.tool("msi", "-M", macros, "-I", (path := shared(f"corpus/{row['database']}")).parent, path)
        records = [record for record in plan_of(row, soft=False).records.values() if not record.housekeeping]
        if any(record.fields.type == "scalcout" for record in records):
            continue  # base does not have it
        names = "|".join(re.escape(record.name) for record in sorted(records, key=lambda each: -len(each.name)))
        lines = re.sub(rf"(?<![\w:])({names})(?![\w:])", rf"n{number}:\1", lines)
        text += re.sub(r"field\(\s*(SCAN|DLY\w|ODLY)\s*,[^)]*\)", "", lines) + "\n"
        groups[row["database"]] = [(f"n{number}:{record.name}", record.fields) for record in records]
    assert len(groups) >= 10
    both = start_both(lab, lab.write("corpus.db", text))
    for database, records in groups.items():
        chance, names = random.Random(database), [name for name, _ in records]
        puts = [_put(chance, *chance.choice(records)) for _ in range(12)]
        difference = first_difference(*(play(server, names, names, puts, in_order=False) for server in both))
        assert not difference, f"{database}: {difference}"


def _put(chance, name, fields):
    if fields.type in ("sel", "calc", "calcout", "seq", "fanout") or chance.random() < 0.2:
        return f"{name}.PROC", 1
    return name, "text" if fields.value_type.element == "string" else chance.randint(0, 1 if fields.state_fields else 9)
