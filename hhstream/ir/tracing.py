"""Turning a Python function into IR, by going through it once with values in place of numbers.

Whatever Python can decide at once is decided at once: an `if` on a plain bool picks its branch, and a
`for` over a tuple is unrolled. On a `Value`, they become a branch and a loop of the IR. Calls are
inlined, and so are generators: the body of the `for` takes the place of the `yield`. That is how a
back end says what "for each cell" means.

`and`, `or` and `x if c else y` compute all their operands if the condition is a value. Inside such a
branch or loop, `return` takes no value, and a name that is new there does not outlive it.
"""

import ast
import builtins
import functools
import inspect
import operator
import textwrap
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from types import CodeType
from typing import Any, TypeVar, cast

from hhstream.ir.language import Variable, integer, maximum, minimum, truth, where
from hhstream.ir.values import Condition, Integer, Operand, Value, as_value, emit, inside, operate

Marked = TypeVar("Marked", bound=Callable[..., Any])
_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.BitAnd: "and_", ast.BitOr: "or_"}


@dataclass(frozen=True)
class Loop:
    """Something to loop over when the kernel runs. `write(body)` writes the loop, and calls body(item) inside it."""

    write: Callable[[Callable[[Any], None]], object]


def _range(*bounds: Integer) -> range | Loop:
    """A kernel's `range`. With plain bounds it is Python's, and is unrolled. A stride has to be positive."""
    if not any(isinstance(bound, Value) for bound in bounds):
        return range(*bounds)
    start, stop, stride = (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)[:3]

    def write(body: Callable[[Any], None]) -> None:
        counter = Variable(integer(start))
        with _block() as end, inside(emit("repeat", None, blocks=1).blocks[0]):
            index = counter.get()
            with inside(emit("if", None, index >= stop, blocks=2).blocks[0]):
                emit("leave", None, detail=end)
            body(index)
            counter.set(index + stride)

    return Loop(write)


def _extreme(plain: Callable[..., Any], traced: Callable[..., Any]) -> Callable[..., Any]:
    """Return a kernel's `min` or `max`, which is Python's own where no operand is a value."""

    def choose(*operands: Any) -> Any:
        if any(isinstance(operand, Value) for operand in operands):
            return functools.reduce(traced, operands)
        return plain(*operands)

    return choose


def _joined(is_or: bool, *parts: Callable[[], object]) -> Condition:
    """A kernel's `and` or `or`. It stops early only at an operand that is known now."""
    result: Condition = not is_or
    for part in parts:
        condition = truth(part())
        if condition is is_or:
            return is_or
        if isinstance(condition, Value):
            result = operate("or" if is_or else "and", result, condition) if isinstance(result, Value) else condition
    return result


def _negated(condition: object) -> Integer:
    """A kernel's `not`."""
    return ~truth(condition) if isinstance(condition, Value) else not condition


def _chosen(condition: object, yes: Callable[[], Operand], no: Callable[[], Operand]) -> Operand:
    """A kernel's  yes if condition else no."""
    if isinstance(condition, Value):
        return where(truth(condition), yes(), no())
    return yes() if condition else no()


_BUILT_INS = vars(builtins) | {"range": _range, "min": _extreme(min, minimum), "max": _extreme(max, maximum)}
_BUILT_INS |= {helper.__name__: helper for helper in (_joined, _negated, _chosen)}


