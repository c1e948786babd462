"""Seeded random records that are joined by links, and puts to them."""

import math
from typing import NamedTuple

SEVERITIES = ["NO_ALARM", "MINOR", "MAJOR", "INVALID"]
STATES = ["ZR", "ON", "TW", "TH"]
OOPT = ["Every Time", "On Change", "When Zero", "When Non-zero", "Transition To Zero", "Transition To Non-zero"]
IVOA = ["Continue normally", "Don't drive outputs", "Set output to IVOV"]
ALGORITHMS = [*(f"N to 1 {n}" for n in ("Low Value", "High Value", "Average", "Median")), "Average", "Circular Buffer"]
EXPRESSIONS = ["A+B", "A-1", "VAL+1", "A>B", "A*2-C", "A?B:C", "A/B", "C:=C+1;A+C", "A%3", "-A"]

INPUTS = ["ai", "bi", "mbbi", "longin", "int64in", "mbbiDirect", "stringin", "lsi", "waveform", "aai"]
OUTPUTS = ["ao", "bo", "mbbo", "longout", "int64out", "mbboDirect", "stringout", "lso", "aao"]
OTHERS = ["calc", "calcout", "fanout", "dfanout", "sel", "subArray", "compress"]
RAW = ["ai", "ao", "bi", "bo", "mbbi", "mbbo", "mbbiDirect", "mbboDirect"]
LIMITED = ["ai", "ao", "longin", "longout", "int64in", "int64out", "calc", "calcout", "dfanout", "sel"]
TEXT = ["stringin", "stringout", "lsi", "lso"]
ARRAYS = ["waveform", "aai", "aao", "subArray", "compress"]
# The fields, beside VAL, that are read, written and followed.
FIELDS = {
    "ai": ["RVAL", "HIGH", "ESLO"],
    "ao": ["RVAL", "OVAL", "DRVH"],
    "calc": ["A", "B", "C"],
    "calcout": ["A", "B", "OVAL"],
    "sel": ["A", "SELN"],
    "subArray": ["INDX", "NELM"],
    **dict.fromkeys(["bi", "bo", "mbbi", "mbbo"], ("RVAL",)),
    **dict.fromkeys(["mbbiDirect", "mbboDirect"], ("B0", "B2")),
    **dict.fromkeys(["fanout", "dfanout", "seq"], ("SELN",)),
}


class Trial(NamedTuple):
    text: str
    followed: list
    read: list
    puts: list
    active: str | None  # what to wait on after each put, if that is one without completion


