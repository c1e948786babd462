"""An `asyn` record is a terminal to a port. Processing it sends AOUT and reads the reply into AINP, as TMOD says."""

import typing
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field as Key

from stationioc.dbfiles.values import unescape
from stationioc.epics import Status
from stationioc.features.database.dbf import FIXED, PP, STRING, Double, Long, String, chars, each, menu
from stationioc.features.database.engine import Steps
from stationioc.features.database.model import SOFT, Linked
from stationioc.features.database.record import CHANGE, INVALID
from stationioc.features.database.support import Support
from stationioc.layout.values import Array, PvValue, ValueType
from stationioc.links.framing import Typed
from stationioc.records.processor import Field, Put
from stationioc.records.rules import NO_ALARM, Alarm
from stationioc.text import cut, decoded

ASCII, HYBRID, BINARY = "ASCII", "Hybrid", "Binary"
MAX_BYTES = 2**20
LONGEST_TIMEOUT = 60.0

_ESCAPES = {7: r"\a", 8: r"\b", 9: r"\t", 10: r"\n", 11: r"\v", 12: r"\f", 13: r"\r", 92: r"\\"}
# The port's settings, tracing, and other buses. A database may give them, and they do nothing.
_INERT = """PCNCT DRVINFO REASON IFACE OCTETIV OPTIONIV GPIBIV I32IV UI32IV F64IV I32INP I32OUT UI32INP UI32OUT UI32MASK
    F64INP F64OUT BAUD LBAUD PRTY DBIT SBIT MCTL FCTL IXON IXOFF IXANY HOSTINFO DRTO UCMD ACMD SPR TMSK TB0 TB1 TB2 TB3
    TB4 TB5 TIOM TIB0 TIB1 TIB2 TINM TINB0 TINB1 TINB2 TINB3 TSIZ TFIL AUCT CNCT ENBL AQR INP""".split()

Form = Annotated[str, menu(ASCII, HYBRID, BINARY)]
Size = Annotated[Long, Key(ge=0, le=MAX_BYTES), FIXED]


class AsynFields(Linked):
    computed = False

    dtyp: Annotated[str, menu("asynRecordDevice", SOFT), FIXED] = "asynRecordDevice"
    """The device support. Both choices mean the same."""
    port: Annotated[String, FIXED] = ""
    """In a `.db` file, the name of the asyn port to talk to."""
    addr: Annotated[Long, FIXED] = 0
    """The address on the port. It has no effect."""
    tmod: Annotated[str, menu("Write/Read", "Write", "Read", "Flush", "NoI/O")] = "Write/Read"
    """Whether processing writes, reads or does both. `Flush` and `NoI/O` do neither."""
    tmot: Double = 1
    """The seconds to wait for the reply, up to 60."""
    aout: Annotated[String, PP] = ""
    """The text to send. The reply goes to the field `AINP`."""
    oeos: String = ""
    """The terminator of what is sent. By default it is the port's."""
    ieos: String = ""
    """The terminator of a reply. By default it is the port's."""
    ofmt: Form = ASCII
    """With `ASCII` it sends `aout`. With `Hybrid` it sends `bout` as text, and with `Binary` as it is."""
    ifmt: Form = ASCII
    """With `ASCII` the reply goes to `AINP`, and otherwise to `BINP`. `Binary` looks for no terminator."""
    omax: Size = 80
    """The size of the array `BOUT`, in bytes."""
    imax: Size = 80
    """The size of the array `BINP`, in bytes."""
    nowt: Long = 80
    """How many bytes of `bout` to send, with `ofmt: Binary`."""
    nrrd: Long = 0
    """The most bytes to read. With 0 it reads as many as fit."""
    bout: Annotated[str, chars(1023)] = ""
    """The bytes to send, unless `ofmt` is `ASCII`."""
    binp: Annotated[str, chars(1023)] = ""
    """It has no effect in a file. The field `BINP` holds the last reply."""

    @property
    def driven_if_bare(self) -> bool:
        return False

    def _value_type(self) -> ValueType:
        return STRING


