import pytest

from stationioc import Driver, Model, StationError

IOC = """
ioc: test
devices:
  d:
    driver: scaled
    gain: 2.5
    records:
      x: {type: ai, scan: fast, io: {base: 4}}
"""


class Gain(Model):
    gain: float


class Base(Model):
    base: int


class Scaled(Driver[Gain, Base]):
    def read(self, record):
        return self.options.gain * record.io.base


def test_the_subscript_sets_a_drivers_models(start_ioc):
    assert (Scaled.Options, Scaled.Io) == (Gain, Base)
    start_ioc(IOC, drivers={"scaled": Scaled}).wait("d:x", 10)
    with pytest.raises(StationError, match="bass"):
        start_ioc(IOC.replace("base", "bass"), drivers={"scaled": Scaled})
