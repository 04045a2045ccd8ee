"""Running NMODL's statements on symbols in place of numbers, which leaves a formula in each variable."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from hhstream.formats.nmodl import randomness
from hhstream.formats.nmodl.assumptions import Assumptions
from hhstream.formats.nmodl.c_code import as_plain_code
from hhstream.formats.nmodl.lookup_tables import LookupTable
from hhstream.formats.nmodl.mechanisms import Mechanism
from hhstream.formats.nmodl.memory import Memory, Variables, name_of
from hhstream.formats.nmodl.operations import FUNCTIONS, OPERATORS, negation, truncated, whole_quotient
from hhstream.formats.nmodl.reactions import Flow, Kinetics, Side, Total, flux
from hhstream.formats.nmodl.refusals import UntranslatableError, unknown
from hhstream.formats.nmodl.syntax import Node
from hhstream.formats.nmodl.tabled_routines import TabledRoutine
from hhstream.formats.synapses.equations import CLOCK
from hhstream.formats.synapses.replaying import TIMER_FLAG, TIMERS_STARTED
from hhstream.model.diagram import TIMER, VOLTAGE, state
from hhstream.model.symbolic.expression import ZERO, Expr, call, is_constant, lift, names_in, symbol

_DEEPEST_CALL = 40
_MOST_STATEMENTS = 200_000
_LONGEST_ARRAY = 10_000
_MOST_TURNS_BY_PLACE = 16
_MOST_INTERVALS = 1_000_000  # of a TABLE
_WITHOUT_EFFECT = ("TableStatement", "UnitState", "LineComment", "BlockComment", "ConductanceHint", "InitialBlock")


class _Return(Exception):
    """Leaves a routine, as C's `return` does."""


class _BeyondArrayError(UntranslatableError):
    """With such an index, C would read or overwrite some other variable."""


@dataclass
class _Call:
    """A routine that is running."""

    block: Node
    conditions: int  # how many undecided conditions it was called under


