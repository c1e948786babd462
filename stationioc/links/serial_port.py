"""Serial links, by pyserial."""

import errno
import time

import serial

from stationioc.links.stream import Stream

POLL = 0.02  # the port's own time-out, set once: changing it would configure the port anew each time


class SerialPort(Stream):
    _port: serial.Serial

    def _open(self) -> None:
        keys = self.keys
        try:
            self._port = serial.serial_for_url(
                keys.target,
                baudrate=keys.baud,
                bytesize=keys.bits,
                parity=keys.parity[0].upper(),
                stopbits=keys.stop_bits,
                rtscts=keys.flow == "rtscts",
                xonxoff=keys.flow == "xonxoff",
                timeout=POLL,
                write_timeout=None if keys.target.startswith("rfc2217:") else self.timeout,
                exclusive=True,
            )
        except serial.SerialException as error:
            if error.errno in (errno.EAGAIN, errno.EBUSY):
                raise OSError("the port is in use by another program") from error
            if isinstance(error.__context__, OSError):
                raise error.__context__ from None
            raise

    def _close(self) -> None:
        self._port.close()

    def _send(self, data: bytes) -> None:
        self._port.write(data)

    def _receive(self, timeout: float) -> bytes:
        deadline, data = time.monotonic() + timeout, b""
        while not data and time.monotonic() < deadline:
            data = self._port.read(1)
        while len(data) < 4096 and (waiting := self._port.in_waiting):
            data += self._port.read(waiting)
        return data
