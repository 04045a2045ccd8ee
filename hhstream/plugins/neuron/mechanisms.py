"""A mod file as equations.

Their symbols are the mechanism's own `state`s and `parameter`s, the voltage, and the variables of `ion`s.
"""

import math
from dataclasses import dataclass, field
from functools import cache

from hhstream.model.diagram import VOLTAGE, parameter, state
from hhstream.model.expression import ONE, ZERO, Expr, bind, is_constant, lift, names_in, symbol
from hhstream.model.parsing import FARADAY, GAS_CONSTANT
from hhstream.plugins.neuron.executing import Executor, Reaction
from hhstream.plugins.neuron.stepping import STEP, Bound, as_the_step_vanishes, without_bounds
from hhstream.plugins.neuron.syntax import Node, Source, UntranslatableError

CLOCK, WEIGHT = "t", symbol("weight", "weight")
OF_THE_PLACE = ("celsius", "diam", "area")  # parameters that NEURON supplies
_ROUTINES = ("FunctionBlock", "ProcedureBlock", "DerivativeBlock", "KineticBlock")
_REFUSED = {
    "Pointer": "POINTER",
    "BbcorePointer": "BBCOREPOINTER",
    "RandomVarList": "RANDOM",
    "BeforeBlock": "BEFORE",
    "AfterBlock": "AFTER",
    "FunctionTableBlock": "FUNCTION_TABLE",
}
_UNITS = {"faraday": FARADAY, "k-mole": GAS_CONSTANT, "pi": math.pi, "e": 1.602176634e-19, "mole": 6.02214076e23}
_UNITS |= dict.fromkeys(("coul", "coulomb", "coulombs", "joule", "joules", "degC", "degK", "K", "kelvin"), 1.0)
_UNITS |= {"kilocoulomb": 1e3, "kilocoulombs": 1e3, "mV-coulomb": 1e-3}


@dataclass
class Mechanism:
    name: str
    is_point_process: bool
    ions: dict[str, float | None] = field(default_factory=dict)  # with the valence, where the file gives it
    defaults: dict[str, Expr] = field(default_factory=dict)  # of parameters, in other parameters
    per_place: set[str] = field(default_factory=set)  # the RANGE variables and the states; the others are global
    rates: dict[str, Expr] = field(default_factory=dict)  # the derivative of each state that is in no scheme
    floors: dict[str, float] = field(default_factory=dict)
    reactions: list[Reaction] = field(default_factory=list)
    remainders: set[str] = field(default_factory=set)  # see `Executor`
    starts: dict[str, Expr] = field(default_factory=dict)  # what INITIAL assigns to the states
    currents: dict[str, Expr] = field(default_factory=dict)  # outward: in mA/cm2, or nA for a point process
    concentrations: dict[str, Expr] = field(default_factory=dict)  # those that it writes
    variables: dict[str, Expr] = field(default_factory=dict)  # whatever a user could record
    on_spike: dict[str, Expr] | None = None  # the new values of states
    names: dict[Expr, str] = field(default_factory=dict)

    @property
    def scheme_states(self) -> list[str]:
        return list(dict.fromkeys(name for reaction in self.reactions for name in reaction[:2]))

    @property
    def schemes(self) -> list[list[str]]:
        """The sets of states that reactions join."""
        schemes: list[list[str]] = []
        for reaction in self.reactions:
            joined = [each for each in schemes if reaction.source in each or reaction.target in each]
            merged = dict.fromkeys([*(name for each in joined for name in each), reaction.source, reaction.target])
            schemes = [each for each in schemes if each not in joined] + [list(merged)]
        return schemes

    @property
    def equations(self) -> list[Expr]:
        parts = [self.rates, self.currents, self.concentrations, self.on_spike or {}]
        return [x for part in parts for x in part.values()] + [
            x for each in self.reactions for x in (each.forward, each.backward)
        ]

    @property
    def parameters(self) -> list[str]:
        return sorted({name for expr in self.equations for name in names_in(expr, "parameter")})

    @property
    def own_parameters(self) -> list[str]:
        """Those that NEURON does not supply from the place."""
        return [key for key in self.parameters if key not in OF_THE_PLACE or key in self.per_place]


def _unit_value(text: str) -> float:
    value = 1.0
    for place, side in enumerate(text.split("/")):
        for word in side.split():
            if word not in _UNITS and not word.replace(".", "", 1).isdigit():
                raise UntranslatableError(f"the unit '{word}' is not one that we know", word)
            size = _UNITS[word] if word in _UNITS else float(word)
            value *= size**-1 if place else size
    return value


