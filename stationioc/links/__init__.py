"""The wires that devices share: serial ports, sockets and CAN buses."""

from importlib import import_module

from stationioc.layout.links import LinkKeys
from stationioc.links.wire import Wire

_KINDS = {"serial": "serial_port.SerialPort", "tcp": "sockets.Tcp", "udp": "sockets.Udp", "can": "can_bus.CanBus"}


def make_wire(keys: LinkKeys) -> Wire:
    """Imports only the library that this kind needs."""
    module, name = _KINDS[keys.kind].split(".")
    wire: Wire = getattr(import_module(f"{__name__}.{module}"), name)(keys)
    return wire
