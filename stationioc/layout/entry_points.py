"""Finding drivers and simulators by entry point, and the layouts that ship in db/."""

import sys
from functools import cache
from importlib.metadata import entry_points
from importlib.resources import files
from pathlib import Path

from stationioc.errors import StationError, reason, unknown
from stationioc.layout.code import is_code
from stationioc.layout.driver import Driver

GROUP = "stationioc.drivers"


def driver_names() -> list[str]:
    return sorted(entry_points(group=GROUP).names)


@cache  # each search reads a file of every installed package
def _find(group: str, what: str, name: str) -> type:
    for entry in entry_points(group=group, name=name):
        try:
            found: type = entry.load()
            return found
        except Exception as error:
            raise StationError(f"cannot load the {what} {name} from {entry.value}: {reason(error)}") from None
    raise StationError(unknown(what, name, sorted(entry_points(group=group).names)))


def find_driver(name: str) -> type[Driver]:
    return as_driver(name, _find(GROUP, "driver", name))


def as_driver(name: str, driver: object) -> type[Driver]:
    if not (isinstance(driver, type) and issubclass(driver, Driver)):
        raise StationError(f"the driver {name} is not a stationioc.Driver")
    for model in ("Options", "Io"):
        if not hasattr(getattr(driver, model), "model_validate"):
            raise StationError(f"the {model} of the driver {name} must be a subclass of stationioc.Model")
    return driver


def find_simulator(name: str, driver: type[Driver] | None = None) -> type:
    """That of a driver which is named as code stands beside it: `OvenSimulator` for `Oven`."""
    if driver is None or not is_code(name):
        return _find("stationioc.simulators", "simulator", name)
    wanted = f"{driver.__name__}Simulator"
    if not isinstance(found := getattr(sys.modules.get(driver.__module__), wanted, None), type):
        raise StationError(f"{name} has no simulator; write a class {wanted} in the same file")
    return found


def find_layout(name: str, folder: Path) -> Path:
    if (folder / name).is_file():
        return folder / name
    shipped = {path.stem: path for path in sorted(Path(str(files("stationioc.db"))).glob("*.yaml"))}
    if path := shipped.get(name.removeprefix("db/").removesuffix(".yaml")):
        return path
    raise StationError(f"there is no file {folder / name}, and it is an {unknown('layout', name, shipped)}")
