"""A CANopen node on python-can's virtual bus, in literal frames. It shares nothing with the drivers' simulators."""

import threading
import uuid

import can

from support import until


def literal(text):
    """A frame as candump prints it, such as 3BF#05 09 D0 12 13 00."""
    identifier, data = text.split("#")
    return can.Message(arbitration_id=int(identifier, 16), data=bytes.fromhex(data), is_extended_id=False)


class Peer:
    """Answers guarding, and expedited SDOs from `objects`. `replies` maps a frame to those that it sets off."""

    def __init__(self, node, objects=None):
        self.node, self.objects = node, dict(objects or {})
        self.channel = uuid.uuid4().hex
        self.replies, self.heard = {}, []
        self.state, self.silent, self.guarded = 0x7F, False, True
        self._bus = can.Bus(interface="virtual", channel="c" + self.channel, ignore_config=True)
        self._running = True
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def link(self, timeout="1s"):
        return f"{{can: {{interface: virtual, channel: c{self.channel}}}, timeout: {timeout}}}"

    def send(self, *frames):
        for text in frames:
            self._bus.send(literal(text))

    def expect(self, text, times=1):
        until(lambda: self.heard.count(text) >= times)

    def _run(self):
        while self._running:
            if message := self._bus.recv(0.05):
                body = "R" if message.is_remote_frame else message.data.hex(" ").upper()
                text = f"{message.arbitration_id:03X}#{body}"
                if not self.silent:
                    self._answer(text, message.arbitration_id, bytes(message.data))
                self.heard.append(text)

    def _answer(self, text, identifier, data):
        if text in self.replies:
            reply = self.replies[text]
            self.send(*(reply() or ()) if callable(reply) else reply)
        elif identifier == 0 and data[1] == self.node:
            self.state = {0x01: 0x05, 0x80: 0x7F}[data[0]]
        elif text == f"{0x700 + self.node:03X}#R" and self.guarded:
            self.send(f"{0x700 + self.node:03X}#{self.state:02X}")
        elif identifier == 0x600 + self.node:
            self.send(f"{0x580 + self.node:03X}#{self._sdo(data).ljust(8, bytes(1)).hex()}")

    def _sdo(self, data):
        key = data[1] | data[2] << 8, data[3]
        if key not in self.objects:
            return b"\x80" + data[1:4] + bytes.fromhex("00 00 02 06")
        if data[0] == 0x40:
            value = bytes.fromhex(self.objects[key])
            return bytes([0x43 | 4 - len(value) << 2]) + data[1:4] + value
        self.objects[key] = data[4 : 8 - (data[0] >> 2 & 3)].hex(" ").upper()
        return b"\x60" + data[1:4]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._running = False
        self._thread.join()
        self._bus.shutdown()
