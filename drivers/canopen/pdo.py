"""The layout of a PDO, and setting a node up to use it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from stationioc import StationError

from .dictionary import Dictionary, Object
from .frames import number
from .model import RpdoKeys, TpdoKeys
from .sdo import Aborted, Sdo

RPDO, TPDO = 0x1400, 0x1800
MAPPING = 0x200  # from a PDO's parameters to its mapping
PARAMETERS = range(RPDO, TPDO + 2 * MAPPING)
COB_ID, TRANSMISSION, INHIBIT, TIMER = 1, 2, 3, 5
DISABLED, NO_RTR, EXTENDED = 1 << 31, 1 << 30, 1 << 29
LAST_SYNCHRONOUS, FIRST_EVENT = 240, 254
_SIZES = {TRANSMISSION: 1, INHIBIT: 2, TIMER: 2}
_FIRST_OBJECT = 0x1000  # lower indices are data types, which pad a frame


class Slot(NamedTuple):
    object: Object | None
    offset: int
    bits: int

    def take(self, frame: bytes) -> bytes:
        assert self.object
        value = number(frame) >> self.offset & (1 << self.bits) - 1
        if self.object.is_signed and value >> self.bits - 1:
            value += (1 << 8 * self.object.size) - (1 << self.bits)
        return value.to_bytes(max(self.object.size, (self.bits + 7) // 8), "little")


@dataclass(eq=False)
class Pdo:
    index: int
    cob_id: int
    parameters: dict[int, int]  # by subindex
    entries: list[int]
    dictionary: Dictionary

    def __post_init__(self) -> None:
        self.identifier = self.cob_id & 0x7FF
        self.transmission = self.parameters.get(TRANSMISSION, 255)
        self.slots: dict[tuple[int, int], Slot] = {}
        offset = 0
        for entry in self.entries:
            address, bits = (entry >> 16, entry >> 8 & 0xFF), entry & 0xFF
            if address[0] >= _FIRST_OBJECT and bits:
                self.slots[address] = Slot(self.dictionary.at(*address), offset, bits)
            offset += bits
        self.length = (offset + 7) // 8

    def __str__(self) -> str:
        return f"{'T' if self.index >= TPDO else 'R'}PDO{self.index % MAPPING + 1}"

    @property
    def every(self) -> int:
        """The SYNCs from one frame to the next; 0 if it is sent on a change."""
        return self.transmission if self.transmission <= LAST_SYNCHRONOUS else 0

    def pack(self, value_of: Callable[[tuple[int, int]], bytes]) -> bytes:
        parts = ((number(value_of(at)) & (1 << slot.bits) - 1) << slot.offset for at, slot in self.slots.items())
        return sum(parts).to_bytes(self.length, "little")

    def check(self) -> None:
        if self.length > 8:
            raise StationError(f"{self} would have {self.length} bytes; a frame carries 8")
        if self.cob_id & EXTENDED or not 0x180 < self.identifier < 0x580:
            raise StationError(f"{self} has the COB-ID 0x{self.cob_id:X}; give it a cob_id from 0x181 to 0x57F")
        if LAST_SYNCHRONOUS < self.transmission < FIRST_EVENT:
            raise StationError(f"{self} has the transmission type {self.transmission}; use 0 to 240, 254 or 255")

    def differences(self, sdo: Sdo) -> tuple[bool, bool]:
        """Whether the node has other parameters, and another mapping. What it will not say is taken to agree."""
        try:
            moved = bool((number(sdo.read(self.index, COB_ID, 4)) ^ self.cob_id) & ~NO_RTR)
        except Aborted:
            moved = False
        mapping = [(0, bytes([len(self.entries)])), *self._mapping()]
        return (
            moved or any(sdo.holds(self.index, *parameter) is False for parameter in self._parameters()),
            any(sdo.holds(self.index + MAPPING, *entry) is False for entry in mapping),
        )

    def save(self, sdo: Sdo, remap: bool) -> None:
        """CiA 301 has a PDO switched off while it is changed. A node whose COB-ID is fixed does without."""
        cob_id = self.dictionary.at(self.index, COB_ID)
        is_fixed = not (cob_id and cob_id.writable)
        if not is_fixed:
            sdo.write(self.index, COB_ID, (number(sdo.read(self.index, COB_ID, 4)) | DISABLED).to_bytes(4, "little"))
        for parameter in self._parameters():
            sdo.ensure(self.index, *parameter)
        if remap:
            for entry in [(0, b"\0"), *self._mapping(), (0, bytes([len(self.entries)]))]:
                sdo.write(self.index + MAPPING, *entry)
        sdo.ensure(self.index, COB_ID, self.cob_id.to_bytes(4, "little"))

    def _parameters(self) -> list[tuple[int, bytes]]:
        return [(subindex, value.to_bytes(_SIZES[subindex], "little")) for subindex, value in self.parameters.items()]

    def _mapping(self) -> list[tuple[int, bytes]]:
        return [(subindex, entry.to_bytes(4, "little")) for subindex, entry in enumerate(self.entries, 1)]


def read_pdo(
    dictionary: Dictionary, index: int, value_of: Callable[[Object], object], keys: RpdoKeys | None = None
) -> Pdo | None:
    """As the values of its objects have it, with `keys` laid over them. None if it is switched off, or absent."""

    def value(index: int, subindex: int) -> int | None:
        found = dictionary.at(index, subindex)
        return whole if found and isinstance(whole := value_of(found), int) else None

    cob_id = value(index, COB_ID)
    if cob_id is None or (cob_id & DISABLED and not keys):
        return None
    parameters = {subindex: value(index, subindex) for subindex in _SIZES}
    entries = [value(index + MAPPING, at + 1) or 0 for at in range(min(value(index + MAPPING, 0) or 0, 64))]
    if keys:
        cob_id = cob_id & ~DISABLED if keys.cob_id is None else cob_id & NO_RTR | keys.cob_id
        if keys.transmission is not None:
            parameters[TRANSMISSION] = keys.transmission
        if isinstance(keys, TpdoKeys) and keys.timer is not None:
            parameters[TIMER] = round(keys.timer * 1000)
        if keys.objects is not None:
            entries = [_entry(dictionary.find(name), index) for name in keys.objects]
    return Pdo(index, cob_id, {at: value for at, value in parameters.items() if value is not None}, entries, dictionary)


def _entry(carried: Object, index: int) -> int:
    if not (carried.is_number and carried.variable.pdo_mappable and (index >= TPDO or carried.writable)):
        raise StationError(f"{carried} cannot be mapped to {'a TPDO' if index >= TPDO else 'an RPDO'}")
    return carried.address[0] << 16 | carried.address[1] << 8 | carried.bits


def given_pdos(dictionary: Dictionary, first: int, options: Mapping[int, RpdoKeys]) -> Iterator[Pdo]:
    """The PDOs of one direction that the files switch on."""
    for position in range(MAPPING):
        keys = options.get(position + 1)
        if pdo := read_pdo(dictionary, first + position, lambda found: found.given, keys):
            yield pdo
        elif keys:
            raise StationError(f"the EDS gives no COB-ID at 0x{first + position:04X}, for PDO {position + 1}")
