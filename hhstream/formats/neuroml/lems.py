"""Custom ComponentTypes: their formulas in our notation, and their derived variables as a cell's `define` entries."""

import ast
import re
from collections.abc import Callable, Mapping
from functools import reduce

from hhstream.config.syntax import LONGEST
from hhstream.config.units import NUMBER
from hhstream.errors import shorten
from hhstream.formats.neuroml.elements import Element, number_text

_OPERATORS = {"gt": ">", "lt": "<", "geq": ">=", "leq": "<=", "eq": "==", "neq": "!=", "and": " and ", "or": " or "}
_FUNCTIONS = {
    name: f"{name}(X)" for name in ("exp", "sqrt", "sin", "cos", "sinh", "cosh", "tanh", "abs", "log", "floor")
}
_FUNCTIONS |= {"ln": "log(X)", "tan": "sin(X)/cos(X)", "ceil": "-floor(-X)", "H": "(X > 0) + 0.5*(X == 0)"}
_WORD = re.compile(rf"(?=[0-9.]){NUMBER.pattern}|[A-Za-z_]\w*")
_SPELLED = re.compile(rf"\.({'|'.join(_OPERATORS)})\.")
_DERIVED = ("DerivedVariable", "ConditionalDerivedVariable")
_MEMBERS = (
    *("Constant", "Parameter", "DerivedParameter", "Fixed"),
    *("Requirement", "Exposure", "Child", "Children", "Text", "Dynamics", "Property", "EventPort"),
)
# Adds a definition from a hint for its name and a formula, and returns the name. An empty formula reserves a name.
Define = Callable[[str, str], str]


class Definitions(dict[str, str]):
    """The `define` entries of one cell."""

    def under(self, prefix: str) -> Define:
        def define(hint: str, formula: str) -> str:
            name = hint if formula and hint in self else re.sub(r"\W", "_", f"{prefix}_{hint}", flags=re.ASCII)
            while name != hint and name in self:
                name += "_"
            self[name] = formula
            return name

        return define


def _tree(text: str) -> ast.expr:
    return ast.parse(text.strip(), mode="eval").body


class _Substitution(ast.NodeTransformer):
    def __init__(self, meaning: Callable[[str], ast.expr]) -> None:
        self.meaning = meaning

    def visit_Name(self, name: ast.Name) -> ast.expr:
        return self.meaning(name.id)


class _Translation(_Substitution):
    def visit_Call(self, call: ast.Call) -> ast.expr:
        name = ast.unparse(call.func).removeprefix("_")
        if name not in _FUNCTIONS or len(call.args) != 1:
            raise ValueError(f"the function {name} is not supported")
        argument = self.visit(call.args[0])
        return _Substitution(lambda word: argument if word == "X" else ast.Name(word)).visit(_tree(_FUNCTIONS[name]))

    def visit_BoolOp(self, test: ast.BoolOp) -> ast.expr:
        parts = [self.visit(part) for part in test.values]
        if isinstance(test.op, ast.Or):
            return ast.Call(ast.Name("max"), parts, [])
        return reduce(lambda left, right: ast.BinOp(left, ast.Mult(), right), parts)


def translate(element: Element, attribute: str, names: Mapping[str, str]) -> str:
    """Rewrite a LEMS formula in our notation. `names` gives our text for each of its names."""

    def meaning(word: str) -> ast.expr:
        if word[1:] not in names:
            raise ValueError(f"'{word[1:]}' is not defined here")
        return ast.Name(f"({text})" if (text := names[word[1:]]).startswith("-") or " " in text else text)

    def marked(match: re.Match[str]) -> str:  # the _ keeps a name such as lambda from being Python's
        return number_text(float(match[0])) if NUMBER.fullmatch(match[0]) else f"_{match[0]}"

    text = element[attribute]
    pieces = _SPELLED.split(" ".join(text.replace("^", "**").split()))
    source = "".join(_OPERATORS[piece] if n % 2 else _WORD.sub(marked, piece) for n, piece in enumerate(pieces))
    try:
        if len(text) > LONGEST or re.search(r"[^\w\s.+\-*/()<>=!]", source):
            raise SyntaxError
        return ast.unparse(_Translation(meaning).visit(_tree(source)))
    except (SyntaxError, RecursionError, MemoryError):
        raise element.error(f"cannot read the formula {shorten(text)}") from None
    except ValueError as error:
        raise element.error(str(error)) from None


def _conditional(variable: Element, names: Mapping[str, str]) -> str:
    cases = variable.only("Case")
    if not cases:
        raise variable.error("has no <Case>")
    defaults = [case for case in cases if "condition" not in case.attributes]
    result = translate(defaults[0], "value", names) if defaults else "0"
    for case in reversed([case for case in cases if case not in defaults]):
        result = f"where({translate(case, 'condition', names)}, {translate(case, 'value', names)}, {result})"
    return result


def lineage(name: str, types: Mapping[str, Element]) -> list[Element]:
    """Return a type and those of the model's own that it extends, the oldest first."""
    chain: list[Element] = []
    while name in types:
        if types[name] in chain:
            raise types[name].error("it extends itself")
        chain.insert(0, types[name])
        name = types[name].attributes.get("extends", "")
    return chain


def dynamics(chain: list[Element]) -> Element:
    """A type inherits every member, but <Dynamics> only as a whole, if it has none itself."""
    own = [component.one("Dynamics") for component in chain if component.all("Dynamics")]
    return own[-1] if own else Element("Dynamics", {}, chain[-1].where)


def define_variables(
    chain: list[Element], use: Element, context: Mapping[str, str], define: Define, also: tuple[str, ...] = ()
) -> tuple[dict[str, str], dict[str, str]]:
    """Define the variables of a type (its `lineage`) for one `use` of it.

    `context` gives our text for what the type may require or select. Its <Dynamics> may hold derived variables, and
    the elements in `also`, which the caller deals with. Returns our text for each of its names, and for each exposure.
    """
    for component in chain:
        component.only(*_MEMBERS)

    def members(tag: str) -> list[Element]:
        return [part for component in chain for part in component.all(tag)]

    dynamics(chain).only(*_DERIVED, *also)
    derived = members("DerivedParameter") + dynamics(chain).all(*_DERIVED)
    inherited = [key for key in ("rate", "midpoint", "scale", "tau", "instances") if key in use.attributes]
    fixed = {part["parameter"]: part.number("value", None) for part in members("Fixed")}
    numbers = {constant["name"]: constant.number("value", None) for constant in members("Constant")}
    for key in [*inherited, *(part["name"] for part in members("Parameter"))]:
        numbers[key] = fixed[key] if key in fixed else use.number(key, None)
    names = dict(context) | {key: number_text(value) for key, value in (numbers | fixed).items()}
    names |= {variable["name"]: define(variable["name"], "") for variable in derived}
    for variable in derived:
        if variable.tag == "ConditionalDerivedVariable":
            text = _conditional(variable, names)
        elif "select" not in variable.attributes:
            text = translate(variable, "value", names)
        elif (text := context.get(variable["select"], "")) == "":
            raise variable.refuse(f"cannot select '{variable['select']}'")
        define(names[variable["name"]], text)
    return names, {each.attributes.get("exposure", each["name"]): names[each["name"]] for each in derived}
