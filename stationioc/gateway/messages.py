"""The resource protocol's messages."""

import json
import time
from enum import IntEnum
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from stationioc.cells import Json
from stationioc.errors import unknown
from stationioc.times import SECOND

MAX_BYTES = 2**20
MAX_RESOURCES = 10_000

Path = Annotated[str, Field(max_length=600)]


class Code(IntEnum):
    MALFORMED = 1
    WRONG_SETUP = 2
    UNKNOWN_RESOURCE = 3
    NOT_HELD = 4
    WRONG_SIGNATURE = 5
    FAILED = 6
    TIMED_OUT = 7
    BUSY = 8


class Rejected(Exception):
    def __init__(self, code: Code, message: str) -> None:
        super().__init__(message)
        self.code = code


class Request(BaseModel):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    signature: str | None = None


class Connect(Request):
    setup_id: str
    setup_version: str
    requested_resources: Annotated[list[Path], Field(max_length=MAX_RESOURCES)]


class Disconnect(Request):
    signature: str


class FetchStatus(Request):
    path: Path


class Execute(FetchStatus):
    input_args: list[dict[str, str | list[str]]] = []
    mode: Literal["blocking", "non_blocking"] = "blocking"
    timeout: Annotated[float, Field(gt=0, le=86_400)] | None = None


# For each kind of request: its model, and the kind of its reply.
KINDS: dict[str, tuple[type[Request], str]] = {
    "connection_request": (Connect, "connection_reject"),
    "disconnection_request": (Disconnect, "disconnection_response"),
    "keep_alive": (Request, "keep_alive_response"),
    "resource_exec": (Execute, "resource_exec_response"),
    "resource_fetch_status": (FetchStatus, "resource_fetch_status_response"),
}
NO_ERROR = {"error_type": "null"}


def kind_of(body: bytes) -> tuple[str, object]:
    """Raises `Rejected`."""
    if len(body) > MAX_BYTES:
        raise Rejected(Code.MALFORMED, f"a message has at most {MAX_BYTES} bytes")
    try:
        message = json.loads(body)
    except (ValueError, RecursionError):
        raise Rejected(Code.MALFORMED, "the message is not JSON") from None
    if not isinstance(message, dict) or len(message) != 1:
        raise Rejected(Code.MALFORMED, "a message is an object with one key, its kind")
    ((kind, fields),) = message.items()
    if kind not in KINDS:
        raise Rejected(Code.MALFORMED, unknown("kind of message", kind[:60], KINDS))
    return kind, fields


def validated(kind: str, fields: object) -> Request:
    try:
        return KINDS[kind][0].model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        raise Rejected(Code.MALFORMED, f"{'.'.join(map(str, (kind, *first['loc'])))[:200]}: {first['msg']}") from None


def error_of(rejected: Rejected) -> Json:
    return {
        "error_type": "code_what_error",
        "code_what_error": {"code": str(int(rejected.code)), "message": str(rejected)},
    }


def timestamp(instant: int | None = None) -> str:
    seconds, nanoseconds = divmod(time.time_ns() if instant is None else instant, SECOND)
    return f"{time.strftime('%Y-%m-%d %H:%M:%S', time.gmtime(seconds))}.{nanoseconds:09}+00:00"
