"""How a kind of process, or a feature, takes part in making a plan."""

from collections.abc import Callable, Iterable, Mapping
from typing import ClassVar, Generic, TypeVar

from stationioc.layout.definitions import Definitions
from stationioc.layout.draft import Draft
from stationioc.layout.plan import DevicePlan, Plan, Sources
from stationioc.layout.record import Record, Reference
from stationioc.layout.record_types import Fields
from stationioc.yamlfile.model import Extension, Model
from stationioc.yamlfile.section import Section

F = TypeVar("F", bound=Model, covariant=True)


class Part(Generic[F]):
    """Each load makes a new one, which the plan keeps for the part's service. It must keep neither plan nor draft."""

    keys: ClassVar[tuple[Extension, ...]] = ()
    """Pairs of a model, such as `IocFile`, `DeviceKeys` or `Fields`, and the model of the keys that it adds to that."""
    entries: ClassVar[tuple[type[Model], ...]] = ()
    """The models that its keys name with `entries`, for the JSON Schema."""
    needs_restart: ClassVar[tuple[str, ...]] = ()
    """Its keys that a reload may not change."""

    def __init__(self, file: F) -> None:
        self.file = file

    @classmethod
    def translate(cls, top: Section, sources: Sources, given: dict[str, str]) -> Section:
        """The file with the keys that other files, which it names, stand for. `given` are the command's macros."""
        return top

    @classmethod
    def record_types(cls) -> Mapping[str, Callable[[], type[Fields]]]:
        """By name: what makes its model for a record type, which has all the keys of any plain one."""
        return {}

    def wants(self, record: Section) -> bool:
        """Whether a record of a plain type needs this part's model."""
        return False

    def stand_in(self, draft: Draft, pv: str, kind: str, section: Section) -> Record | None:
        """A record of this type that reads, or puts to, the PV of another IOC that `pv` names, if it names one."""
        return None

    def prepare(self, draft: Draft) -> None:
        """Called for every part before any reads, for what the devices must know."""

    def read(self, draft: Draft) -> None:
        """Check its keys, and add its records."""

    def read_device(self, draft: Draft, device: DevicePlan, section: Section) -> None:
        """Called for each device, once it has its driver and records."""

    def check_record(self, section: Section, fields: Fields, on_device: bool, driven: bool) -> None:
        """Called for each record that the file writes. `driven` is whether a driver reads or writes it."""

    def housekeeping(self, plan: Plan) -> Definitions:
        """Its records under `<prefix>ioc:`."""
        return {}

    def references(self, plan: Plan) -> Iterable[Reference]:
        """What its records read and write, for their pages in the console. It is called in another thread."""
        return ()

    def fixed(self) -> Mapping[str, object]:
        """By key: what must be the same after a reload."""
        return {key: getattr(self.file, key) for key in self.needs_restart}

    def simulate(self, plan: Plan) -> None:
        """Called for --simulate, once every device has a stand-in for its driver."""
