"""Importing this module gives Brian2 the method "modified_tustin".

Brian's equations become a filter diagram, our scheduler staggers it, and the step is printed as
Brian's abstract code, which all its code generation targets accept.
"""

import math
from collections import Counter
from functools import reduce
from typing import Any

from hhstream.config.places import Place
from hhstream.errors import needs
from hhstream.model.diagram import OWN, Diagram, Filter, parameter, state
from hhstream.model.expression import (
    ONE,
    ZERO,
    Expr,
    call,
    factors_of,
    hold,
    lift,
    names_in,
    node,
    product,
    rewrite,
    symbol,
    terms_of,
    total,
    walk,
)
from hhstream.model.methods import make_update
from hhstream.model.schedule import make_schedule
from hhstream.model.singularities import remove_singularities
from hhstream.model.update import DT, HALF_GRID_DT

brian2, sympy = needs("brian2", "brian2"), needs("sympy", "brian2")

from brian2.core.namespace import DEFAULT_UNITS  # noqa: E402
from brian2.parsing.sympytools import str_to_sympy  # noqa: E402
from brian2.stateupdaters.base import StateUpdateMethod, UnsupportedEquationsException, extract_method_options  # noqa: E402

__all__ = ["modified_tustin"]

_MOST_OFFSET = 20  # in an exponent; taking out a larger one could overflow float32
_OURS = {"exp": "exp", "exprel": "exprel", "tanh": "tanh", "Abs": "abs"}
_RENAMED = {"ceiling": "ceil", "asin": "arcsin", "acos": "arccos", "atan": "arctan", "int_": "int"}
_RELATIONS = {"<": "lt", "<=": "le", "==": "eq", "!=": "ne"}


def _written(template: str, *args: Expr) -> Expr:
    """Return something that only Brian can compute, as its text with {} for each argument."""
    return node(f"brian {template}", args)


def _from_sympy(expr: Any, names: dict[str, Expr]) -> Expr:
    if expr.is_Symbol:
        return names.get(expr.name) or parameter(expr.name)
    if expr.is_Number or expr.is_NumberSymbol or expr in (sympy.true, sympy.false):
        return lift(float(bool(expr) if expr.is_Boolean else expr))
    args, name = [_from_sympy(arg, names) for arg in expr.args], type(expr).__name__
    if expr.is_Add or expr.is_Mul:
        return total(args) if expr.is_Add else product((arg, 1) for arg in args)
    if expr.is_Pow:
        return args[0] ** args[1]
    if expr.is_Relational:
        flipped = expr.rel_op.startswith(">")
        return call(_RELATIONS[expr.rel_op.replace(">", "<")], *(args[::-1] if flipped else args))
    if name in ("And", "Or", "Not"):
        truths = [call("ne", arg, 0) for arg in args]
        return (
            reduce(lambda a, b: a * b, truths)
            if name == "And"
            else call("ne" if name == "Or" else "eq", total(truths), 0)
        )
    if name in _OURS:
        return call(_OURS[name], *args)
    if name == "Mod":
        return _written("(({}) % ({}))", *args)
    if expr.is_Function and name != "Piecewise":
        return _written(f"{_RENAMED.get(name, name)}({', '.join(['{}'] * len(args))})", *args)
    raise UnsupportedEquationsException(f"modified_tustin cannot translate {expr}.")


def _split(expr: Expr, own: Expr) -> tuple[Expr, Expr]:
    """Return `expr` with OWN where `own` enters linearly, and its slope in OWN.

    Any `own` that is left, as in v**3 or an instant gate, is read like another state: it gets a predicted
    half step. So nothing is dropped, and any choice of the linear part is second order.
    """
    if expr is own:
        return OWN, ONE
    if expr.op == "sum":
        constant, terms = terms_of(expr)
        parts = [(_split(term, own), coefficient) for term, coefficient in terms.items()]
        return total(change * k for (change, _), k in parts) + constant, total(slope * k for (_, slope), k in parts)
    for factor, power in factors_of(expr)[1].items() if expr.op == "product" else ():
        change, slope = _split(factor, own) if power == 1 else (factor, ZERO)
        if slope is not ZERO:
            return expr / factor * change, expr / factor * slope
    return expr, ZERO