class AsynSupport(Support[AsynFields]):
    model = AsynFields
    keys = each("{}", _INERT, Annotated[String, FIXED], "")

    ainp: Annotated[String, FIXED] = ""
    tinp: Annotated[String, FIXED] = ""
    errs: Annotated[str, chars(100), FIXED] = ""
    nawt: Annotated[Long, FIXED] = 0
    nord: Annotated[Long, FIXED] = 0
    eomr: Annotated[int, menu("None", "Count", "Eos"), FIXED] = 0

    _outcome: tuple[bytes, Alarm] | None = None  # while the port is being asked

    def start(self) -> None:
        self._arrays = {"BOUT": self._array("BOUT", self.fields.bout.encode()), "BINP": self._array("BINP", b"")}
        self.udf = self.sevr = self.stat = 0

    def _kind(self, name: str) -> ValueType:
        return ValueType("int8", max(self.fields.omax if name == "BOUT" else self.fields.imax, 1))

    def _array(self, name: str, data: bytes) -> Array:
        return np.frombuffer(data[: self._kind(name).capacity], np.int8)

    def about(self, name: str) -> Field | None:
        if name in ("BOUT", "BINP"):
            return Field(self._kind(name), writable=name == "BOUT", processes=True)
        return super().about(name)

    def read(self, name: str) -> PvValue | None:
        return self._arrays[name] if name in ("BOUT", "BINP") else super().read(name)

    def put(self, put: Put) -> None:
        if put.name == "BOUT":
            self._arrays["BOUT"] = np.asarray(put.value)
            self.post("BOUT")
        else:
            super().put(put)

    def process(self) -> Steps[None]:
        if self.has_device and self.fields.tmod not in ("Flush", "NoI/O"):  # each exchange begins with a flush
            yield from self._exchange(self._typed())
        self.stamp()
        self.post_value(self.reset_alarms() | CHANGE)

    def _typed(self) -> Typed:
        fields, given = self.fields, self._arrays["BOUT"].tobytes()
        if fields.ofmt == BINARY:
            data = given[: max(fields.nowt, 0)]
        else:
            data = unescape(fields.aout if fields.ofmt == ASCII else decoded(given))
        room = STRING.size + 1 if fields.ifmt == ASCII else max(fields.imax, 1)
        return Typed(
            data if "Write" in fields.tmod else None,
            b"" if fields.ofmt == BINARY else unescape(fields.oeos) or None,
            (fields.nrrd if 0 < fields.nrrd < room else room) * ("Read" in fields.tmod),
            b"" if fields.ifmt == BINARY else unescape(fields.ieos) or None,
            min(fields.tmot, LONGEST_TIMEOUT) if fields.tmot >= 0 else LONGEST_TIMEOUT,
        )

    def _exchange(self, typed: Typed) -> Steps[None]:
        self._outcome = b"", NO_ALARM
        error = yield from self.outcome(partial(self.around.write_device, self.row, typing.cast(PvValue, typed), False))
        (reply, (severity, status)), self._outcome = self._outcome, None
        self.alarm(status, severity, error or "")
        if error:
            self.alarm(Status.COMM.value, INVALID, error)
            self.fail(error)
        self.errs, self.nawt = cut(error or "", 100), len(typed.data or b"") * (not error or status == Status.TIMEOUT)
        if typed.most:
            escaped = (
                _ESCAPES.get(byte) or (chr(byte) if 32 <= byte < 127 else rf"\x{byte:02x}") for byte in reply[:40]
            )
            self.nord, self.tinp = len(reply), "".join(escaped)[: STRING.size]
            self.eomr = 0 if error else 1 if len(reply) == typed.most else 2
            if self.fields.ifmt == ASCII:
                self.ainp = cut(decoded(reply), STRING.size)
            else:
                self._arrays["BINP"] = self._array("BINP", reply + b"\0" * (self.fields.ifmt == HYBRID))
        for name in ("AINP" if self.fields.ifmt == ASCII else "BINP", "TINP", "NORD", "NAWT", "EOMR", "ERRS"):
            self.post(name)

    def deliver(self, raw: object, time: int, alarm: Alarm) -> None:
        if self._outcome:
            self._outcome = raw if isinstance(raw, bytes) else b"", alarm
        else:
            super().show(None, time, alarm)

    def show(self, value: PvValue | None, time: int, alarm: Alarm) -> None:
        self.deliver(None, time, alarm)
