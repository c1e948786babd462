"""Having a function called whenever a chosen record is processed."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from stationioc.layout.values import Array
from stationioc.records.batch import Events, Sample
from stationioc.records.table import VAL, Table


class Triggers:
    """The functions are called with the row, in the middle of a batch: they must not write to the table."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._actions: Mapping[int, Sequence[Callable[[int], None]]] = {}
        self._chosen: Array = np.zeros(0, bool)

    def choose(self, actions: Mapping[int, Sequence[Callable[[int], None]]]) -> None:
        if bool(actions) != bool(self._actions):
            (self._table.listeners.append if actions else self._table.listeners.remove)(self)
        self._actions = actions
        self._chosen = np.zeros(max(actions, default=0) + 2, bool)
        self._chosen[list(actions)] = True

    def post(self, row: int, field: str, mask: int, sample: Sample | None) -> None:
        if sample and field == VAL:
            for action in self._actions.get(row, ()):
                action(row)

    def post_many(self, events: Events) -> None:
        for row in events.rows[self._chosen.take(events.rows, mode="clip")].tolist():
            for action in self._actions[row]:
                action(row)

    def post_properties(self, row: int) -> None:
        pass

    def withdraw(self, rows: set[int], names: set[str]) -> None:
        pass
