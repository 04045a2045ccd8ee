"""From the syntax tree of a mod file to its equations, by running its blocks on symbols."""

import math
from collections.abc import Callable
from functools import cache, partial

from hhstream.formats.nmodl.executing import Executor
from hhstream.formats.nmodl.function_tables import FunctionTable
from hhstream.formats.nmodl.hand_steps import STEP, Bound, as_the_step_vanishes, without_bounds
from hhstream.formats.nmodl.mechanisms import OF_THE_PLACE, POINTED_AT, Mechanism
from hhstream.formats.nmodl.reactions import Kinetics, solve_linear
from hhstream.formats.nmodl.syntax import Node, Source, UntranslatableError
from hhstream.formats.nmodl.watching import find_memory
from hhstream.formats.synapses.equations import CLOCK, WEIGHT
from hhstream.formats.synapses.replaying import TIMER_FLAG, TIMERS_STARTED
from hhstream.model.diagram import TIMER, VOLTAGE, parameter, state
from hhstream.model.symbolic.expression import ONE, ZERO, Expr, is_constant, lift, names_in, substitute, symbol
from hhstream.model.symbolic.parsing import FARADAY, GAS_CONSTANT

_TIMER_STATES = (TIMER, TIMER_FLAG, TIMERS_STARTED)
_ROUTINES = ("FunctionBlock", "ProcedureBlock", "DerivativeBlock", "KineticBlock", "LinearBlock")
_REFUSED = {"BbcorePointer": "BBCOREPOINTER", "RandomVarList": "RANDOM", "BeforeBlock": "BEFORE", "AfterBlock": "AFTER"}
_UNITS = {"faraday": FARADAY, "k-mole": GAS_CONSTANT, "pi": math.pi, "e": 1.602176634e-19, "mole": 6.02214076e23}
_UNITS |= dict.fromkeys(("coul", "coulomb", "coulombs", "joule", "joules", "degC", "degK", "K", "kelvin"), 1.0)
_UNITS |= {"kilocoulomb": 1e3, "kilocoulombs": 1e3, "mV-coulomb": 1e-3}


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
    def __init__(self, program: Node, tables: tuple[FunctionTable, ...]) -> None:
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
        for name in table_names(program):  # with no script to fill it, a table is one number
            self.machine.tables[name] = lambda _, name=name: parameter(name)  # type: ignore[misc]
            self.mechanism.defaults[name] = ONE
        self.machine.tables |= {table.name: table.at for table in tables}
        self.states: list[str] = []
        self.supplied = {
            VOLTAGE: state(VOLTAGE),
            CLOCK: state(CLOCK),
            "dt": STEP,
        }  # NEURON sets these before each block
        self.hidden: list[str] = []  # the ASSIGNED variables that NEURON does not show
        self.signs: dict[str, float] = {}  # of the currents
        self.written: list[str] = []  # concentrations and reversal potentials
        self.solved_for: dict[Node, list[str]] = {}  # by LINEAR block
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
                    self.hidden += [key for key in keys if each.name not in readable]
        ranges = self.listed("Range")
        mechanism.per_place = {key for key in variables if key.partition("[")[0] in ranges} | set(self.states)
        self.supplied |= {name: parameter(name) for name in OF_THE_PLACE if name not in ranges}

    def declare_pointer(self) -> None:
        if pointers := self.listed("Pointer"):
            if len(pointers) > 1 or not self.mechanism.is_point_process or self.program.all("NetReceiveBlock"):
                raise UntranslatableError(
                    "a POINTER is supported only as a point process's one way to a presynaptic voltage", "POINTER"
                )
            self.mechanism.pointer, self.supplied[pointers[0]] = pointers[0], POINTED_AT

    def assigned_by(self, action: Callable[[], object]) -> list[str]:
        """Run something on trial, and return the variables other than states and currents that it assigns to."""
        machine = self.machine
        before, machine.assigned = dict(machine.variables), {}
        action()
        machine.variables = before
        fixed = {*self.states, *self.signs, *self.supplied}
        return [name for name in machine.assigned if name not in fixed and not name.endswith("'")]

    def declare_what_spikes_change(self) -> None:
        """Any variable that a spike assigns to is a state, whose derivative is 0."""
        for block in self.program.all("NetReceiveBlock"):
            self.mechanism.arguments = [f"{each.name} of a connection" for each in block.all("Argument")[1:]]
            declared = dict(self.machine.variables)
            self.machine.variables |= {key: symbol("start", key) for key in self.hidden}  # INITIAL has not run yet
            changed = self.assigned_by(partial(self.event, block, symbol("flag", "flag")))
            self.machine.variables = declared
            self.mechanism.starts |= {name: declared.get(name, ZERO) for name in changed}
            self.states += changed

    def declare_ions(self) -> None:
        for use in self.interface.all("Useion"):
            ion, valences = use.name, use.all("Valence")
            self.mechanism.ions[ion] = float(valences[0].children[1].text) if valences else None
            known = (f"i{ion}", f"e{ion}", f"{ion}i", f"{ion}o")
            for name in (each.name for kind in ("ReadIonVar", "WriteIonVar") for each in use.all(kind)):
                if name not in known:
                    raise UntranslatableError(f"the ion {ion} has no {name}. It has {', '.join(known)}", name)
            self.supplied |= {each.name: symbol("ion", each.name) for each in use.all("ReadIonVar")}
            for name in (each.name for each in use.all("WriteIonVar")):
                if name == f"i{ion}":
                    self.signs[name] = 1.0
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
            mechanism.starts |= {name: variables[name] for name in self.states if variables[name] is not state(name)}
            for key, value in variables.items():
                if key in self.states or key in self.supplied:
                    continue
                if mechanism.pointer and value is not parameter(key):
                    mechanism.starts[key] = value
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

    def solve(self, block: Node) -> None:
        self.machine.residuals, unknown = [], self.solved_for.get(block, [])
        self.machine.variables |= {name: state(name) for name in unknown}
        variables = self.run(block)
        if self.machine.residuals:
            solution = solve_linear(self.machine.residuals, unknown or self.states)
            self.solved_for[block] = list(solution)
            variables |= solution
        self.settle(variables)

    def run_blocks(self) -> None:
        """Run one of NEURON's steps: the solved blocks, and then the currents."""
        machine = self.machine
        machine.kinetics = Kinetics()
        machine.variables = {key: value for key, value in machine.variables.items() if not key.endswith("'")}
        for block in self.program.all("BreakpointBlock"):
            for solve in (each for each in block.descendants() if each.kind == "SolveBlock"):
                if solve not in block.statements or solve.name not in machine.routines:
                    raise UntranslatableError(f"SOLVE {solve.name} is not supported here", solve.name)
                self.solve(machine.routines[solve.name])
            self.solve(block)
        machine.variables |= {name: state(name) for name in self.states}

    def collect(self, meaning: Callable[[Expr], Expr] = lambda expr: expr) -> None:
        """Take the equations from what a step has left."""
        mechanism, kinetics, variables = self.mechanism, self.machine.kinetics, self.machine.variables
        is_synapse = mechanism.pointer or self.program.all("NetReceiveBlock")
        scheme = None if is_synapse or self.written else kinetics.as_scheme(self.states)
        conserved = {} if scheme is not None else kinetics.conserved()

        def final(expr: Expr) -> Expr:
            expr = substitute(meaning(expr), {state(name).value: value for name, value in conserved.items()})
            return as_the_step_vanishes(expr)[0]

        mechanism.reactions = [x._replace(forward=final(x.forward), backward=final(x.backward)) for x in scheme or ()]
        mechanism.remainders, mechanism.diffuses = kinetics.remainders, kinetics.diffuses
        reacting, left_out = kinetics.derivatives(), {*mechanism.scheme_states, *conserved}
        mechanism.rates = {
            name: final(variables.get(f"{name}'", reacting.get(name, ZERO)))
            for name in self.states
            if name not in left_out
        }
        for (name, _), bound in self.bounds.items():
            if name in mechanism.rates:
                mechanism.rates[name] = bound.stopping(state(name), mechanism.rates[name])
        mechanism.currents = {name: final(variables[name]) * sign for name, sign in self.signs.items()}
        mechanism.concentrations = {name: final(variables[name]) for name in self.written}
        mechanism.variables = {
            key: substitute(value, {state(name).value: value for name, value in conserved.items()})
            for key, value in variables.items()
            if key in mechanism.per_place | self.signs.keys()
            and {x.role for x in value.symbols} <= {"state", "parameter", "ion"}
        }

    def repeat_steps(self) -> None:
        """A block may read what another left in the step before, so repeat until nothing changes."""
        mechanism, rounds = self.mechanism, []
        for _ in range(4):
            self.run_blocks()
            self.collect()
            rounds.append((mechanism.equations, {key: self.machine.variables.get(key) for key in mechanism.per_place}))
        (earlier, before), (equations, after) = rounds[-2:]
        mechanism.unfollowed = sorted(key for key in after if after[key] is not before[key])
        if equations != earlier or (mechanism.unfollowed and not equations):
            raise UntranslatableError("a variable that is no STATE builds up from step to step", "BREAKPOINT")
        for key in mechanism.unfollowed:
            mechanism.variables.pop(key, None)

    def watch(self) -> None:
        """Take one step from any values of the variables that steps assign to, and keep those that are remembered."""
        mechanism, assigned = self.mechanism, self.assigned_by(self.run_blocks)
        self.machine.variables |= {name: state(name) for name in assigned}
        self.run_blocks()
        memory = find_memory({name: self.machine.variables[name] for name in assigned})
        self.collect(memory.between_events)
        mechanism.each_step = memory.each_step
        mechanism.rates |= memory.rates

    def event(self, block: Node, flag: Expr) -> dict[str, Expr]:
        """Return what NET_RECEIVE changes, when it is called with this flag."""
        machine, arguments = self.machine, self.mechanism.arguments
        before, machine.may_send = dict(machine.variables), True
        machine.variables |= {"flag": flag} | {name: state(name) for name in _TIMER_STATES}
        after = self.run(block, WEIGHT, *map(state, arguments))
        weight, *own = (machine.left_locals[each.name] for each in block.all("Argument"))
        if weight is not WEIGHT:
            raise UntranslatableError("a NET_RECEIVE that changes its weight is not supported", "NET_RECEIVE")
        changed = {name: after[name] for name in (*self.states, *_TIMER_STATES)} | dict(
            zip(arguments, own, strict=True)
        )
        machine.variables, machine.may_send = before, False
        return {name: as_the_step_vanishes(x)[0] for name, x in changed.items() if x is not state(name)}

    def receive(self, block: Node) -> None:
        mechanism = self.mechanism
        if not block.all("Argument"):
            raise UntranslatableError("NET_RECEIVE needs a weight", "NET_RECEIVE")
        mechanism.on_spike = self.event(block, ZERO)
        mechanism.rates |= dict.fromkeys(mechanism.arguments, ZERO)
        if TIMER in mechanism.on_spike:
            mechanism.on_timer = self.event(block, state(TIMER_FLAG))
            mechanism.rates[TIMER_FLAG] = ZERO
        for start in (each for each in block.statements if each.kind == "InitialBlock"):
            alone = Node(block.kind, (*block.all("Argument"), *start.children), "")
            zeros = {state(name).value: ZERO for name in mechanism.arguments}
            mechanism.starts |= {name: substitute(value, zeros) for name, value in self.event(alone, ZERO).items()}

    def translate(self, source: Source) -> Mechanism:
        mechanism = self.mechanism
        self.declare_constants()
        self.declare_variables(source)
        self.declare_ions()
        self.declare_pointer()
        self.declare_what_spikes_change()
        self.initialise()
        if mechanism.pointer:
            self.watch()
        else:
            self.repeat_steps()
        for block in self.program.all("NetReceiveBlock"):
            self.receive(block)
        for name in sorted(name for expr in mechanism.equations for name in names_in(expr, "start")):
            raise UntranslatableError(
                f"{name} keeps a value from INITIAL that NEURON does not show. Declare it RANGE", name
            )
        if any(CLOCK in names_in(expr, "state") for expr in mechanism.equations):
            mechanism.rates[CLOCK] = ONE
        mechanism.names = self.machine.names
        return mechanism


def table_names(program: Node) -> list[str]:
    return [block.name for block in program.all("FunctionTableBlock")]


@cache
def translate(source: Source, tables: tuple[FunctionTable, ...] = ()) -> Mechanism:
    """Raises InputError for what has no equivalent."""
    try:
        return _Translator(source.parse(), tables).translate(source)
    except UntranslatableError as problem:
        raise source.error(problem) from None
    except ArithmeticError:
        raise source.error(UntranslatableError("a formula divides by 0 or by dt, or is not finite")) from None
