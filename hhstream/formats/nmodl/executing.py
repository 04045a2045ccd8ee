"""Running NMODL's statements on symbols in place of numbers, which leaves a formula in each variable."""

import itertools
import math
import operator
import re
from collections.abc import Callable, Iterable

from hhstream.formats.nmodl.reactions import Flow, Kinetics, Side, flux
from hhstream.formats.nmodl.syntax import Node, UntranslatableError
from hhstream.formats.synapses.equations import CLOCK
from hhstream.formats.synapses.replaying import TIMER_FLAG, TIMERS_STARTED
from hhstream.model.diagram import TIMER, state
from hhstream.model.symbolic.expression import ONE, ZERO, Expr, call, lift
from hhstream.model.symbolic.parsing import BUILT_IN_FUNCTIONS, truth

_DEEPEST_CALL, _MOST_STATEMENTS = 40, 200_000
_WITHOUT_EFFECT = (
    "TableStatement",
    "UnitState",
    "LineComment",
    "BlockComment",
    "SolveBlock",
    "ConductanceHint",
    "InitialBlock",
)
_ONLY_RETURNS = re.compile(r"\s*(return\s*0?\s*;)?\s*")


def _equal(left: Expr, right: Expr) -> Expr:
    """A voltage equals a number for no time at all. Mod files ask so to avoid 0/0, which our compiler does itself."""
    return ZERO if any(each.name == "v" for each in (left - right).symbols) else call("eq", left, right)


_OPERATORS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "<": lambda left, right: call("lt", left, right),
    "<=": lambda left, right: call("le", left, right),
    ">": lambda left, right: call("lt", right, left),
    ">=": lambda left, right: call("le", right, left),
    "==": _equal,
    "!=": lambda left, right: ONE - _equal(left, right),
    "&&": lambda left, right: truth(left) * truth(right),
    "||": lambda left, right: call("max", truth(left), truth(right)),
}
_FUNCTIONS: dict[str, Callable[..., Expr]] = {
    name: BUILT_IN_FUNCTIONS[name].apply
    for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "sinh", "cosh", "tanh", "floor")
} | {
    "fabs": lambda x: call("abs", x),
    "fmin": lambda x, y: call("min", x, y),
    "fmax": lambda x, y: call("max", x, y),
    "pow": operator.pow,
    "ceil": lambda x: -call("floor", -x),
    "tan": lambda x: call("sin", x) / call("cos", x),
    "expm1": lambda x: x * call("exprel", x),
    "at_time": lambda time: ZERO,  # only a hint to NEURON's variable step
}


