"""`modbus`: coils, inputs and registers, over Modbus TCP or RTU."""

from .driver import Modbus

__all__ = ["Modbus"]
