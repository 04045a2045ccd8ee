"""One of NEURON's steps, run on symbols: the solved blocks, and then BREAKPOINT. It leaves a mechanism's equations."""

import re
from collections.abc import Callable

from hhstream.formats.nmodl.declarations import ModFile
from hhstream.formats.nmodl.hand_steps import STEP, Bound, Limits, rate_of_fixed_step, without_bounds
from hhstream.formats.nmodl.mechanisms import DRAW
from hhstream.formats.nmodl.memory import Variables, name_of
from hhstream.formats.nmodl.reactions import Kinetics, Reaction, solve_linear
from hhstream.formats.nmodl.refusals import UntranslatableError, require_known, unknown
from hhstream.formats.nmodl.syntax import Node
from hhstream.formats.nmodl.trackers import find_extremes
from hhstream.formats.nmodl.watching import find_memory
from hhstream.formats.substituting import Substitution
from hhstream.model.diagram import state
from hhstream.model.symbolic.expression import ZERO, Expr, names_in, walk
from hhstream.model.symbolic.functions import COMPARISONS

_MOST_ROUNDS = 5  # that a value may take to pass from block to block, before we say that it builds up


def _builds_up(key: str) -> Expr:
    return unknown(f"{key} is no STATE, and yet builds up from step to step", name_of(key))


def _require_one_equation_each(block: Node, method: str) -> None:
    """NEURON's explicit methods step a state once for each equation in the text, even on two sides of an `if`."""
    assignments = [node for node in block.find("BinaryExpression") if node.children[1].text == "="]
    states = [node.name for node in assignments if node.children[0].find("PrimeName")]
    for name in states:
        if states.count(name) > 1:
            raise UntranslatableError(f"{name} has several equations, which METHOD {method} gets wrong", method)