def _diagram(equations: Any, variables: dict[str, Any]) -> Diagram:
    written = dict(equations.get_substituted_expressions(variables))
    names = {name: state(name) for name in written} | {"t": symbol("input", "t")}
    for name, variable in variables.items():
        if (
            name in DEFAULT_UNITS
            and name not in equations.names
            and getattr(variable, "value", None) == float(DEFAULT_UNITS[name])
        ):
            names[name] = lift(float(DEFAULT_UNITS[name]))
    voltage = min(written, key=lambda name: (name.lower() not in ("v", "vm"), equations[name].dim != brian2.volt.dim))
    diagram = Diagram()
    for name in sorted(written, key=lambda name: name != voltage):
        derivative = remove_singularities(_from_sympy(str_to_sympy(written[name].code, variables), names))
        change, slope = _split(derivative, state(name))
        if "unless refractory" in equations[name].flags:
            change *= _written("int({})", parameter("not_refractory"))
        kind: Any = "voltage" if name == voltage else "gate" if voltage in names_in(derivative, "state") else "filter"
        diagram.add(Filter(name, kind, change, -slope, Place.of_argument(name)))
    return diagram


def _text(expr: Expr, args: list[str]) -> str:
    match expr.op:
        case "number":
            return f"({expr.value!r})"
        case "symbol" if expr is HALF_GRID_DT:  # the half grid begins with a half step
            return "(dt * (1 - 0.5 * int(t < 0.5 * dt)))"
        case "symbol" if expr.value.role == "input":  # the middle of the reader's step
            return "t" if expr.value.tap == "half" else "(t + 0.5 * dt)"
        case "symbol":
            return "dt" if expr is DT else expr.value.name
        case "sum":
            terms = [arg if k == 1 else f"({k!r}) * {arg}" for k, arg in zip(expr.value[1:], args, strict=True)]
            return f"({' + '.join(terms + [f'({expr.value[0]!r})'] * (expr.value[0] != 0))})"
        case "product":
            sides = (
                [arg for arg, n in zip(args, expr.value, strict=True) for _ in range(n * sign)] for sign in (1, -1)
            )
            top, bottom = (" * ".join(side) for side in sides)
            return f"({top or '1.0'} / ({bottom}))" if bottom else f"({top})"
        case "hold":
            return args[0]
        case "pow":
            return "({} ** {})".format(*args)
    signs = {name: sign for sign, name in _RELATIONS.items()}
    if expr.op in signs:
        return f"int({args[0]} {signs[expr.op]} {args[1]})"
    return expr.op.removeprefix("brian ").format(*args) if expr.op.startswith("brian ") else f"{expr.op}({args[0]})"


def _without_choices(expr: Expr) -> Expr:
    """Brian has no `where`. Ours come from `singularities`, as where(meet, 0, r / x), which this keeps finite."""
    if expr.op != "where":
        return expr
    meet, _, quotient = expr.args
    coefficient, factors = factors_of(quotient)
    safe = [(factor + meet * (1 - factor) if power < 0 else factor, power) for factor, power in factors.items()]
    return (1 - meet) * product(safe, coefficient)


def _with_fewer_calls(expr: Expr) -> Expr:
    """Each library call costs Brian's loop dearly. So rates share exp(k v), and exprel is made from it."""
    if expr.op not in ("exp", "exprel"):
        return expr
    (x,) = expr.args
    offset = x.value[0] if x.op == "sum" and abs(x.value[0]) < _MOST_OFFSET else 0.0
    exponential = math.exp(offset) * _written("exp({})", x - offset)
    if expr.op == "exp":
        return exponential
    near = _written("int(abs({}) < 0.01)", x)
    series = 1 + x * hold(1 / 2 + x * hold(1 / 6 + x * hold(1 / 24 + x / 120)))
    return hold(near * hold(series) + hold(1 - near) * hold(exponential - 1) / hold(x + near))


class _ModifiedTustin(StateUpdateMethod):
    def __call__(self, equations: Any, variables: dict[str, Any] | None = None, method_options: Any = None) -> str:
        extract_method_options(method_options, {})
        if equations.is_stochastic:
            raise UnsupportedEquationsException("modified_tustin cannot solve stochastic equations.")
        diagram = _diagram(equations, variables or {})
        stores = make_update(diagram, "modified_tustin", make_schedule(diagram)).stores
        results = rewrite(rewrite(stores.values(), _without_choices), _with_fewer_calls)
        parts = walk(results)
        uses = Counter(arg for part in parts for arg in part.args)
        lines: list[str] = []
        texts: dict[Expr, str] = {}
        for part in parts:
            texts[part] = _text(part, [texts[arg] for arg in part.args])
            # Brian itself moves what holds no state out of its loop, if it is left in line.
            if part in results or (part.args and uses[part] > 1 and names_in(part, "state")):
                lines.append(f"_tustin_{len(lines)} = {texts[part]}")
                texts[part] = f"_tustin_{len(lines) - 1}"
        return "\n".join(lines + [f"{name} = {texts[result]}" for name, result in zip(stores, results, strict=True)])


modified_tustin = _ModifiedTustin()
if "modified_tustin" not in StateUpdateMethod.stateupdaters:
    StateUpdateMethod.register("modified_tustin", modified_tustin)
