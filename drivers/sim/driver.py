import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, FiniteFloat, model_validator

from stationioc import Driver, Duration, Integer, Model, Record, Transaction
from stationioc.layout.values import Array, PvValue

_KEYS = {
    "ramp": {"start", "step", "stop", "sigma"},
    "sine": {"mean", "amplitude", "period", "phase", "sigma"},
    "noise": {"mean", "sigma"},
    "poisson": {"mean"},
}


class Signal(Model):
    signal: Literal["ramp", "sine", "noise", "poisson"] | None = None
    """The kind of values to make up. An output needs none, and takes whatever is put."""
    start: FiniteFloat = 0
    """The first value of a ramp."""
    step: FiniteFloat = 1
    """What a ramp adds at each reading."""
    stop: FiniteFloat | None = None
    """The value at which a ramp goes back to its start. By default it never does."""
    mean: FiniteFloat | None = None
    """The mean of a sine, of noise or of Poisson counts. By default it is 0, or 100 for Poisson counts."""
    amplitude: FiniteFloat = 1
    """The amplitude of a sine."""
    period: Annotated[Duration, Field(gt=0)] = 60.0
    """The period of a sine."""
    phase: FiniteFloat = 0
    """The phase of a sine, in degrees."""
    sigma: Annotated[FiniteFloat, Field(ge=0)] | None = None
    """The standard deviation of Gaussian noise. By default it is 1 for `noise`, and a ramp or a sine has none."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        valid = _KEYS.get(self.signal or "", set())
        if unused := self.model_fields_set - valid - {"signal"}:
            takes = f"{self.signal} takes {', '.join(sorted(valid))}" if self.signal else "name a signal"
            raise ValueError(f"{', '.join(sorted(unused))} would have no effect: {takes}")
        if self.signal == "poisson" and not 0 <= (self.mean or 0) <= 1e15:
            raise ValueError("the mean of Poisson counts is from 0 to 1e15")
        if self.stop == self.start:
            raise ValueError("the ramp stops where it starts")
        return self


class SimOptions(Model):
    seed: Annotated[Integer, Field(ge=0)] | None = None
    """A seed for the random numbers, which makes them the same at each run."""


class Sim(Driver[SimOptions, Signal]):
    def prepare(self) -> None:
        self._random = np.random.default_rng(self.options.seed)
        self._readings = np.zeros(len(self.records), np.int64)
        for record in self.records:
            if record.io.signal is None and not record.fields.output:
                self.refuse(f"an input needs a signal: {', '.join(_KEYS)}", record, "signal")

    def resume(self, previous: Self) -> None:
        self._random = previous._random
        readings = dict(zip((record.key for record in previous.records), previous._readings.tolist(), strict=True))
        self._readings[:] = [readings.get(record.key, 0) for record in self.records]

    def transactions(self, records: Sequence[Record[Signal]]) -> Iterable[Transaction]:
        signals = [record for record in records if record.io.signal]
        scalars = [record for record in signals if record.fields.type != "waveform"]
        if scalars:
            yield Transaction(scalars, self._scalars(scalars))
        for record in signals:
            if record.fields.type == "waveform":
                yield Transaction([record], self._array(record))

    def write(self, record: Record[Signal], value: PvValue) -> None:
        pass

    def _scalars(self, records: list[Record[Signal]]) -> Callable[[], Array]:
        indices = np.array([record.index for record in records])
        alike = defaultdict(list)
        for position, record in enumerate(records):
            alike[record.io.signal].append(position)
        parts = [(np.array(part), self._generator([records[at].io for at in part])) for part in alike.values()]

        def read() -> Array:
            readings, values = self._readings[indices], np.empty(len(records))
            self._readings[indices] = readings + 1
            for positions, generate in parts:
                values[positions] = generate(readings[positions], 0)
            return values

        return read

    def _array(self, record: Record[Signal]) -> Callable[[], list[Array]]:
        generate, elements = self._generator([record.io]), np.arange(record.fields.value_type.capacity or 1)

        def read() -> list[Array]:
            self._readings[record.index] += 1
            return [generate(self._readings[record.index] - 1 + elements, elements / len(elements))]

        return read

    def _generator(self, signals: list[Signal]) -> Callable[[Array, float | Array], Array]:
        """For signals of one kind: a function of the reading's number, and of a further part of a turn."""
        kind = signals[0].signal

        def column(key: str, default: float = 0) -> Array:
            return np.array([default if (value := getattr(signal, key)) is None else value for signal in signals])

        mean, sigma = column("mean", 100 * (kind == "poisson")), column("sigma", kind == "noise")
        start, step, span = column("start"), column("step"), column("stop", np.nan) - column("start")
        amplitude, period, phase = column("amplitude"), column("period"), column("phase") / 360
        wraps, noisy = not np.isnan(span).all(), sigma.any()

        def generate(readings: Array, turn: float | Array) -> Array:
            if kind == "poisson":
                return self._random.poisson(mean, readings.shape)
            if kind == "ramp":
                rise = step * readings
                values = start + (np.where(np.isnan(span), rise, rise % span) if wraps else rise)
            elif kind == "sine":
                values = mean + amplitude * np.sin(2 * np.pi * (time.time() % period / period + phase + turn))
            else:
                values = np.broadcast_to(mean, readings.shape)
            return self._random.normal(values, sigma) if noisy else values

        return generate
