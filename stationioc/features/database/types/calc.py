"""calc: an expression over its inputs."""

from typing import ClassVar

from stationioc.features.database.calculation import CalculatingSupport
from stationioc.features.database.dbf import Double
from stationioc.features.database.engine import Steps
from stationioc.features.database.model import Linked, Precise, Shown
from stationioc.layout.record_types import Calculated


class CalcFields(Shown, Precise, Linked, Calculated):
    base_defaults: ClassVar[dict[str, object]] = {"calc": "0"}

    aftc: Double = 0
    """The time constant, in seconds, of a filter that keeps brief excursions from raising an alarm."""


class CalcSupport(CalculatingSupport[CalcFields]):
    model = CalcFields

    def settle(self) -> None:
        """Base leaves the values that were last posted at 0."""

    def process(self) -> Steps[None]:
        if (yield from self.fetch_inputs()):
            self.val = self.calculate(self.fields.calc, self.val)
            self.udf = int(self.val != self.val)
        self.stamp()
        self.check_alarms()
        self.monitor()
