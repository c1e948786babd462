"""Finding drivers by entry point, and the layouts that ship in db/."""

from importlib.metadata import entry_points
from importlib.resources import files
from pathlib import Path
from typing import Any

from stationioc.errors import StationError, reason, unknown

GROUP = "stationioc.drivers"


def driver_names() -> list[str]:
    return sorted(entry_points(group=GROUP).names)


def find_driver(name: str) -> Any:
    for entry in entry_points(group=GROUP, name=name):
        try:
            driver = entry.load()
        except Exception as error:
            raise StationError(f"cannot load the driver {name} from {entry.value}: {reason(error)}") from None
        if not hasattr(driver, "Options"):
            raise StationError(f"{entry.value}, the driver {name}, is not a stationioc.Driver")
        for model in ("Options", "Io"):
            if not hasattr(getattr(driver, model), "model_validate"):
                raise StationError(f"the {model} of {entry.value} must be a subclass of stationioc.Model")
        return driver
    raise StationError(unknown("driver", name, driver_names()))


def find_layout(name: str, folder: Path) -> Path:
    if (folder / name).is_file():
        return folder / name
    shipped = {path.stem: path for path in sorted(Path(str(files("stationioc.db"))).glob("*.yaml"))}
    if path := shipped.get(name.removeprefix("db/").removesuffix(".yaml")):
        return path
    raise StationError(f"there is no file {folder / name}, and it is an {unknown('layout', name, shipped)}")
