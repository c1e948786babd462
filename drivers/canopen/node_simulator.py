"""What every simulated CANopen node does: NMT, guarding, heartbeat, emergencies and an SDO server."""

import struct
import time
from types import SimpleNamespace

import can
from canopen import ObjectDictionary
from canopen.sdo import SdoServer

from stationioc import Simulator
from stationioc.layout.record import IoT

from . import frames
from .node_driver import NodeOptionsT

NO_OBJECT, READ_ONLY = 0x06020000, 0x06010002
_NEXT_STATE = {frames.START: frames.OPERATIONAL, frames.STOP: frames.STOPPED, frames.PAUSE: frames.PRE_OPERATIONAL}


class NodeSimulator(Simulator[NodeOptionsT, IoT, can.Message]):
    """A subclass has `get_data` and `set_data`, which raise `SdoAbortedError`; the library's server calls them."""

    heartbeat_unit = 0.001
    object_dictionary = ObjectDictionary()

    def boot(self) -> None:
        self.node = self.options.node
        self.state = frames.BOOT_UP
        self._toggle = 0
        self._beat_at = 0.0
        self._sdo = SdoServer(frames.SDO_REQUEST + self.node, frames.SDO_REPLY + self.node, self)
        self._sdo.network = SimpleNamespace(send_message=self.emit)

    def get_data(self, index: int, subindex: int, check_readable: bool = False) -> bytes:
        raise NotImplementedError

    def set_data(self, index: int, subindex: int, data: bytes, check_writable: bool = False) -> None:
        raise NotImplementedError

    def heartbeat(self) -> float:
        return frames.number(self.get_data(frames.HEARTBEAT_TIME, 0)) * self.heartbeat_unit

    def on_sync(self) -> None:
        """Called while operational, as is `on_pdo`."""

    def on_pdo(self, identifier: int, data: bytes) -> None:
        pass

    def emit(self, identifier: int, data: bytes) -> None:
        self.send(frames.frame(identifier, data))

    def emergency(self, code: int, *details: int) -> None:
        self.emit(frames.EMERGENCY + self.node, struct.pack("<HB5s", code, bool(code), bytes(details)))

    def _announce(self) -> None:
        if self.state == frames.BOOT_UP:
            self.emit(frames.GUARD + self.node, bytes([frames.BOOT_UP]))
            self.state = frames.PRE_OPERATIONAL

    def receive(self, message: can.Message) -> None:
        self._announce()
        identifier, data = message.arbitration_id, bytes(message.data)
        if message.is_remote_frame:
            if identifier == frames.GUARD + self.node and not self.heartbeat():
                self.emit(identifier, bytes([self.state | self._toggle]))
                self._toggle ^= 0x80
        elif identifier == frames.NMT and len(data) == 2 and data[1] in (0, self.node):
            self.state = _NEXT_STATE.get(data[0], self.state)
            if data[0] in (frames.RESET, frames.RESET_COMMUNICATION):
                self.boot()
        elif identifier == frames.SDO_REQUEST + self.node and len(data) == 8 and self.state != frames.STOPPED:
            self._sdo.on_request(identifier, data, 0)
        elif self.state == frames.OPERATIONAL and identifier == frames.SYNC:
            self.on_sync()
        elif self.state == frames.OPERATIONAL:
            self.on_pdo(identifier, data)

    def tick(self) -> None:
        self._announce()
        if (period := self.heartbeat()) and time.monotonic() >= self._beat_at:
            self._beat_at = time.monotonic() + period
            self.emit(frames.GUARD + self.node, bytes([self.state]))
