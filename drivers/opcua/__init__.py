"""`opcua`: the variables and methods of an OPC UA server."""

from .driver import Opcua

__all__ = ["Opcua"]