class Executor:
    """Runs blocks of statements. What they assign is left in `memory`, and their reactions in `kinetics`."""

    def __init__(self, routines: dict[str, Node], mechanism: Mechanism, assumptions: Assumptions) -> None:
        self.routines = routines
        self.mechanism = mechanism
        self.assumptions = assumptions
        self.memory = Memory()
        self.function_tables: dict[str, Callable[[Expr], Expr]] = {}
        self.compartment_indices: set[str] = set()  # the i of each  COMPARTMENT i, volume {states}
        self.as_loaded: Variables = {}  # what NEURON has put into the variables before this block
        self.kinetics = Kinetics()
        self.residuals: list[Expr] = []  # of the equations of a LINEAR block
        self.draws = randomness.Draws(assumptions)
        self.may_send = False  # which only NET_RECEIVE may
        self.steps_at_once = False  # whether x' = ... moves x then and there, as under METHOD cnexp
        self.on_solve: Callable[[Node], None] = lambda statement: None
        self._calls: list[_Call] = []
        self._results: dict[tuple[object, ...], Expr] = {}
        self._conditions = 0
        self._executed = 0

    # Names

    def integer(self, node: Node) -> Expr:
        """Work out an index or a bound, in which NEURON turns each variable into one of C's integers."""
        if node.kind == "BinaryExpression" and node.children[1].text in ("+", "-", "*", "/"):
            left, sign, right = node.children
            operation = whole_quotient if sign.text == "/" else OPERATORS[sign.text]
            return operation(self.integer(left), self.integer(right))
        return truncated(self.value(node))

    def whole_number(self, node: Node) -> int:
        return int(self.assumptions.number(self.integer(node), "an index or a loop's bound", node.name))

    def key(self, node: Node) -> str:
        """Return the key in the memory of a variable, an array's entry or a derivative."""
        if node.kind == "IndexedName":
            primes = "'" if node.children[0].kind == "PrimeName" else ""
            return f"{node.name}[{self.whole_number(node.children[1])}]{primes}"
        if node.kind == "PrimeName" and node.children[1].text != "1":
            raise UntranslatableError("a second derivative is not supported", node.name)
        return f"{node.name}'" if node.kind == "PrimeName" else node.name

    def declared(self, node: Node) -> list[str]:
        """Return the keys of a declaration such as x or x[3]."""
        if node.kind != "IndexedName":
            return [node.name]
        size = self.whole_number(node.children[1])
        if not 0 < size <= _LONGEST_ARRAY:
            raise UntranslatableError(f"the array {node.name} is too large", node.name)
        return [f"{node.name}[{index}]" for index in range(size)]

    def read(self, node: Node) -> Expr:
        key = self.key(node)
        self.require_in_bounds(key)
        value = self.memory.read(key)
        if value is None or (key.endswith("'") and self.steps_at_once):
            raise UntranslatableError(f"'{key}' is not a variable that we can follow", node.name)
        return value

    def assign(self, target: Node, value: Expr) -> None:
        key = self.key(target)
        self.require_in_bounds(key)
        if key.endswith("'") and self.steps_at_once:
            value += self.memory.variables.get(key, ZERO)
        self.memory.write(key, value)

    def require_in_bounds(self, key: str) -> None:
        if key.endswith("]") and not self.memory.has(key):
            raise _BeyondArrayError(f"{key} lies outside its array", name_of(key))

    # Expressions

    def value(self, node: Node) -> Expr:
        match node.kind:
            case "Double" | "Integer" | "Float":
                return self.value(node.children[0]) if node.children else lift(float(node.text))
            case "Name" | "IndexedName" | "PrimeName":
                return self.read(node)
            case "UnaryExpression":
                operand = self.value(node.children[1])
                return -operand if node.children[0].text == "-" else negation(operand)
            case "BinaryExpression" if node.children[1].text in ("&&", "||"):
                return self.logical(*node.children)
            case "BinaryExpression" if node.children[1].text in OPERATORS:
                left, sign, right = node.children
                return self.apply(OPERATORS[sign.text], [self.value(left), self.value(right)], node)
            case "FunctionCall":
                return self.call(node)
        raise UntranslatableError(f"this kind of expression ({node.kind}) is not supported", node.name)

    def apply(self, operation: Callable[..., Expr], operands: list[Expr], node: Node) -> Expr:
        """Each block is run several times, and mostly on the same formulas, so the results are kept."""
        key = (operation, *operands)
        if key not in self._results:
            try:
                self._results[key] = operation(*operands)
            except ArithmeticError:  # C carries on after 1/0, and files do work out such values and never use them
                self._results[key] = unknown("a formula divides by 0, or is not finite", node.name)
        return self._results[key]

    def logical(self, left: Node, sign: Node, right: Node) -> Expr:
        """C looks at the right side only if the left leaves the answer open, and a FUNCTION there may assign."""
        first = self.value(left)
        second = [ZERO]

        def look() -> None:
            second[0] = self.value(right)

        if right.find("FunctionCall") or first.op == "number":
            self.choose(first if sign.text == "&&" else negation(first), look, lambda: None)
        else:
            look()
        return OPERATORS[sign.text](first, second[0])

    def call(self, node: Node) -> Expr:
        name, arguments = node.name, node.children[1:]
        if name in self.routines:
            return self.call_routine(self.routines[name], [self.value(argument) for argument in arguments])
        if name == "printf":
            return ZERO
        if name == "state_discontinuity" and len(arguments) == 2:
            self.assign(arguments[0], self.value(arguments[1]))
            return ZERO
        if name in ("net_send", "net_move"):
            self.set_timer(name, [self.value(argument) for argument in arguments])
            return ZERO
        if name in self.function_tables and len(arguments) == 1:
            return self.function_tables[name](self.value(arguments[0]))
        if name in randomness.FUNCTIONS:
            numbers = arguments[1:] if name.startswith("random_") else arguments  # after the name of the stream
            return self.draws.draw(name, [self.value(argument) for argument in numbers])
        if name not in FUNCTIONS:
            raise UntranslatableError(f"the function {name} is not supported", name)
        if len(arguments) != FUNCTIONS[name].arguments:
            raise UntranslatableError(f"{name} has the wrong number of arguments", name)
        return self.apply(FUNCTIONS[name].apply, [self.value(argument) for argument in arguments], node)

    def set_timer(self, function: str, arguments: list[Expr]) -> None:
        """net_send(delay, flag) starts the timer, and net_move(time) moves it."""
        if not self.may_send:
            raise UntranslatableError(f"{function} is supported only inside NET_RECEIVE", function)
        if len(arguments) != (2 if function == "net_send" else 1):
            raise UntranslatableError(f"{function} has the wrong number of arguments", function)
        variables = self.memory.variables
        if function == "net_send":
            variables[TIMER], variables[TIMER_FLAG] = arguments
            variables[TIMERS_STARTED] += 1
        else:
            variables[TIMER] = arguments[0] - state(CLOCK)

    # Routines

    def run(self, block: Node, arguments: Sequence[Expr] = (), body: Callable[[], None] | None = None) -> Variables:
        """Run a whole block, or `body` in its place. Return its arguments as it leaves them, and a FUNCTION's value."""
        if len(self._calls) > _DEEPEST_CALL:
            raise UntranslatableError("a function that calls itself is not supported", block.name)
        names = [each.name for each in block.all("Argument")]
        if len(names) != len(arguments):
            raise UntranslatableError(f"{block.name} has the wrong number of arguments", block.name)
        own = {block.name: ZERO} if block.kind == "FunctionBlock" else {}
        self._calls.append(_Call(block, self._conditions))
        try:
            with self.memory.routine(own | dict(zip(names, arguments, strict=True))):
                with suppress(_Return):
                    if body is None:
                        self.execute_block(block)
                    else:
                        body()
                return self.memory.scopes[0]
        finally:
            self._calls.pop()

    def call_routine(self, block: Node, arguments: list[Expr]) -> Expr:
        tables = [statement for statement in block.statements if statement.kind == "TableStatement"]
        if tables and len(arguments) == 1 and self.assumptions.setting("usetable"):
            return self.look_up(block, tables[0], arguments[0])
        return self.run(block, arguments).get(block.name, ZERO)

    def look_up(self, block: Node, statement: Node, at: Expr) -> Expr:
        """Call a routine that has a TABLE."""
        *listed, low, high, intervals = statement.children
        count = self.whole_number(intervals)
        if not 0 < count <= _MOST_INTERVALS:
            raise UntranslatableError(f"a TABLE needs from 1 to {_MOST_INTERVALS} intervals", "TABLE")
        stands_for = VOLTAGE if VOLTAGE in names_in(at, "state") else "argument"
        argument = symbol("state", stands_for, f"table {len(self._calls)}")
        with self.memory.routine({}):  # the ends cannot see the caller's LOCALs
            table = LookupTable(argument, self.value(low), self.value(high), count)
        routine = TabledRoutine(block.name, {each.name for each in listed}, table, self.memory)
        columns = routine.columns(lambda: self.run(block, [argument]).get(block.name, ZERO))
        for formula in columns.values():
            self.mechanism.uniform |= names_in(formula, "parameter") - self.assumptions.globals_in(formula)
        return routine.assign(table.look_up(columns, at, self.mechanism.defaults))

    # Statements

    def execute_block(self, owner: Node) -> None:
        """Run the statements between a pair of braces. LOCALs that are declared there end with them."""
        with self.memory.scope({}):
            self.execute(owner.statements)

    def execute(self, statements: Iterable[Node]) -> None:
        for statement in statements:
            self.count_statement()
            match statement.kind:
                case "BinaryExpression" if statement.children[1].text == "=":
                    self.assign(statement.children[0], self.value(statement.children[2]))
                case "FunctionCall":
                    self.value(statement)
                case "LocalListStatement":
                    for each in statement.children:
                        self.memory.scopes[-1] |= dict.fromkeys(self.declared(each.children[0]), ZERO)
                case "IfStatement":
                    self.branch([statement, *statement.all("ElseIfStatement", "ElseStatement")])
                case "FromStatement":
                    self.count_through(statement)
                case "WhileStatement":
                    while self.assumptions.number(self.value(statement.children[0]), "the test of a WHILE", "WHILE"):
                        self.count_statement()
                        self.execute_block(statement)
                case "StatementBlock":
                    self.execute_block(Node("Braces", (statement,)))
                case "ProtectStatement":
                    self.execute(statement.children)
                case "ReactionStatement" | "Conserve" | "Compartment" | "LinEquation" if self._conditions:
                    raise UntranslatableError("a reaction or an equation under a condition is not supported", "if")
                case "ReactionStatement":
                    self.react(statement)
                case "Conserve":
                    states, amount = statement.children
                    self.kinetics.totals.append(Total(self.side(states), self.value(amount)))
                case "Compartment":
                    self.set_volumes(statement)
                case "LonDiffuse":
                    self.kinetics.diffuses = True
                case "LinEquation":
                    self.residuals.append(self.value(statement.children[0]) - self.value(statement.children[1]))
                case "SolveBlock":
                    self.on_solve(statement)
                case "Verbatim":
                    self.run_c_code(statement.name)
                case kind if kind not in _WITHOUT_EFFECT:
                    word = re.sub("Statement|Block", "", kind).upper()
                    raise UntranslatableError(f"{word} is not supported", word)

    def count_statement(self) -> None:
        self._executed += 1
        if self._executed > _MOST_STATEMENTS:
            raise UntranslatableError("its loops are too long to write out", "FROM")

    def choose(self, condition: Expr, if_true: Callable[[], None], if_false: Callable[[], None]) -> None:
        """Run one side of a condition that is fixed. Run both sides of any other, and merge what they leave."""
        if condition.op == "number":
            (if_true if condition.value else if_false)()
            return
        before = self.memory.copy()
        self._conditions += 1
        try:
            if_true()
            taken = self.memory.copy()
            self.memory.restore(before)
            if_false()
        finally:
            self._conditions -= 1
        self.memory.merge(condition, taken)

    def branch(self, cases: list[Node]) -> None:
        """Run an `if`, with the `else if`s and the `else` that follow it."""
        if not cases:
            return
        first, *others = cases
        if first.kind == "ElseStatement":
            self.execute_block(first)
        else:
            self.choose(self.value(first.children[0]), lambda: self.execute_block(first), lambda: self.branch(others))

    def count_through(self, loop: Node) -> None:
        """Run FROM index = first TO last BY stride. As in C, the index is the loop's own, and `last` is read anew."""
        index, first, last, *stride, _ = loop.children
        start = self.whole_number(first)
        with self.memory.scope({index.name: lift(start)}):
            bound = self.integer(last)
            if is_constant(bound) and names_in(bound, "parameter") & self.mechanism.per_place and not stride:
                self.count_by_place(loop, start, bound)
                return
            while self.whole_number(index) <= self.whole_number(last):
                self.count_statement()
                self.execute_block(loop)
                following = self.whole_number(index) + (self.whole_number(stride[0]) if stride else 1)
                self.memory.write(index.name, lift(following))

    def count_by_place(self, loop: Node, start: int, bound: Expr) -> None:
        """A RANGE parameter ends this loop. So write out its first turns, each under a condition, and allow no more."""
        index, _, last, _ = loop.children
        written = start - 1
        while written < start - 1 + _MOST_TURNS_BY_PLACE:
            turn, before = lift(written + 1), self.memory.copy()
            self.memory.write(index.name, turn)
            try:
                self.choose(call("le", turn, bound), lambda: self.execute_block(loop), lambda: None)
            except _BeyondArrayError:
                self.memory.restore(before)
                break
            if self.integer(last) is not bound or self.read(index) is not turn:
                raise UntranslatableError("a loop that changes its own index or bound is not supported here", "FROM")
            written += 1
        self.mechanism.loop_limits[bound] = min(written, self.mechanism.loop_limits.get(bound, written))

    def run_c_code(self, code: str) -> None:
        plain = as_plain_code(code)
        refusal = UntranslatableError("C code cannot be translated", "VERBATIM")
        if plain is None:
            raise refusal
        for name in plain.ions_read:
            if name not in self.as_loaded:
                raise refusal
            self.memory.write(name, self.as_loaded[name])
        if plain.returns:
            running = self._calls[-1]
            has_result = running.block.kind not in ("ProcedureBlock", "DerivativeBlock", "InitialBlock")
            if has_result or self._conditions > running.conditions:
                raise refusal
            raise _Return

    # Reactions

    def side(self, node: Node) -> Side:
        """Return how many of each variable stand on one side of a reaction."""
        side: Side = {}
        for term in node.find("ReactVarName"):
            *count, variable = term.children
            self.read(variable)  # which refuses a name that is not known
            key = self.key(variable)
            side[key] = side.get(key, 0) + (self.whole_number(count[0]) if count else 1)
        return side

    def react(self, statement: Node) -> None:
        """Note  ~ a + b <-> c (forward, backward),  the loss  ~ a -> (rate)  or the inflow  ~ a << (flux)."""
        first, arrow, *rest = statement.children
        left, right, backward = self.side(first), Side(), ZERO
        if arrow.text == "<->":
            right = self.side(rest[0])
            forward = self.value(rest[1])
            backward = self.value(rest[2])
        else:
            forward = self.value(rest[0])
            if arrow.text == "<<":
                left, right = right, left
        amounts = {key: self.memory.read(key) or ZERO for key in left | right}
        onward, back = flux(forward, left, amounts), flux(backward, right, amounts)
        self.memory.variables |= {"f_flux": onward, "b_flux": back}
        self.kinetics.flows.append(Flow(left, right, forward, backward, net=onward - back))

    def set_volumes(self, statement: Node) -> None:
        """COMPARTMENT volume {states}, or with an index before the volume for arrays of them."""
        first, *rest = statement.children
        variables = self.memory.variables
        has_index = first.kind == "Name" and first.name in self.compartment_indices
        volume, *holders = rest if has_index else statement.children
        for holder in holders:
            if f"{holder.name}[0]" not in variables:
                reason = f"{holder.name} is no array, and yet its COMPARTMENT has an index"
                self.kinetics.volumes[holder.name] = unknown(reason, "COMPARTMENT") if has_index else self.value(volume)
            index = 0
            while (key := f"{holder.name}[{index}]") in variables:
                with self.memory.scope({first.name: lift(index)} if has_index else {}):
                    self.kinetics.volumes[key] = self.value(volume)
                index += 1
