"""Custom ComponentTypes, made of constants and derived variables, as a cell's `define` entries."""

import ast
import re
from collections.abc import Callable, Mapping
from functools import reduce

from hhstream.config.syntax import LONGEST
from hhstream.config.units import NUMBER
from hhstream.errors import shorten
from hhstream.plugins.neuroml.elements import Element, number_text

_OPERATORS = {"gt": ">", "lt": "<", "geq": ">=", "leq": "<=", "eq": "==", "neq": "!=", "and": " and ", "or": " or "}
_FUNCTIONS = {name: f"{name}(X)" for name in ("exp", "sqrt", "sin", "cos", "tanh", "cosh", "abs", "log")}
_FUNCTIONS |= {"ln": "log(X)", "tan": "sin(X)/cos(X)", "sinh": "tanh(X)*cosh(X)", "H": "(X > 0) + 0.5*(X == 0)"}
_WORD = re.compile(rf"(?=[0-9.]){NUMBER.pattern}|[A-Za-z_]\w*")
_SPELLED = re.compile(rf"\.({'|'.join(_OPERATORS)})\.")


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


def _members(chain: list[Element]) -> tuple[list[Element], list[Element]]:
    """Return a type's constants and its derived variables. Anything with a state of its own is refused.

    A type inherits every member, but <Dynamics> only as a whole, if it has none itself.
    """
    members = ("Constant", "Parameter", "DerivedParameter", "Fixed", "Requirement", "Exposure", "Child", "Children")
    for component in chain:
        component.only(*members, "Dynamics")
    dynamics = next((component.all("Dynamics") for component in reversed(chain) if component.all("Dynamics")), [])
    derived = [part for component in chain for part in component.all("DerivedParameter")]
    derived += [part for block in dynamics for part in block.only("DerivedVariable", "ConditionalDerivedVariable")]
    return [part for component in chain for part in component.all("Constant")], derived


def instantiate(
    chain: list[Element], use: Element, context: Mapping[str, str], define: Callable[[str, str], str]
) -> dict[str, str]:
    """Define the variables of a type (its `lineage`) for one `use` of it, and return our name for each exposure.

    `context` gives our text for what the type may require or select. `define(hint, formula)` adds a
    definition, and returns its name; an empty formula reserves the name.
    """
    constants, derived = _members(chain)
    names = dict(context) | {constant["name"]: number_text(constant.number("value", None)) for constant in constants}
    inherited = [key for key in ("rate", "midpoint", "scale", "tau", "instances") if key in use.attributes]
    fixed = {part["parameter"]: part.number("value", None) for component in chain for part in component.all("Fixed")}
    declared = [part["name"] for component in chain for part in component.all("Parameter")]
    names |= {key: number_text(use.number(key, None)) for key in [*inherited, *declared] if key not in fixed}
    names |= {key: number_text(value) for key, value in fixed.items()}
    names |= {variable["name"]: define(variable["name"], "") for variable in derived}
    for variable in derived:
        if "select" not in variable.attributes:
            text = (
                _conditional(variable, names)
                if variable.tag.startswith("Conditional")
                else translate(variable, "value", names)
            )
        elif (text := context.get(variable["select"], "")) == "":
            raise variable.refuse(f"cannot select '{variable['select']}'")
        define(names[variable["name"]], text)
    return {variable.attributes.get("exposure", variable["name"]): names[variable["name"]] for variable in derived}
