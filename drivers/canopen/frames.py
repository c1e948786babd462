"""The identifiers and codes of CiA 301. A node's own identifiers are these plus its number."""

import can

NMT, SYNC, EMERGENCY, SDO_REPLY, SDO_REQUEST, GUARD = 0x000, 0x080, 0x080, 0x580, 0x600, 0x700

START, STOP, PAUSE, RESET, RESET_COMMUNICATION = 0x01, 0x02, 0x80, 0x81, 0x82

BOOT_UP, STOPPED, OPERATIONAL, PRE_OPERATIONAL = 0x00, 0x04, 0x05, 0x7F
STATES = {BOOT_UP: "Booting", STOPPED: "Stopped", OPERATIONAL: "Operational", PRE_OPERATIONAL: "Pre-operational"}

DEVICE_TYPE, HEARTBEAT_TIME = 0x1000, 0x1017


def frame(identifier: int, data: bytes = b"") -> can.Message:
    return can.Message(arbitration_id=identifier, data=data, is_extended_id=False)


def guard_request(node: int) -> can.Message:
    return can.Message(arbitration_id=GUARD + node, is_remote_frame=True, dlc=1, is_extended_id=False)


def number(data: bytes, signed: bool = False) -> int:
    return int.from_bytes(data, "little", signed=signed)