class Stepper:
    """Finds the equations of a file whose INITIAL has been run."""

    def __init__(self, file: ModFile) -> None:
        self.file = file
        self.mechanism = file.mechanism
        self.executor = file.executor
        self.memory = file.memory
        self.limits = Limits()
        self.rates: Variables = {}  # of the states, summed over the blocks of the latest step
        self.bounds: dict[tuple[str, bool], Bound] = {}  # by state, and whether it is the upper one
        self.solved_for: dict[Node, list[str]] = {}  # by LINEAR block

    # One step

    def step(self, *, each_once: bool = False) -> None:
        """Run the blocks in NEURON's order, and as often as it does unless `each_once`."""
        file, executor = self.file, self.executor
        self.rates = {}
        executor.kinetics = Kinetics()
        executor.draws.count = 0
        for key, value in self.memory.variables.items():
            if names_in(value, DRAW):
                self.memory.variables[key] = unknown(f"{key} keeps a random number for a later step", name_of(key))
        file.load()
        for block in file.program.all("BreakpointBlock"):
            # NEURON takes each SOLVE out of BREAKPOINT, even from under a condition, and runs it first.
            for statement in block.find("SolveBlock"):
                self.solve(statement)
            if file.signs:
                # It finds the currents' slope by running BREAKPOINT at two voltages, unless CONDUCTANCE gives that.
                file.load()
                self.run(block, runs_once=False)
                if not (each_once or block.find("ConductanceHint")):
                    file.load(is_next_instance=False)
                    self.run(block, runs_once=False)
            else:
                self.run(block, runs_once=True)

    def solve(self, statement: Node) -> None:
        block = self.executor.routines.get(statement.name)
        is_steady = re.search(rf"SOLVE\s+{statement.name}\s+STEADYSTATE", self.file.source.block("BREAKPOINT"))
        if block is None or is_steady or statement.statements:
            raise UntranslatableError(f"SOLVE {statement.name} is not supported here", statement.name)
        method = statement.children[1].name if len(statement.children) > 1 else ""
        if method in ("euler", "runge"):
            _require_one_equation_each(block, method)
        is_cnexp = method == "cnexp"
        self.executor.steps_at_once = is_cnexp
        runs_once = is_cnexp or block.kind in ("ProcedureBlock", "FunctionBlock")
        self.run(block, runs_once=runs_once, is_iterated=not runs_once)
        self.executor.steps_at_once = False

    def run(self, block: Node, *, runs_once: bool, is_iterated: bool = False) -> None:
        """Run a block, and add what it does to the states to `rates`. A solver runs one that `is_iterated` at will."""
        executor, memory = self.executor, self.memory
        unknowns = self.solved_for.get(block, [])
        memory.variables |= {name: state(name) for name in unknowns}
        if executor.steps_at_once:
            memory.variables = {key: value for key, value in memory.variables.items() if not key.endswith("'")}
        executor.residuals = []
        executor.draws.are_allowed = runs_once and not self.mechanism.pointer
        with memory.noting_assignments() as assigned:
            executor.run(block)
        executor.draws.are_allowed = False
        for key in assigned:
            if key.endswith("'"):
                self.add_rate(key[:-1], memory.variables[key])
        if executor.residuals:
            solution = solve_linear(executor.residuals, unknowns or self.file.states)
            self.solved_for[block] = list(solution)
            memory.variables |= solution
        for name in list(self.file.states):
            if memory.variables[name] is not state(name):
                self.settle(name, is_iterated)

    def add_rate(self, name: str, rate: Expr) -> None:
        if name not in self.file.states:
            raise UntranslatableError(f"{name} has a differential equation, but is no STATE, or is also assigned", name)
        self.rates[name] = self.rates.get(name, ZERO) + rate

    def hand_step(self, name: str, new: Expr) -> Expr | None:
        """Return the derivative that the assignment of `new` to a state stands for, if there is one."""
        if "dt" in self.mechanism.assumed:
            return rate_of_fixed_step(state(name), new, self.mechanism.assumed["dt"])
        value, slope = self.limits(new)
        return slope if value is state(name) else None

    def settle(self, name: str, is_iterated: bool) -> None:
        """Make sense of what a block has assigned to a state: a step, a bound, or a formula that it follows."""
        free, bounds = without_bounds(self.memory.variables[name])
        rate = self.hand_step(name, free)
        if rate is None:
            value = self.limits(free)[0]
            if name not in names_in(value, "state") and name not in self.rates:
                self.file.states.remove(name)  # it only follows other variables
                return
            require_known([value])
            if settings := self.file.assumptions.globals_in(value):  # it may be a step at their present values
                self.file.assumptions.ask_for(settings)
            raise UntranslatableError(f"the state {name} is changed in a way that is no differential equation", name)
        if rate is not ZERO:
            if is_iterated:
                raise UntranslatableError(f"{name} takes a step in a block that NEURON's solver repeats", name)
            self.add_rate(name, rate)
        for bound in bounds:
            if bound.limit.op == "number" and not bound.is_upper:
                self.mechanism.floors[name] = bound.limit.value
            else:
                self.bounds[name, bound.is_upper] = bound
        self.memory.variables[name] = state(name)

    # Many steps

    def assigned_by(self, action: Callable[[], object]) -> list[str]:
        """Run something on trial, and return the variables other than states and currents that it assigns to."""
        before = dict(self.memory.variables)
        with self.memory.noting_assignments() as assigned:
            action()
        self.memory.variables = before
        others = {*self.file.states, *self.file.signs, *self.file.supplied}
        return [key for key in assigned if key not in others and not key.endswith("'")]

    def repeat(self) -> list[str]:
        """A block may read what another left in the step before, so step until nothing changes. Return what does."""
        changing: list[str] = []
        for _ in range(_MOST_ROUNDS):
            before = dict(self.memory.variables)
            self.step()
            changing = [key for key, value in self.memory.variables.items() if value is not before.get(key)]
            if not changing:
                break
        return changing

    def step_from_any(self, keys: list[str], *, each_once: bool = False) -> Variables:
        """Return what a step leaves in these variables, in terms of their old values, which stand there as states."""
        self.memory.variables |= {key: state(key) for key in keys}
        self.step(each_once=each_once)
        return {key: self.memory.variables[key] for key in keys}

    def follow(self) -> None:
        """Find the equations of a mechanism with no POINTER."""
        mechanism, start = self.mechanism, dict(self.memory.variables)
        changing = self.repeat()
        noisy = [key for key, value in self.memory.variables.items() if names_in(value, DRAW)]
        if changing or noisy:
            # A RANGE variable that takes steps is a state in all but name.
            for key, new in self.step_from_any(changing + noisy).items():
                if key in mechanism.per_place and key not in self.file.signs and self.is_step(key, new):
                    self.file.states.append(key)
                    mechanism.starts.setdefault(key, mechanism.defaults.get(key, ZERO))
            self.memory.variables = start
            changing = self.repeat()
        if changing:
            self.give_up_on(changing)
        self.collect()
        self.require_harmless_lags()
        if mechanism.unfollowed and not mechanism.equations:
            require_known([_builds_up(mechanism.unfollowed[0])])

    def require_harmless_lags(self) -> None:
        """We take what the last step left as if it were of this moment, which is right as dt vanishes.

        It is wrong if the file compares the two, as in (v - v_last)/dt or to find a crossing. So step once more, from
        values that lag by dt times an unknown slope, and see that no slope is left in the equations or in a test.
        """
        settled = dict(self.memory.variables)
        slopes = set()
        for key, value in settled.items():
            if key not in self.executor.as_loaded and (names_in(value, "state") or names_in(value, "ion")):
                slope = unknown(f"{key} keeps the last step's value, to test it or to compare it", name_of(key))
                slopes.add(slope.value)
                self.memory.variables[key] = value - STEP * slope
        self.step(each_once=True)
        formulas = [*self.rates.values(), *(flow.net for flow in self.executor.kinetics.flows)]
        formulas += [self.memory.variables[key] for key in (*self.file.signs, *self.file.written)]
        self.memory.variables = settled
        lagging = [formula for formula in formulas if formula.symbols & slopes]
        require_known(part for part in walk(lagging) if part.op in COMPARISONS)
        require_known(map(Substitution({STEP.value: ZERO}.get), lagging))

    def is_step(self, key: str, new: Expr) -> bool:
        try:
            return self.hand_step(key, without_bounds(new)[0]) not in (None, ZERO)
        except (UntranslatableError, ArithmeticError):
            return False

    def give_up_on(self, changing: list[str]) -> None:
        """Mark the variables that build up as unknown, and so all that come to depend on them."""
        mechanism = self.mechanism
        lost = dict.fromkeys(changing)
        while changing:
            before = self.memory.variables | {key: _builds_up(key) for key in lost}
            self.memory.variables = dict(before)
            self.step()
            changing = [key for key, x in self.memory.variables.items() if key not in lost and x is not before.get(key)]
            lost |= dict.fromkeys(changing)
        extremes = find_extremes(self.step_from_any(list(lost), each_once=True))  # a second look finds no more
        mechanism.extremes = {key: x for key, x in extremes.items() if {key, *x.companions} <= mechanism.per_place}
        tracked = {key for name, extreme in mechanism.extremes.items() for key in (name, *extreme.companions)}
        mechanism.unfollowed = sorted(lost.keys() & mechanism.per_place - tracked)
        self.memory.variables |= {key: _builds_up(key) for key in lost}
        self.step()
        for key in lost.keys() - self.file.signs.keys() - set(self.file.written):
            self.memory.variables[key] = _builds_up(key)

    def watch(self) -> None:
        """Find the equations of a mechanism with a POINTER, which may remember things in any variable."""
        memory = find_memory(self.step_from_any(self.assigned_by(self.step)))
        self.collect(memory.between_events)
        self.mechanism.each_step = memory.each_step
        self.mechanism.rates |= memory.rates

    def collect(self, meaning: Callable[[Expr], Expr] = lambda formula: formula) -> None:
        """Take the equations from what a step has left."""
        file, mechanism, variables = self.file, self.mechanism, self.memory.variables
        kinetics = self.executor.kinetics
        is_synapse = mechanism.pointer or file.program.all("NetReceiveBlock")
        is_stepped = any(key in self.rates for flow in kinetics.flows for key in flow.left | flow.right)
        scheme = None if is_synapse or file.written or is_stepped else kinetics.as_scheme(file.states)
        conserved = kinetics.conserved() if scheme is None else {}
        without_remainders = Substitution({state(name).value: value for name, value in conserved.items()}.get)

        def final(formula: Expr) -> Expr:
            return self.limits(without_remainders(meaning(formula)))[0]

        mechanism.reactions = [Reaction(x.source, x.target, final(x.forward), final(x.backward)) for x in scheme or ()]
        mechanism.remainders = kinetics.remainders
        mechanism.diffuses = kinetics.diffuses
        reacting = kinetics.derivatives()
        left_out = {*mechanism.scheme_states, *conserved}
        for name in file.states:
            if name not in left_out:
                mechanism.rates[name] = final(self.rates.get(name, ZERO) + reacting.get(name, ZERO))
        for (name, _), bound in self.bounds.items():
            if name in mechanism.rates:
                mechanism.rates[name] = bound.stopping(state(name), mechanism.rates[name])
        mechanism.currents = {name: final(variables[name]) * sign for name, sign in file.signs.items()}
        mechanism.concentrations = {name: final(variables[name]) for name in file.written}
        for key, value in variables.items():
            is_plain = all(each.role in ("state", "parameter", "ion") for each in value.symbols)
            if is_plain and (key in mechanism.per_place or key in file.signs):
                mechanism.variables[key] = without_remainders(value)
