"""The foreign samples that were ahead of their station's clock. A gap must start after them, or they would close it."""

from collections.abc import Iterable

from stationioc.cells import Json


class Leads:
    def __init__(self, state: Json | None) -> None:
        # By the time of a batch: the times of the PVs that were ahead of it.
        self._ahead: dict[int, dict[str, int]] = {int(end): times for end, times in (state or {}).items()}

    def note(self, end: int, times: dict[str, int]) -> None:
        if times:
            self._ahead[end] = times

    def at(self, end: int) -> dict[str, int]:
        """A snapshot comes without its data, so an earlier batch may have to speak for it."""
        known = max((time for time in self._ahead if time <= end), default=None)
        return {} if known is None else {name: time for name, time in self._ahead[known].items() if time > end}

    def state(self, ends: Iterable[int]) -> Json:
        """Only for these batches, after which a gap may yet be needed."""
        return {str(end): times for end in ends if (times := self.at(end))}
