"""What a mod file declares: its kind, constants, variables, ions and pointer."""

import math
from collections.abc import Mapping

from hhstream.formats.nmodl.assumptions import Assumptions
from hhstream.formats.nmodl.executing import Executor
from hhstream.formats.nmodl.function_tables import FunctionTable
from hhstream.formats.nmodl.hand_steps import STEP
from hhstream.formats.nmodl.mechanisms import OF_THE_PLACE, POINTED_AT, Mechanism
from hhstream.formats.nmodl.memory import Variables, name_of
from hhstream.formats.nmodl.refusals import UNKNOWN, UntranslatableError
from hhstream.formats.nmodl.syntax import Node, Source
from hhstream.formats.synapses.equations import CLOCK
from hhstream.model.diagram import VOLTAGE, parameter, state
from hhstream.model.symbolic.expression import ONE, ZERO, Expr, lift, symbol
from hhstream.model.symbolic.parsing import FARADAY, GAS_CONSTANT

_ROUTINES = ("FunctionBlock", "ProcedureBlock", "DerivativeBlock", "KineticBlock", "LinearBlock")
_REFUSED = {"BbcorePointer": "BBCOREPOINTER", "BeforeBlock": "BEFORE", "AfterBlock": "AFTER"}
_UNITS = {  # in SI
    "faraday": FARADAY,
    "k-mole": GAS_CONSTANT,
    "pi": math.pi,
    "e": 1.602176634e-19,
    "mole": 6.02214076e23,
    "kilocoulomb": 1e3,
    "kilocoulombs": 1e3,
    "mV-coulomb": 1e-3,
    **dict.fromkeys(("coul", "coulomb", "coulombs", "joule", "joules", "degC", "degK", "K", "kelvin"), 1.0),
}


def _unit_value(text: str) -> float:
    """Return the size in SI of a unit such as "10000 coulomb" or "joule/degC"."""
    value = 1.0
    for place, side in enumerate(text.split("/")):
        for word in side.split():
            if word not in _UNITS and not word.replace(".", "", 1).isdigit():
                raise UntranslatableError(f"the unit '{word}' is not one that we know", word)
            size = _UNITS[word] if word in _UNITS else float(word)
            value *= size**-1 if place else size
    return value