class Executor:
    """`variables` has an array's entries as "x[0]", and a state's derivative as "m'"."""

    def __init__(self, routines: dict[str, Node], variables: dict[str, Expr]) -> None:
        self.routines, self.variables = routines, variables
        self.locals: dict[str, Expr] = {}
        self.left_locals: dict[str, Expr] = {}  # as the block that ended last left them
        self.assigned: dict[str, None] = {}  # the variables that have been assigned to
        self.tables: dict[str, Callable[[Expr], Expr]] = {}  # of FUNCTION_TABLE
        self.kinetics, self.residuals = Kinetics(), list[Expr]()  # the second of a LINEAR block
        self.may_send = False  # which only NET_RECEIVE may
        self.names: dict[Expr, str] = {}  # the variable that first held each formula
        self.depth = self.conditions = self.executed = 0

    def whole_number(self, node: Node) -> int:
        value = self.value(node)
        if value.op != "number":
            raise UntranslatableError("an index or a loop's bound has to be a fixed number", node.name)
        return math.floor(value.value)

    def key(self, node: Node) -> str:
        if node.kind == "IndexedName":
            return f"{node.name}[{self.whole_number(node.children[1])}]"
        if node.kind == "PrimeName" and node.children[1].text != "1":
            raise UntranslatableError("a second derivative is not supported", node.name)
        return f"{node.name}'" if node.kind == "PrimeName" else node.name

    def declared(self, node: Node) -> list[str]:
        """Return the keys of a declaration such as x or x[3]."""
        if node.kind == "IndexedName":
            if not 0 < (size := self.whole_number(node.children[1])) <= 10_000:
                raise UntranslatableError(f"the array {node.name} is too large", node.name)
            return [f"{node.name}[{index}]" for index in range(size)]
        return [node.name]

    def value(self, node: Node) -> Expr:
        match node.kind:
            case "Double" | "Integer" | "Float":
                return self.value(node.children[0]) if node.children else lift(float(node.text))
            case "Name" | "IndexedName" | "PrimeName":
                key = self.key(node)
                if key not in self.locals and key not in self.variables:
                    raise UntranslatableError(f"'{key}' is not a variable that we can follow", node.name)
                return self.locals[key] if key in self.locals else self.variables[key]
            case "UnaryExpression":
                operand = self.value(node.children[1])
                return -operand if node.children[0].text == "-" else ONE - truth(operand)
            case "BinaryExpression" if node.children[1].text in _OPERATORS:
                left, sign, right = node.children
                return _OPERATORS[sign.text](self.value(left), self.value(right))
            case "FunctionCall":
                return self.call(node.name, node.children[1:])
        raise UntranslatableError(f"this kind of expression ({node.kind}) is not supported", node.name)

    def call(self, name: str, arguments: tuple[Node, ...]) -> Expr:
        if name == "printf":
            return ZERO
        if name == "state_discontinuity" and len(arguments) == 2:
            self.assign(arguments[0], self.value(arguments[1]))
            return ZERO
        if name in ("net_send", "net_move") and self.may_send:
            self.set_timer(name == "net_send", *map(self.value, arguments))
            return ZERO
        if name in self.tables and len(arguments) == 1:
            return self.tables[name](self.value(arguments[0]))
        if name == "net_send":
            raise UntranslatableError("net_send is supported only inside NET_RECEIVE", name)
        if name not in self.routines and name not in _FUNCTIONS:
            raise UntranslatableError(f"the function {name} is not supported", name)
        values = [self.value(argument) for argument in arguments]
        if name in self.routines:
            return self.run(self.routines[name], values)
        try:
            return _FUNCTIONS[name](*values)
        except TypeError:
            raise UntranslatableError(f"{name} has the wrong number of arguments", name) from None

    def set_timer(self, is_new: bool, time: Expr, flag: Expr = ZERO) -> None:
        self.variables[TIMER] = time if is_new else time - state(CLOCK)
        if is_new:
            self.variables |= {TIMER_FLAG: flag, TIMERS_STARTED: self.variables[TIMERS_STARTED] + 1}

    def run(self, block: Node, arguments: Iterable[Expr] = ()) -> Expr:
        """Run a whole block. A FUNCTION returns what it assigns to its own name."""
        if self.depth > _DEEPEST_CALL:
            raise UntranslatableError("a function that calls itself is not supported", block.name)
        outer, self.depth = self.locals, self.depth + 1
        self.locals = {block.name: ZERO} if block.kind == "FunctionBlock" else {}
        self.locals |= dict(zip((each.name for each in block.all("Argument")), arguments, strict=False))
        self.execute(block.statements)
        self.left_locals, self.locals, self.depth = self.locals, outer, self.depth - 1
        return self.left_locals.get(block.name, ZERO)

    def assign(self, target: Node, value: Expr) -> None:
        key = self.key(target)
        if key in self.locals:
            self.locals[key] = value
        else:
            self.variables[key], self.assigned[key] = value, None
        if value.args:
            self.names.setdefault(value, key)

    def branch(self, cases: list[Node]) -> None:
        """Run both sides of a condition that is not fixed, and merge what they leave."""
        if not cases or cases[0].kind == "ElseStatement":
            self.execute(cases[0].statements if cases else ())
            return
        condition = self.value(cases[0].children[0])
        if condition.op == "number":
            if condition.value:
                self.execute(cases[0].statements)
            else:
                self.branch(cases[1:])
            return
        before = dict(self.locals), dict(self.variables)
        self.conditions += 1
        self.execute(cases[0].statements)
        taken, (self.locals, self.variables) = (self.locals, self.variables), before
        self.branch(cases[1:])
        self.conditions -= 1
        for if_true, merged in zip(taken, (self.locals, self.variables), strict=True):
            for key in [*if_true, *(key for key in merged if key not in if_true)]:
                if (yes := if_true.get(key, ZERO)) is not (no := merged.get(key, ZERO)):
                    merged[key] = call("where", condition, yes, no)
                    self.names.setdefault(merged[key], key)

    def side(self, node: Node) -> Side:
        side: Side = {}
        for term in (each for each in (node, *node.descendants()) if each.kind == "ReactVarName"):
            self.value(term.children[-1])  # which refuses a name that is not known
            key = self.key(term.children[-1])
            side[key] = side.get(key, 0) + (self.whole_number(term.children[0]) if len(term.children) > 1 else 1)
        return side

    def react(self, statement: Node) -> None:
        if self.conditions:
            raise UntranslatableError("a reaction under a condition is not supported", "KINETIC")
        first, sign, *rest = statement.children
        left, right, backward = self.side(first), Side(), ZERO
        if sign.text == "<->":
            right, forward, backward = self.side(rest[0]), self.value(rest[1]), self.value(rest[2])
        else:
            forward = self.value(rest[0])
            left, right = (right, left) if sign.text == "<<" else (left, right)
        known = self.variables | self.locals
        onward, back = flux(forward, left, known), flux(backward, right, known)
        self.variables |= {"f_flux": onward, "b_flux": back}
        self.kinetics.flows.append(Flow(left, right, forward, backward, onward - back))

    def set_volumes(self, statement: Node) -> None:
        """COMPARTMENT volume {states}, or with an index before the volume for arrays of them."""
        first, *rest = statement.children
        if first.kind != "Name" or f"{statement.children[-1].name}[0]" not in self.variables:
            self.kinetics.volumes |= dict.fromkeys((each.name for each in rest), self.value(first))
            return
        for array in rest[1:]:
            for index in itertools.takewhile(lambda n, x=array: f"{x.name}[{n}]" in self.variables, itertools.count()):  # type: ignore[misc]
                self.locals[first.name] = lift(index)
                self.kinetics.volumes[f"{array.name}[{index}]"] = self.value(rest[0])

    def execute(self, statements: Iterable[Node]) -> None:
        for statement in statements:
            self.executed += 1
            if self.executed > _MOST_STATEMENTS:
                raise UntranslatableError("its loops are too long to write out", "FROM")
            match statement.kind:
                case "BinaryExpression" if statement.children[1].text == "=":
                    self.assign(statement.children[0], self.value(statement.children[2]))
                case "FunctionCall":
                    self.value(statement)
                case "LocalListStatement":
                    self.locals |= {key: ZERO for each in statement.children for key in self.declared(each.children[0])}
                case "IfStatement":
                    self.branch([statement, *statement.all("ElseIfStatement", "ElseStatement")])
                case "FromStatement":
                    first, last, *step = map(self.whole_number, statement.children[1:-1])
                    for index in range(first, last + 1, step[0] if step else 1):
                        self.locals[statement.name] = lift(index)
                        self.execute(statement.statements)
                case "StatementBlock" | "ProtectStatement":
                    self.execute(statement.children)
                case "ReactionStatement":
                    self.react(statement)
                case "Conserve":
                    self.kinetics.totals.append((self.side(statement.children[0]), self.value(statement.children[1])))
                case "Compartment":
                    self.set_volumes(statement)
                case "LonDiffuse":
                    self.kinetics.diffuses = True
                case "LinEquation" if not self.conditions:
                    self.residuals.append(self.value(statement.children[0]) - self.value(statement.children[1]))
                case "Verbatim":
                    if self.conditions or not _ONLY_RETURNS.fullmatch(statement.name):
                        raise UntranslatableError("C code cannot be translated", "VERBATIM")
                    if "return" in statement.name:
                        return
                case kind if kind not in _WITHOUT_EFFECT:
                    word = re.sub("Statement|Block", "", kind).upper()
                    raise UntranslatableError(f"{word} is not supported", word)
