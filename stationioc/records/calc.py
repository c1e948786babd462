"""Calc records: each is evaluated once for a round of readings, after its inputs."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from stationioc.epics import Severity, Status
from stationioc.expression import Expression, compile_expression
from stationioc.layout.inputs import levels
from stationioc.layout.record import Record
from stationioc.layout.record_types import Fields
from stationioc.layout.values import Array
from stationioc.records.batch import Batch
from stationioc.records.columns import Columns


@dataclass
class _Alike:
    """Records of one level that differ only in which records they read, and in their constants."""

    expression: Expression
    links: tuple[tuple[str, str, bool], ...]  # letter, severity word, triggers
    rows: Array
    sources: Array  # a line for each record, a column for each link
    variables: dict[str, Array]


class Calcs:
    def __init__(self, columns: Columns, process: Callable[[Batch], None]) -> None:
        self._columns = columns
        self._process = process
        self._groups: list[_Alike] = []
        self._members: dict[int, tuple[int, int]] = {}
        self._fed: dict[int, set[int]] = {}
        self._feeds = self._fresh = np.zeros(0, bool)

    def build(self, calcs: Mapping[int, Record], rows: Mapping[str, int], fields: list[Fields]) -> None:
        level = levels(calcs.values())
        alike = defaultdict(list)
        for row, calc in calcs.items():
            links = tuple((link.letter, link.severity, link.triggers) for link in calc.inputs)
            alike[level[calc.name], fields[row].expression, links].append(row)
        groups: list[_Alike] = []
        fed = defaultdict(set)
        for (_, text, links), members in sorted(alike.items()):
            expression = compile_expression(text)
            sources = np.array([[rows[link.source] for link in calcs[row].inputs] for row in members], np.intp)
            variables = {
                letter: np.array([self._initial(row, letter, expression, fields[row]) for row in members], np.float64)
                for letter in expression.letters
            }
            for source in sources[:, [triggers for _, _, triggers in links]].ravel().tolist():
                fed[source].add(len(groups))
            groups.append(_Alike(expression, links, np.array(members), sources, variables))
        self._groups, self._fed = groups, dict(fed)
        self._members = {
            row: (number, index) for number, group in enumerate(groups) for index, row in enumerate(group.rows.tolist())
        }
        self._feeds, self._fresh = np.zeros((2, self._columns.size), bool)
        self._feeds[list(fed)] = True

    def _initial(self, row: int, letter: str, expression: Expression, fields: Fields) -> float:
        kept = self.variable(row, letter) if letter in expression.assigned else None
        return float(getattr(fields, letter.lower())) if kept is None else kept

    def variable(self, row: int, letter: str) -> float | None:
        """What an input or an assignment has made of A to U; None if neither has."""
        if row not in self._members:
            return None
        number, index = self._members[row]
        group = self._groups[number]
        for column, (linked, _, _) in enumerate(group.links):
            if linked == letter:
                return float(self._columns.numbers.val[group.sources[index, column]])
        return float(group.variables[letter][index]) if letter in group.expression.assigned else None

    def assign(self, row: int, letter: str, value: float) -> None:
        number, index = self._members[row]
        if letter in self._groups[number].variables:
            self._groups[number].variables[letter][index] = value

    def after_one(self, row: int) -> None:
        if row in self._fed:
            self._run([row], (), 0)

    def after(self, rows: Array) -> None:
        if self._fed and len(feeding := rows[self._feeds[rows]]):
            self._run(feeding.tolist(), (), 0)

    def force(self, rows: Iterable[int], time: int) -> None:
        self._run([], rows, time)

    def _run(self, fresh: list[int], forced: Iterable[int], time: int) -> None:
        asked = defaultdict(list)
        for row in forced:
            asked[self._members[row][0]].append(self._members[row][1])
        queued = set(asked).union(*(self._fed[row] for row in fresh))
        queue = sorted(queued)
        self._fresh[fresh] = True
        try:
            while queue:
                number = heapq.heappop(queue)
                rows = self._evaluate(self._groups[number], asked.get(number, []), time)
                feeding = rows[self._feeds[rows]].tolist()
                self._fresh[feeding] = True
                fresh += feeding
                for other in set().union(*(self._fed[row] for row in feeding)) - queued:
                    queued.add(other)
                    heapq.heappush(queue, other)
        finally:
            self._fresh[fresh] = False

    def _evaluate(self, group: _Alike, asked: list[int], time: int) -> Array:
        columns, never = self._columns, np.iinfo(np.int64).min
        triggered = self._fresh[group.sources] & np.array([triggers for _, _, triggers in group.links], bool)
        due = triggered.any(axis=1)
        due[asked] = True
        rows, sources = group.rows[due], group.sources[due]
        times = np.where(triggered[due], columns.time[sources], never).max(axis=1, initial=never)
        times[times == never] = time

        variables = {letter: values[due] for letter, values in group.variables.items()}
        variables["VAL"] = columns.numbers.val[rows]
        severity, status = np.zeros((2, len(rows)), np.uint8)
        for source, (letter, word, _) in zip(sources.T, group.links, strict=True):
            variables[letter] = columns.numbers.val[source]
            if word != "NMS":
                level = columns.severity[source]
                raised = (level > severity) & ((level == Severity.INVALID) | (word != "MSI"))
                severity[raised] = level[raised]
                status[raised] = columns.status[source][raised] if word == "MSS" else Status.LINK
        values = np.broadcast_to(group.expression.evaluate(variables), rows.shape)
        for letter in group.expression.assigned:
            group.variables[letter][due] = variables[letter]
        self._process(Batch(rows, values, times, severity, status))
        processed: Array = rows
        return processed