class _Overloading(ast.NodeTransformer):
    """Writes as calls the operators that Python lets no class overload."""

    @staticmethod
    def call(replaced: ast.expr, helper: Callable[..., Any], first: ast.expr, *lazy: ast.expr) -> ast.expr:
        """Return  helper(first, lambda: lazy[0], ...),  at the place in the file of what it replaces."""
        no_parameters = ast.arguments([], [], None, [], [], None, [])
        name = ast.Name(helper.__name__, ast.Load())
        arguments = [first, *(ast.Lambda(no_parameters, operand) for operand in lazy)]
        for new in (name, *arguments):
            ast.copy_location(new, replaced)
        return ast.copy_location(ast.Call(name, arguments, []), replaced)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        return self.call(node, _joined, ast.Constant(isinstance(node.op, ast.Or)), *map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return self.call(node, _negated, node.operand) if isinstance(node.op, ast.Not) else node

    def visit_IfExp(self, node: ast.IfExp) -> ast.expr:
        return self.call(node, _chosen, *map(self.visit, (node.test, node.body, node.orelse)))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """a < b < c becomes a < b and b < c."""
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        pairs = []
        for left, op, right in zip(sides, node.ops, sides[1:], strict=False):
            pairs.append(ast.copy_location(ast.Compare(left, [op], [right]), node))
        return pairs[0] if len(pairs) == 1 else self.call(node, _joined, ast.Constant(False), *pairs)


@functools.cache
def _definition(function: Callable[..., Any]) -> ast.FunctionDef:
    """Return a function's syntax tree, with the line numbers of its file, for tracebacks."""
    lines, first_line = inspect.getsourcelines(function)
    source = "\n" * (first_line - 1) + textwrap.dedent("".join(lines))
    return _Overloading().visit(ast.parse(source).body[0])


@functools.cache
def _compiled(node: ast.expr, file: str) -> tuple[CodeType, list[str]]:
    """Return an expression's code, and the names that it reads."""
    names = dict.fromkeys(part.id for part in ast.walk(node) if isinstance(part, ast.Name))
    return compile(ast.Expression(node), file, "eval"), list(names)


@functools.cache
def _assigned(node: ast.stmt) -> list[str]:
    """Return the names that a statement assigns to, at any depth."""
    names = (part for part in ast.walk(node) if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store))
    return list(dict.fromkeys(name.id for name in names))


@functools.cache
def _has(node: ast.stmt, kind: type) -> bool:
    """Whether a statement holds a `break`, a `continue` or a bare `return`, at any depth."""
    if isinstance(node, kind):
        return getattr(node, "value", None) is None
    return any(_has(inner, kind) for inner in (*getattr(node, "body", ()), *getattr(node, "orelse", ())))


@contextmanager
def _block() -> Iterator[Value]:
    """Write inside a new block, which `leave` can jump out of."""
    block = emit("block", None, blocks=1)
    with inside(block.blocks[0]):
        yield block