class ModFile:
    """A mod file that is being translated: its declarations, and an executor that is ready to run its blocks.

    Each stage of the translation adds what it finds to `mechanism`.
    """

    def __init__(self, source: Source, tables: tuple[FunctionTable, ...], assumed: Mapping[str, float]) -> None:
        self.source = source
        self.program = source.parse()
        statements = [statement for block in self.program.all("NeuronBlock") for statement in block.statements]
        self._interface = Node("NeuronBlock", tuple(statements))
        self.mechanism = self._empty_mechanism()
        self.mechanism.assumed = dict(assumed)
        self.assumptions = Assumptions(assumed, self.mechanism)
        routines = {block.name: block for block in self.program.all(*_ROUTINES)}
        self.executor = Executor(routines, self.mechanism, self.assumptions)
        self.executor.compartment_indices = source.compartment_indices
        self.memory = self.executor.memory

        self.states: list[str] = []
        self.hidden: list[str] = []  # the ASSIGNED variables that NEURON does not show
        self.signs: dict[str, float] = {}  # of the currents: 1 for one that is outward
        self.written: list[str] = []  # concentrations and reversal potentials
        self.supplied: Variables = {  # what NEURON sets before each block
            VOLTAGE: state(VOLTAGE),
            CLOCK: state(CLOCK),
            "dt": lift(assumed["dt"]) if "dt" in assumed else STEP,
        }
        self._declare_function_tables(tables)
        self._declare_constants()
        self._declare_parameters()
        self._declare_assigned_and_states()
        self._declare_ions()
        self._declare_pointer()
        self._declare_scopes()

    def load(self, *, is_next_instance: bool = True) -> None:
        """Set the variables as NEURON does before a block. It goes through all instances for each kind of block."""
        self.executor.as_loaded = self.supplied | {name: state(name) for name in self.states}
        self.memory.variables |= self.executor.as_loaded
        if is_next_instance:
            self.memory.left_by_others = {key for key in self.memory.shared if self._differs_by_instance(key)}

    def _differs_by_instance(self, key: str) -> bool:
        value = self.memory.variables[key]
        for each in value.symbols:
            if each.role not in ("step", UNKNOWN) and each.name not in self.assumptions.globals_in(value):
                return True
        return False

    def _empty_mechanism(self) -> Mechanism:
        suffixes = self._interface.all("Suffix")
        if not suffixes:
            raise UntranslatableError("it has no SUFFIX or POINT_PROCESS", "NEURON")
        kind, name = (part.name for part in suffixes[0].children)
        if name == "nothing":
            raise UntranslatableError("this holds functions for scripts, and no mechanism", "SUFFIX")
        if kind == "ARTIFICIAL_CELL":
            raise UntranslatableError("an ARTIFICIAL_CELL other than NetStim is not supported", kind)
        for part in (*self.program.children, *self._interface.children):
            if word := _REFUSED.get(part.kind):
                raise UntranslatableError(f"{word} is not supported", word)
        return Mechanism(name, is_point_process=kind == "POINT_PROCESS")

    def _listed(self, kind: str) -> list[str]:
        """Return the names after one keyword of the NEURON block, such as RANGE."""
        return [each.name for statement in self._interface.all(kind) for each in statement.children]

    def _entries(self, block_kind: str, *kinds: str) -> list[Node]:
        return [entry for block in self.program.all(block_kind) for entry in block.all(*kinds)]

    def _declare_function_tables(self, tables: tuple[FunctionTable, ...]) -> None:
        filled = {table.name: table for table in tables}
        for name in self.source.function_tables:
            if name in filled:
                self.executor.function_tables[name] = filled[name].at
            else:  # with no script to fill it, a table is one number
                self.executor.function_tables[name] = lambda _, name=name: parameter(name)  # type: ignore[misc]
                self.mechanism.defaults[name] = ONE

    def _declare_constants(self) -> None:
        variables, value = self.memory.variables, self.executor.value
        for definition in self.program.all("Define"):
            variables[definition.name] = value(definition.children[1])
        for factor in self._entries("UnitBlock", "FactorDef"):
            if numbers := factor.all("Double"):
                variables[factor.name] = value(numbers[0])
            else:
                quantity, unit = factor.all("Unit")
                variables[factor.name] = lift(_unit_value(quantity.name) / _unit_value(unit.name))
        for statement in self._entries("ConstantBlock", "ConstantStatement"):
            numbers = statement.children[0].all("Double", "Integer")
            variables[statement.name] = value(numbers[0]) if numbers else ZERO

    def _declare_parameters(self) -> None:
        for entry in self._entries("ParamBlock", "ParamAssign"):
            numbers = entry.all("Double", "Integer")
            for key in self.executor.declared(entry.children[0]):
                self.memory.variables[key] = self.assumptions.parameter(key)
                self.mechanism.defaults[key] = self.executor.value(numbers[0]) if numbers else ZERO

    def _keys(self, definition: Node) -> list[str]:
        # After the name come an optional length, an optional FROM and TO, the unit, and a tolerance.
        if self.source.is_array(definition.name) and len(definition.children) > 1:
            return self.executor.declared(Node("IndexedName", definition.children[:2]))
        return self.executor.declared(definition.children[0])

    def _declare_assigned_and_states(self) -> None:
        variables = self.memory.variables
        for local in self._entries("LocalListStatement", "LocalVar"):
            keys = self.executor.declared(local.children[0])
            variables |= dict.fromkeys(keys, ZERO)
            self.memory.shared.update(keys)
        shown = {*self._listed("Range"), *self._listed("Global")}
        for definition in self._entries("AssignedBlock", "AssignedDefinition"):
            for key in self._keys(definition):
                if definition.name in shown:
                    variables[key] = self.assumptions.parameter(key)
                    self.mechanism.defaults[key] = ZERO
                else:
                    variables[key] = ZERO
                    self.hidden.append(key)
        for definition in self._entries("StateBlock", "AssignedDefinition"):
            self.states += self._keys(definition)

    def _declare_ions(self) -> None:
        for use in self._interface.all("Useion"):
            ion, valences = use.name, use.all("Valence")
            self.mechanism.ions[ion] = float(valences[0].children[1].text) if valences else None
            known = (f"i{ion}", f"e{ion}", f"{ion}i", f"{ion}o")
            for each in use.all("ReadIonVar", "WriteIonVar"):
                if each.name not in known:
                    reason = f"the ion {ion} has no {each.name}. It has {', '.join(known)}"
                    raise UntranslatableError(reason, each.name)
            for each in use.all("ReadIonVar"):
                self.supplied[each.name] = symbol("ion", each.name)
                self.mechanism.ion_reads.add(each.name)
            for each in use.all("WriteIonVar"):
                if each.name == f"i{ion}":
                    self.signs[each.name] = 1.0
                else:
                    self.supplied.pop(each.name, None)
                    self.written.append(each.name)
        self.signs |= dict.fromkeys(self._listed("Nonspecific"), 1.0)
        self.signs |= dict.fromkeys(self._listed("ElectrodeCurrent"), -1.0)
        self.mechanism.is_electrode = bool(self._listed("ElectrodeCurrent"))
        self.memory.variables |= dict.fromkeys(self.signs, ZERO)

    def _declare_pointer(self) -> None:
        pointers = self._listed("Pointer")
        if not pointers:
            return
        if len(pointers) > 1 or not self.mechanism.is_point_process or self.program.all("NetReceiveBlock"):
            reason = "a POINTER is supported only as a point process's one way to a presynaptic voltage"
            raise UntranslatableError(reason, "POINTER")
        self.mechanism.pointer = pointers[0]
        self.supplied[pointers[0]] = POINTED_AT

    def _declare_scopes(self) -> None:
        """Sort the variables by who holds them. What NEURON supplies is never the file's own, however it is listed."""
        mechanism, ranges = self.mechanism, self._listed("Range")
        for name in OF_THE_PLACE:
            if name not in ranges:
                self.supplied[name] = self.assumptions.parameter(name)
        mechanism.per_place = {key for key in self.memory.variables if name_of(key) in ranges} | set(self.states)
        mechanism.per_place -= self.supplied.keys() - self.signs.keys()
        self.states = [name for name in dict.fromkeys([*self.states, *self.written]) if name not in self.supplied]
        not_shared = {*mechanism.per_place, *self.supplied, *self.signs, *self.states}
        self.memory.shared |= mechanism.defaults.keys() & self.memory.variables.keys() - not_shared

    def value_before_initial(self, key: str) -> Expr:
        """NEURON starts a state x at the parameter x0, if there is one, and a concentration where its ion has it."""
        if key in self.written:
            return state(key)
        start = f"{name_of(key)}0"
        return self.assumptions.parameter(start) if start in self.mechanism.defaults else ZERO