class _Translator:
    def __init__(self, program: Node) -> None:
        self.program = program
        self.interface = Node("", tuple(x for block in program.all("NeuronBlock") for x in block.statements), "")
        if not (suffixes := self.interface.all("Suffix")):
            raise UntranslatableError("it has no SUFFIX or POINT_PROCESS", "NEURON")
        kind, name = (part.name for part in suffixes[0].children)
        if name == "nothing":
            raise UntranslatableError("this holds functions for scripts, and no mechanism", "SUFFIX")
        if kind == "ARTIFICIAL_CELL":
            raise UntranslatableError("an ARTIFICIAL_CELL other than NetStim is not supported", kind)
        for part in (*program.children, *self.interface.children):
            if word := _REFUSED.get(part.kind):
                raise UntranslatableError(f"{word} is not supported", word)
        self.mechanism = Mechanism(name, kind == "POINT_PROCESS")
        self.machine = Executor({block.name: block for block in program.all(*_ROUTINES)}, {})
        self.states: list[str] = []
        self.supplied = {
            VOLTAGE: state(VOLTAGE),
            CLOCK: state(CLOCK),
            "dt": STEP,
        }  # NEURON sets these before each block
        self.signs: dict[str, float] = {}  # of the currents
        self.written: list[str] = []  # concentrations
        self.bounds: dict[tuple[str, bool], Bound] = {}  # by state, and whether it is the upper one

    def listed(self, kind: str) -> list[str]:
        return [each.name for statement in self.interface.all(kind) for each in statement.children]

    def declare_constants(self) -> None:
        variables = self.machine.variables
        for each in self.program.all("Define"):
            variables[each.name] = self.machine.value(each.children[1])
        for each in (x for block in self.program.all("UnitBlock") for x in block.all("FactorDef")):
            units = [unit.name for unit in each.all("Unit")]
            numbers = each.all("Double")
            variables[each.name] = (
                self.machine.value(numbers[0]) if numbers else lift(_unit_value(units[0]) / _unit_value(units[1]))
            )
        for each in (x.children[0] for block in self.program.all("ConstantBlock") for x in block.children):
            variables[each.name] = self.machine.value(each.children[1])

    def keys(self, definition: Node, has_length: bool) -> list[str]:
        first = definition.children[0]
        return self.machine.declared(Node("IndexedName", definition.children[:2], "") if has_length else first)

    def declare_variables(self, source: Source) -> None:
        variables, mechanism = self.machine.variables, self.mechanism
        for each in (x for block in self.program.all("ParamBlock") for x in block.all("ParamAssign")):
            numbers = each.all("Double", "Integer")
            for key in self.machine.declared(each.children[0]):
                variables[key] = parameter(key)
                mechanism.defaults[key] = self.machine.value(numbers[0]) if numbers else ZERO
        for each in (x for statement in self.program.all("LocalListStatement") for x in statement.children):
            variables |= dict.fromkeys(self.machine.declared(each.children[0]), ZERO)
        readable = {*self.listed("Range"), *self.listed("Global")}
        for block in self.program.all("AssignedBlock", "StateBlock"):
            for each in block.all("AssignedDefinition"):
                # After the name come an optional length, an optional FROM and TO, the unit, and a tolerance.
                keys = self.keys(each, source.is_array(each.name) and len(each.children) > 1)
                if block.kind == "StateBlock":
                    self.states += keys
                else:
                    variables |= {key: parameter(key) if each.name in readable else ZERO for key in keys}
                    mechanism.defaults |= {key: ZERO for key in keys if each.name in readable}
        ranges = self.listed("Range")
        mechanism.per_place = {key for key in variables if key.partition("[")[0] in ranges} | set(self.states)
        self.supplied |= {name: parameter(name) for name in OF_THE_PLACE if name not in ranges}

    def declare_ions(self) -> None:
        for use in self.interface.all("Useion"):
            ion, valences = use.name, use.all("Valence")
            self.mechanism.ions[ion] = float(valences[0].children[1].text) if valences else None
            self.supplied |= {each.name: symbol("ion", each.name) for each in use.all("ReadIonVar")}
            for name in (each.name for each in use.all("WriteIonVar")):
                if name == f"i{ion}":
                    self.signs[name] = 1.0
                elif name == f"e{ion}":
                    raise UntranslatableError("writing a reversal potential is not supported", name)
                else:
                    self.supplied.pop(name, None)
                    self.written.append(name)
        self.states = list(dict.fromkeys(name for name in [*self.states, *self.written] if name not in self.supplied))
        self.signs |= dict.fromkeys(self.listed("Nonspecific"), 1.0) | dict.fromkeys(
            self.listed("ElectrodeCurrent"), -1.0
        )
        self.machine.variables |= dict.fromkeys(self.signs, ZERO)

    def run(self, block: Node, *arguments: Expr) -> dict[str, Expr]:
        self.machine.variables |= self.supplied | {name: state(name) for name in self.states}
        self.machine.run(block, arguments)
        return self.machine.variables

    def initialise(self) -> None:
        """What INITIAL leaves is fixed from then on. It is read from NEURON where that is possible."""
        mechanism = self.mechanism
        for block in self.program.all("InitialBlock"):
            variables = self.run(block)
            mechanism.starts = {name: variables[name] for name in self.states if variables[name] is not state(name)}
            for key, value in variables.items():
                if key in mechanism.defaults and value is not parameter(key):
                    if is_constant(value) and key not in names_in(value, "parameter"):
                        mechanism.defaults[key] = value
                    variables[key] = parameter(key)
                elif not all(each.role in ("parameter", "step") for each in value.symbols):
                    variables[key] = symbol("start", key)

    def settle(self, variables: dict[str, Expr]) -> None:
        """Look at what a block has assigned to the states."""
        for name in list(self.states):
            free, bounds = without_bounds(variables[name])
            value, slope = as_the_step_vanishes(free)
            for bound in bounds if value is state(name) else ():
                if bound.limit.op == "number" and not bound.is_upper:
                    self.mechanism.floors[name] = bound.limit.value
                else:
                    self.bounds[name, bound.is_upper] = bound
            if value is not state(name):
                if name in names_in(value, "state") or f"{name}'" in variables:
                    raise UntranslatableError(
                        f"the state {name} is changed in a way that is no differential equation", name
                    )
                self.states.remove(name)  # it only follows other variables
            elif slope is not ZERO:
                variables[f"{name}'"] = slope

    def step(self) -> None:
        """Run one of NEURON's steps: the solved blocks, and then the currents."""
        mechanism, machine = self.mechanism, self.machine
        machine.reactions = []
        machine.variables = {key: value for key, value in machine.variables.items() if not key.endswith("'")}
        for block in self.program.all("BreakpointBlock"):
            for solve in (each for each in block.descendants() if each.kind == "SolveBlock"):
                if solve not in block.statements or solve.name not in machine.routines:
                    raise UntranslatableError(f"SOLVE {solve.name} is not supported here", solve.name)
                self.settle(self.run(machine.routines[solve.name]))
            self.settle(self.run(block))
        machine.variables |= {name: state(name) for name in self.states}

        def final(expr: Expr) -> Expr:
            return as_the_step_vanishes(expr)[0]

        mechanism.reactions = [
            x._replace(forward=final(x.forward), backward=final(x.backward)) for x in machine.reactions
        ]
        variables, schemed = machine.variables, mechanism.scheme_states
        mechanism.rates = {name: final(variables.get(f"{name}'", ZERO)) for name in self.states if name not in schemed}
        for (name, _), bound in self.bounds.items():
            mechanism.rates[name] = bound.stopping(state(name), mechanism.rates[name])
        mechanism.currents = {name: final(variables[name]) * sign for name, sign in self.signs.items()}
        mechanism.concentrations = {name: final(variables[name]) for name in self.written}

    def receive(self, block: Node) -> None:
        if len(block.all("Argument")) != 1:
            raise UntranslatableError(
                "a NET_RECEIVE that keeps states for each connection is not supported", "NET_RECEIVE"
            )
        before = dict(self.machine.variables)
        self.machine.variables["flag"] = ZERO
        after = self.run(block, WEIGHT)
        self.mechanism.on_spike = {name: after[name] for name in self.states if after[name] is not state(name)}
        for key in self.mechanism.parameters:
            if after[key] is not before.get(key, after[key]):
                raise UntranslatableError(f"a spike changes {key}, which is no STATE", "NET_RECEIVE")
        self.machine.variables |= {name: state(name) for name in self.states}
        equations = self.mechanism.equations
        self.step()
        if self.mechanism.equations != equations:
            raise UntranslatableError("a spike changes a variable that is no STATE", "NET_RECEIVE")

    def translate(self, source: Source) -> Mechanism:
        mechanism = self.mechanism
        self.declare_constants()
        self.declare_variables(source)
        self.declare_ions()
        self.initialise()
        rounds = []
        for _ in range(4):  # a block may read what another left in the step before, so repeat until nothing changes
            self.step()
            rounds.append(
                [*mechanism.equations, *(self.machine.variables.get(key) for key in sorted(mechanism.per_place))]
            )
        if rounds[-1] != rounds[-2]:
            raise UntranslatableError("a variable that is no STATE builds up from step to step", "BREAKPOINT")
        for block in self.program.all("NetReceiveBlock"):
            self.receive(block)
        for name in sorted(name for expr in mechanism.equations for name in names_in(expr, "start")):
            raise UntranslatableError(
                f"{name} keeps a value from INITIAL that NEURON does not show. Declare it RANGE", name
            )
        if unknown := set(mechanism.scheme_states) - set(self.states):
            raise UntranslatableError(f"{min(unknown)} takes part in a reaction, but is no STATE", "KINETIC")
        mechanism.variables = {
            key: value
            for key, value in self.machine.variables.items()
            if key in mechanism.per_place | self.signs.keys()
            and {x.role for x in value.symbols} <= {"state", "parameter", "ion"}
        }
        if any(CLOCK in names_in(expr, "state") for expr in mechanism.equations):
            mechanism.rates[CLOCK] = ONE
        mechanism.names, mechanism.remainders = self.machine.names, self.machine.remainders
        return mechanism


@cache
def translate(source: Source) -> Mechanism:
    """Raises InputError for what has no equivalent."""
    try:
        return _Translator(source.parse()).translate(source)
    except UntranslatableError as problem:
        raise source.error(problem) from None
    except ArithmeticError:
        raise source.error(UntranslatableError("a formula divides by 0 or by dt, or is not finite")) from None


def with_numbers(expr: Expr, values: dict[str, float]) -> Expr:
    return bind(expr, lambda each: lift(values[each.name]) if each.role == "parameter" else None)
