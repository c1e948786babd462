"""Carrying out one step."""

import asyncio
import math
import time
from functools import partial

import numpy as np

from stationioc.epics import Severity
from stationioc.errors import Refused, StationError
from stationioc.expression import compile_expression
from stationioc.features.control.routines import Condition, Step
from stationioc.layout.values import PvValue, to_number
from stationioc.records.table import Table
from stationioc.serve.gate import Done
from stationioc.station.service import Host, completion
from stationioc.times import format_duration

LOOK = 0.02  # seconds between looks at a condition that is awaited


def is_true(table: Table, condition: Condition) -> bool:
    values = table.columns.numbers.val
    variables = {letter: values[[table.rows[pv]]] for letter, pv in condition.inputs} | {"VAL": np.zeros(1)}
    return bool(np.any(compile_expression(condition.text).evaluate(variables)))


def invalid_inputs(table: Table, condition: Condition) -> list[str]:
    return [pv for _, pv in condition.inputs if table.columns.severity[table.rows[pv]] == Severity.INVALID]


async def carry_out(host: Host, step: Step, urgent: bool) -> None:
    """Raises `StationError`."""
    keys = step.keys
    pvs = [pv for _, pv in step.condition.inputs] if step.condition else [step.target] * (keys.kind in ("put", "ramp"))
    try:
        if keys.kind == "wait":
            await asyncio.sleep(keys.wait or 0)
        elif step.condition:
            await _until(host.table, step.condition, keys.timeout or 0)
        elif keys.kind == "send":
            if not urgent and host.table.flags.halted:
                raise Refused(f"disabled: {host.table.flags.halted}")
            device = host.devices.by_key[step.target]
            action = partial(device.send, keys.send or "", keys.reply)
            await completion(partial(host.requests.submit, device, action, urgent=urgent))
        elif keys.kind == "ramp":
            await _ramp(host, step, urgent)
        else:
            await _put(host, step.target, step.value, urgent)
    except KeyError:
        raise StationError(f"a reload has removed {' or '.join(pvs) or step.target}") from None


async def _put(host: Host, pv: str, value: PvValue, urgent: bool) -> None:
    def start(done: Done) -> None:
        def finished(error: str | None) -> None:
            if error is None:
                host.puts.keep(pv)
            done(error)

        host.puts.write(host.table.rows[pv], value, finished, urgent)

    await completion(start)


async def _until(table: Table, condition: Condition, timeout: float) -> None:
    deadline = time.monotonic() + timeout
    while (invalid := invalid_inputs(table, condition)) or not is_true(table, condition):
        if time.monotonic() > deadline:
            raise StationError(
                f"not so after {format_duration(timeout)}" + "".join(f"; {pv} is INVALID" for pv in invalid)
            )
        await asyncio.sleep(LOOK)


async def _ramp(host: Host, step: Step, urgent: bool) -> None:
    """By equal steps, none sooner than its time: a slow device makes the ramp longer, and never steeper."""
    keys, row = step.keys, host.table.rows[step.start]
    if host.table.columns.udf[row] or host.table.columns.severity[row] == Severity.INVALID:
        raise Refused(f"{step.target} has no valid value to start from")
    start, end, kind = to_number(host.table.value(row)), to_number(step.value), host.table.fields[row].value_type
    seconds = keys.time or abs(end - start) / (keys.rate or 1)
    count = max(math.ceil(seconds / keys.every - 1e-9), 1)
    due = time.monotonic()
    for number in range(1, count + 1):
        await asyncio.sleep(due + seconds / count - time.monotonic())
        due = time.monotonic()
        value = end if number == count else start + (end - start) * number / count
        await _put(host, step.target, value if kind.element == "float64" else round(value), urgent)
