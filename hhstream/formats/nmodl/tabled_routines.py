"""What a call does to the variables, if the routine has a TABLE.

NEURON runs the routine's statements only to make the table, and in one instance of the mechanism. A call then sets just
the variables that the TABLE lists. So a file that works without its tables may not do the same with them.
"""

from collections.abc import Callable
from dataclasses import dataclass

from hhstream.formats.nmodl.lookup_tables import LookupTable
from hhstream.formats.nmodl.memory import Memory, Variables, name_of
from hhstream.formats.nmodl.refusals import UNKNOWN, unknown
from hhstream.model.symbolic.expression import ZERO, Expr


@dataclass
class TabledRoutine:
    name: str
    listed: set[str]  # both before and after DEPEND, which the syntax tree does not tell apart
    table: LookupTable
    memory: Memory

    def columns(self, run: Callable[[], Expr]) -> Variables:
        """Run the statements on the table's argument. Return what is tabulated, with a FUNCTION's value by its name."""
        before = dict(self.memory.variables)
        set_by_tables = set(self.memory.set_by_tables)
        with self.memory.noting_assignments() as assigned:
            result = run()
        columns = {key: self.memory.variables[key] for key in assigned if name_of(key) in self.listed}
        for key in assigned.keys() - columns.keys():
            if key in set_by_tables or self.memory.variables[key] is not before.get(key):
                self._leave_out(key)
        columns[self.name] = result

        followed = {self.table.argument.value}  # NEURON makes the table again when a variable after DEPEND changes
        for name in self.listed - {name_of(key) for key in assigned}:
            followed |= before.get(name, ZERO).symbols
        for key, formula in columns.items():
            frozen = [x.name for x in formula.symbols - followed if x.role not in ("parameter", "step", UNKNOWN)]
            if frozen:
                reason = f"{self.name} has a TABLE, which keeps the {min(frozen)} of the moment at which it was made"
                columns[key] = unknown(reason, self.name)
        return columns

    def _leave_out(self, key: str) -> None:
        """A variable that is not listed keeps what the table's last point gave it, and only in one instance."""
        if self.table.argument.value in self.memory.variables[key].symbols:
            reason = f"{key} is missing from the TABLE of {self.name}, so NEURON does not update it"
            self.memory.variables[key] = unknown(reason, name_of(key))
        elif key not in self.memory.shared:
            self.memory.set_by_tables.add(key)

    def assign(self, found: Variables) -> Expr:
        """Set the variables to what has been looked up, and return a FUNCTION's value."""
        for key, value in found.items():
            if key != self.name:
                self.memory.variables[key] = value
                self.memory.names.setdefault(value, key)
        return found[self.name]
