"""Finding drivers and simulators by entry point, and the layouts that ship in db/."""

from importlib.metadata import entry_points
from importlib.resources import files
from pathlib import Path

from stationioc.errors import StationError, reason, unknown
from stationioc.layout.driver import Driver

GROUP = "stationioc.drivers"


def driver_names() -> list[str]:
    return sorted(entry_points(group=GROUP).names)


def _find(group: str, what: str, name: str) -> type:
    for entry in entry_points(group=group, name=name):
        try:
            found: type = entry.load()
            return found
        except Exception as error:
            raise StationError(f"cannot load the {what} {name} from {entry.value}: {reason(error)}") from None
    raise StationError(unknown(what, name, sorted(entry_points(group=group).names)))


def find_driver(name: str) -> type[Driver]:
    driver = _find(GROUP, "driver", name)
    if not (isinstance(driver, type) and issubclass(driver, Driver)):
        raise StationError(f"the driver {name} is not a stationioc.Driver")
    for model in ("Options", "Io"):
        if not hasattr(getattr(driver, model), "model_validate"):
            raise StationError(f"the {model} of the driver {name} must be a subclass of stationioc.Model")
    return driver


def find_simulator(name: str) -> type:
    return _find("stationioc.simulators", "simulator", name)


def find_layout(name: str, folder: Path) -> Path:
    if (folder / name).is_file():
        return folder / name
    shipped = {path.stem: path for path in sorted(Path(str(files("stationioc.db"))).glob("*.yaml"))}
    if path := shipped.get(name.removeprefix("db/").removesuffix(".yaml")):
        return path
    raise StationError(f"there is no file {folder / name}, and it is an {unknown('layout', name, shipped)}")
