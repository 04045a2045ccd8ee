"""The rows of one pool of a forest, or of one of its detectors, and the tasks that step them."""

from collections.abc import Mapping

import numpy as np

from hhstream.codegen.mechanisms import FAULT_CODE
from hhstream.codegen.statements import ATTENTION, StageCode, implicit_terms
from hhstream.ir.records import Array, Memory, RecordList, Static, Unchanging
from hhstream.kernels.detection import Report
from hhstream.kernels.formulas import Formulas
from hhstream.kernels.instances import AddTerms, Alarm, Clock, Scattered, StepInstances, Windows
from hhstream.kernels.spikes import SpikeLog
from hhstream.kernels.tasks import Arrivals, Cells, Row, Task, padded
from hhstream.model.symbolic.expression import Symbol
from hhstream.program.calendar import Calendar
from hhstream.program.cell_tasks import CellTasks
from hhstream.program.constant_tables import constant_table, table_columns
from hhstream.program.plan import Constants, Plan
from hhstream.program.state import State, aligned

CABLE_TERMS = implicit_terms("cable")


class PoolTasks(CellTasks):
    """Its constants stand in tables, so no value, and no difference between instances, ever needs another kernel."""

    def __init__(self, plan: Plan, run_state: State, name: str, calendar: Calendar) -> None:
        super().__init__(plan, run_state, name, calendar)
        self._columns = table_columns(self.population.diagram, self.cell.program)
        self._tables = RecordList([constant_table([], 0, plan.real) for _ in self._columns])

    def set_constants(self, constants: Constants, memory: Memory) -> None:
        super().set_constants(Constants(constants.uniform, []), memory)
        self._tables.entries = [
            constant_table([constants.per_cell[number] for number in numbers], self.count, self.plan.real)
            for numbers in self._columns
        ]
        memory.refresh(self._tables)

    def own_formulas(self, code: StageCode, elsewhere: set[Symbol]) -> Formulas:
        """Return formulas with all their rows but those that lie `elsewhere`."""
        places = [place for place in code.places if place.role not in ("uniform", "arrival", "per cell")]
        rows = {place: self.row(place) for place in places if place not in elsewhere}
        return Formulas(code, Unchanging(self.uniform), rows, {name: Arrivals(name) for name in code.rings})

    def step(
        self, code: StageCode, nodes: Windows | Scattered, node_rows: Mapping[Symbol, Array], clock: Clock | None
    ) -> StepInstances:
        """Return the task that applies some of its formulas. `node_rows` are the places that it may find at nodes."""
        at_nodes = {place: node_rows[place] for place in code.places if place in node_rows}
        formulas = self.own_formulas(code, {*at_nodes, *(clock.rows if clock else ())})
        columns = [
            (Symbol("per cell", str(number)), table, column)
            for table, numbers in enumerate(self._columns)
            for column, number in enumerate(numbers)
        ]
        return StepInstances(Cells(), formulas, nodes, at_nodes, self._tables, Static(tuple(columns)), clock)

    def add_terms(self, slots: Array, first: Array, second: Array) -> Task:
        """Give scattered instances rows for their terms, and return the task that adds those to the nodes'."""
        own = [aligned(padded(self.count), self.plan.real) for _ in CABLE_TERMS]
        for place, values in zip(CABLE_TERMS, own, strict=True):
            self.use_row(place, Row(place, self.plan.real, values))
        return AddTerms(Cells(), np.append(slots, np.int32(-1)), own[0], own[1], first, second)

    def alarm(self, code: StageCode, report: Report) -> list[Task]:
        """Return the task that reports what some formulas have flagged, if they can flag anything."""
        if FAULT_CODE not in code.places:
            return []
        return [Alarm(Cells(), SpikeLog(), self.row(ATTENTION), self.row(FAULT_CODE), report)]