class Maker:
    def __init__(self, chance, prefix, size=7):
        self.chance, self.pick = chance, chance.choice
        kinds = [*INPUTS, *OUTPUTS, *OTHERS, "ai", "ao", "ao", "calc", "calcout", "calcout", "fanout"]
        self.kinds = {f"{prefix}{n}": self.pick(kinds) for n in range(size)}
        self.head = f"{prefix}seq"  # nothing leads back to it, since base would then race with itself

    def maybe(self, share=0.5):
        return self.chance.random() < share

    def number(self):
        return self.chance.randint(-2, 6)

    def target(self, writing):
        name = self.pick(list(self.kinds))
        more = ["PROC", "DISA"] if writing else ["SEVR", "STAT", "UDF", *["PACT"] * (name != self.name)]
        field = self.pick([*FIELDS.get(self.kinds[name], ()), *more]) if self.maybe(0.3) else ""
        if writing and not field and self.kinds[name] in ("sel", "compress", "subArray"):
            field = "PROC"
        if field == "UDF" and self.kinds[name] == "lsi":
            field = ""  # base never clears it
        if self.kinds.get(self.name) in ("lsi", "lso") and field in ("PROC", "UDF", "PACT", "B0", "B2"):
            field = "DISA"  # base takes a field of one byte for a long string
        return f"{name}.{field}" if field else name

    def link(self, writing=False):
        words = self.pick(["", "NPP", "PP", "PP"]), self.pick(["", "NMS", "MS", "MSS", "MSI"])
        return " ".join(filter(None, (self.target(writing), *words)))

    def source(self):
        return (
            self.pick([str(abs(self.number())), f"{{const:{abs(self.number())}}}"]) if self.maybe(0.2) else self.link()
        )

    def some(self, share, **fields):
        return {name: value for name, value in fields.items() if self.maybe(share)}

    def fields(self, kind):
        pick, number, some = self.pick, self.number, self.some
        fields = some(0.4, FLNK=pick(list(self.kinds))) | some(0.2, PINI="YES", PHAS=number(), UDFS=pick(SEVERITIES))
        fields |= some(0.15, SDIS=self.link(), DISV=number(), ACKT="NO") | some(0.5, DISS=pick(SEVERITIES))
        fields |= some(0.3, VAL=abs(number()) % 2) if kind not in (*ARRAYS, "sel", "lsi", "lso") else {}
        fields |= some(0.5, DTYP="Raw Soft Channel") if kind in RAW else {}
        if kind in (*INPUTS, "subArray", "compress"):
            fields |= some(0.85, INP=self.link() if kind in ("compress", "lsi") else self.source())
        if kind in (*OUTPUTS, "dfanout"):
            fields |= some(0.35, DOL=self.link() if kind == "lso" else self.source()) if kind != "aao" else {}
            fields |= some(0.6, OMSL="closed_loop")
        if kind in (*OUTPUTS, "calcout"):
            fields |= some(0.8, OUT=self.link(writing=True))
        if kind in (*OUTPUTS, "calcout", "dfanout") and kind != "aao":
            fields |= some(0.5, IVOA=pick(IVOA), IVOV=abs(number()))
        if kind in (*INPUTS, *OUTPUTS) and kind not in ("aai", "aao") and self.maybe(0.15):
            fields |= {"SIOL": self.link(writing=kind in OUTPUTS), "SIMS": pick(SEVERITIES)}
            fields |= pick([{"SIML": self.link()}, {"SIMM": "YES"}])
        if kind in LIMITED:
            fields |= some(0.5, HIHI=5, HIGH=3, LOW=0, HYST=1, MDEL=pick([-1, 1]), ADEL=2)
            fields |= some(0.5, HHSV=pick(SEVERITIES), HSV=pick(SEVERITIES), LSV=pick(SEVERITIES))
        fields |= {
            "aao": {"DOL": "[1, 2]", "OMSL": "closed_loop"},
            "lso": {"UDFS": "INVALID", "OMSL": "closed_loop" if "DOL" in fields else "supervisory"},
        }.get(kind, {})
        return fields | self.own_fields(kind)

    def own_fields(self, kind):
        pick, number, some, fields = self.pick, self.number, self.some, {}
        if kind in ("ai", "ao"):
            fields |= some(
                0.4, LINR=pick(["SLOPE", "LINEAR"]), ESLO=0.5, EOFF=1, EGUL=-2, ASLO=2, AOFF=1, ROFF=3, PREC=2
            )
            fields |= some(0.3, SMOO=0.25) if kind == "ai" else some(0.3, OROC=1.5, OIF="Incremental", DRVH=4, DRVL=-1)
        elif kind in ("bi", "bo"):
            fields |= {"ZNAM": "Off", "ONAM": "On"} | some(0.5, OSV=pick(SEVERITIES), COSV=pick(SEVERITIES), MASK=6)
        elif kind.startswith("mbb"):
            fields |= some(0.4, NOBT=3, SHFT=1, MASK=5)
            for state in STATES if kind in ("mbbi", "mbbo") and self.maybe(0.7) else ():
                fields |= {f"{state}ST": state, f"{state}VL": abs(number()), f"{state}SV": pick(SEVERITIES)}
                fields |= some(0.2, UNSV=pick(SEVERITIES), COSV="MINOR")
        elif kind == "longout":
            fields |= some(0.4, OOPT=pick(OOPT), DRVH=4)
        elif kind in ("calc", "calcout", "sel"):
            fields |= some(0.6, INPA=self.source(), INPB=self.source(), INPC=self.source())
            fields |= (
                {"CALC": pick(EXPRESSIONS)} if kind != "sel" else some(0.7, SELM=pick(range(4)), NVL=self.source())
            )
            fields |= some(0.5, OOPT=pick(OOPT), DOPT="Use OCAL", OCAL=pick(EXPRESSIONS)) if kind == "calcout" else {}
        elif kind in ("fanout", "dfanout", "seq"):
            fields |= some(0.4, SELM=pick(["Specified", "Mask"]), SELL=self.source(), SELN=abs(number()))
            fields |= some(0.3, OFFS=1, SHFT=0) if kind != "dfanout" else {}
            for n in range(3):
                if kind == "fanout":
                    fields |= some(0.8, **{f"LNK{n}": pick(list(self.kinds))})
                elif kind == "seq":
                    fields |= some(0.8, **{f"DOL{n}": self.source(), f"LNK{n}": self.link(writing=True)})
                else:
                    fields |= some(0.8, **{f"OUT{'ABC'[n]}": self.link(writing=True)})
        elif kind == "compress":
            fields |= {"NSAM": 3} | some(0.7, ALG=pick(ALGORITHMS), N=2) | some(0.3, BALG="LIFO Buffer", PBUF="YES")
        elif kind in ARRAYS:
            fields |= {"FTVL": pick(["DOUBLE", "LONG", "SHORT"]), "NELM": 4}
            fields |= {"MALM": 4, "NELM": 2, "INDX": pick([0, 1])} if kind == "subArray" else {}
        return fields

    def put(self):
        name = self.pick([*self.kinds, self.head])
        kind, number = self.kinds.get(name, "seq"), self.number()
        if self.maybe(0.25) or kind in ("sel", "compress", "subArray"):
            return f"{name}.PROC", 1
        if self.maybe(0.2) and (kind != "mbboDirect" or "OMSL" not in self.records[name][1]):
            return f"{name}.{self.pick([*FIELDS.get(kind, ()), 'DISA'])}", abs(number)
        if kind in TEXT:
            return name, self.pick([str(number), "On", "words", ""])
        if kind in ARRAYS:
            return name, [self.number() for _ in range(self.chance.randint(1, 4))]
        return name, self.pick([number, number, number / 2, math.nan]) if kind in ("ai", "ao") else abs(number)

    def trial(self, puts=25):
        self.records = records = {}
        for name, kind in self.kinds.items():
            self.name = name
            records[name] = kind, self.fields(kind)
        records[self.head] = "seq", self.own_fields("seq")
        text = "".join(
            f'record({kind}, "{name}") {{ '
            + " ".join(f'field({key}, "{value}")' for key, value in fields.items())
            + " }\n"
            for name, (kind, fields) in records.items()
        )
        fields = [f"{name}.{field}" for name, (kind, _) in records.items() for field in (*FIELDS.get(kind, ()), "SEVR")]
        states = [f"{name}.{field}" for name in records for field in ("ACKS", "AMSG")]
        states += [f"{name}.UDF" for name, (kind, _) in records.items() if kind != "lsi"]
        # Base never completes a put that ends at a compress record which waits for more readings.
        active = f"{self.head}.PACT" if "compress" in self.kinds.values() or self.maybe(0.3) else None
        return Trial(text, [*records, *fields], [*records, *fields, *states], [self.put() for _ in range(puts)], active)