class _Call:
    """One call of a kernel function: its names, and the blocks that `return`, `break` and `continue` leave."""

    def __init__(self, function: Callable[..., Any], names: dict[str, Any], on_yield: Callable[[Any], None]) -> None:
        self.function = function
        self.names = names
        self.on_yield = on_yield  # writes the body of the loop that this generator serves
        self.exits: dict[type[ast.stmt], Value] = {}
        self.depth = 0  # of branches and loops that are decided when the kernel runs
        self.result: Any = None

    def evaluate(self, node: ast.expr) -> Any:
        """Have Python work out an expression. Its operators on values write the IR."""
        code, names = _compiled(node, self.function.__code__.co_filename)
        scope = {"__builtins__": _BUILT_INS}
        for name in names:
            for home in (self.function.__globals__, self.names):
                if name in home:
                    scope[name] = home[name].get() if isinstance(home[name], Variable) else home[name]
        return eval(code, scope)  # the package's own source: users' text never comes here

    def assign(self, place: ast.expr, value: Any) -> None:
        match place:
            case ast.Name(id=name) if isinstance(self.names.get(name), Variable):
                self.names[name].set(value)
            case ast.Name(id=name):
                self.names[name] = value
            case ast.Subscript(value=array, slice=index):
                self.evaluate(array)[self.evaluate(index)] = value
            case ast.Tuple(elts=places):
                for inner, part in zip(places, value, strict=True):
                    self.assign(inner, part)
            case _:
                raise SyntaxError(f"a kernel cannot assign to {ast.unparse(place)}")

    def update(self, node: ast.AugAssign) -> None:
        """Write += and its kin. An array's index is worked out only once."""
        place = node.target
        apply = getattr(operator, _OPERATORS[type(node.op)])
        if isinstance(place, ast.Subscript):
            array, index = self.evaluate(place.value), self.evaluate(place.slice)
            array[index] = apply(array[index], self.evaluate(node.value))
        else:
            old = self.names[cast(ast.Name, place).id]
            self.assign(place, apply(old.get() if isinstance(old, Variable) else old, self.evaluate(node.value)))

    @contextmanager
    def at_run_time(self, node: ast.stmt) -> Iterator[None]:
        """Make variables of the numbers that `node` assigns to, and forget the names that it brings."""
        for name in _assigned(node):
            if name in self.names and not isinstance(self.names[name], Variable):
                if not isinstance(self.names[name], Value | int | float):
                    raise TypeError(f"'{name}' is not a number, so a branch or a loop cannot assign to it")
                self.names[name] = Variable(self.names[name])
        outer = dict(self.names)
        self.depth += 1
        yield
        self.depth -= 1
        self.names = outer

    @contextmanager
    def exit_for(self, kind: type[ast.stmt], node: ast.stmt) -> Iterator[None]:
        """Open a block for `return`, `break` or `continue` to leave, if `node` holds one."""
        outer = dict(self.exits)
        with _block() if _has(node, cast(Hashable, kind)) else nullcontext() as block:
            if block is not None:
                self.exits[kind] = block
            yield
        self.exits = outer

    def turn(self, node: ast.For | ast.While, item: Any = None) -> None:
        """Write the body of a loop once."""
        if isinstance(node, ast.For):
            self.assign(node.target, item)
        with self.exit_for(ast.Continue, node):
            self.run(node.body)

    def branch(self, node: ast.If) -> bool:
        """Write an `if`, and return whether it is known to end in a jump."""
        condition = truth(self.evaluate(node.test))
        if not isinstance(condition, Value):
            return self.run(node.body if condition else node.orelse)
        with self.at_run_time(node):
            branch = emit("if", None, condition, blocks=2)
            for block, statements in zip(branch.blocks, (node.body, node.orelse), strict=True):
                with inside(block), self.at_run_time(node):
                    self.run(statements)
        return False

    def loop_over(self, node: ast.For) -> None:
        items = self.evaluate(node.iter)
        leaves_early = _has(node, ast.Break) or _has(node, ast.Continue)
        scope = self.at_run_time(node) if isinstance(items, Loop) or leaves_early else nullcontext()
        with scope, self.exit_for(ast.Break, node):
            if isinstance(items, Loop):
                items.write(functools.partial(self.turn, node))
            else:
                for item in items:
                    self.turn(node, item)

    def loop_while(self, node: ast.While) -> None:
        with self.at_run_time(node), _block() as end, inside(emit("repeat", None, blocks=1).blocks[0]):
            if (condition := truth(self.evaluate(node.test))) is not True:
                with inside(emit("if", None, as_value(condition), blocks=2).blocks[1]):
                    emit("leave", None, detail=end)
            outer = self.exits
            self.exits = outer | {ast.Break: end}
            self.turn(node)
            self.exits = outer

    def run(self, statements: list[ast.stmt]) -> bool:
        """Write statements, and return whether they end in a jump."""
        for node in statements:
            match node:
                case ast.Expr(value=ast.Yield(value=ast.expr() as item)):
                    self.on_yield(self.evaluate(item))
                case ast.Expr(value=ast.YieldFrom(value=items)):
                    self.evaluate(items).write(self.on_yield)
                case ast.Expr(value=effect):
                    self.evaluate(effect)
                case ast.Assign(targets=places, value=expression):
                    value = self.evaluate(expression)
                    for place in places:
                        self.assign(place, value)
                case ast.AnnAssign(target=place, value=ast.expr() as expression):
                    self.assign(place, self.evaluate(expression))
                case ast.AugAssign():
                    self.update(node)
                case ast.If():
                    if self.branch(node):
                        return True
                case ast.For():
                    self.loop_over(node)
                case ast.While():
                    self.loop_while(node)
                case ast.Return(value=ast.expr() as result) if not self.depth:
                    self.result = self.evaluate(result)
                    return True
                case ast.Return(value=None) | ast.Break() | ast.Continue():
                    emit("leave", None, detail=self.exits[type(node)])
                    return True
                case _:
                    raise SyntaxError(f"a kernel cannot have this: {ast.unparse(node)}")
        return False


def kernel(function: Marked) -> Marked:
    """Mark a function or a generator that branches or loops on values. Straight code needs no mark."""

    signature = functools.cache(lambda: inspect.signature(function))

    def trace(names: dict[str, Any], on_yield: Callable[[Any], None] = print) -> Any:
        call = _Call(function, dict(names), on_yield)
        definition = _definition(function)
        with call.exit_for(ast.Return, definition):
            call.run(definition.body)
        return call.result

    @functools.wraps(function)
    def traced(*arguments: Any, **named: Any) -> Any:
        bound = signature().bind(*arguments, **named)
        bound.apply_defaults()
        if inspect.isgeneratorfunction(function):
            return Loop(functools.partial(trace, bound.arguments))
        return trace(bound.arguments)

    return cast(Marked, traced)
