"""The exception with which a unit answers a request that it does not carry out."""

from stationioc import StationError

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE, ACKNOWLEDGE, BUSY = range(1, 7)
UNREACHABLE = (10, 11)  # a gateway's, for a unit behind it

_MEANINGS = {
    ILLEGAL_FUNCTION: "illegal function",
    ILLEGAL_ADDRESS: "illegal data address",
    ILLEGAL_VALUE: "illegal data value",
    DEVICE_FAILURE: "device failure",
    ACKNOWLEDGE: "accepted, but not yet done",
    BUSY: "device busy",
    7: "negative acknowledge",
    8: "memory parity error",
    10: "the gateway has no path to the unit",
    11: "the unit does not answer the gateway",
}


class Rejection(StationError):
    def __init__(self, code: int, request: str) -> None:
        super().__init__(f"{_MEANINGS.get(code, 'an error of its own')} (exception {code}) {request}")
        self.code = code

    @property
    def changed_nothing(self) -> bool:
        return self.code in (ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, BUSY)

    @property
    def may_be_partial(self) -> bool:
        """Whether a part of the same read might succeed."""
        return self.code not in (ILLEGAL_FUNCTION, ACKNOWLEDGE, BUSY)
