"""Importing this module gives Brian2 the method "modified_tustin".

Brian's equations become a filter diagram, our scheduler staggers it, and the step is printed as
Brian's abstract code, which all its code generation targets accept.
"""

import math
import operator
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING, Literal

import numpy as np

from hhstream.config.places import Place
from hhstream.errors import needs
from hhstream.model.cells.linearising import as_filter
from hhstream.model.diagram import Diagram, Filter, parameter, state
from hhstream.model.stepping.methods import make_update
from hhstream.model.stepping.schedule import make_schedule
from hhstream.model.stepping.update import DT, HALF_GRID_DT
from hhstream.model.symbolic.expression import (
    Expr,
    call,
    hold,
    lift,
    names_in,
    node,
    product,
    rebuild,
    rewrite,
    substitute,
    symbol,
    total,
    walk,
)
from hhstream.model.symbolic.singularities import remove_singularities

brian2 = needs("brian2", "brian2")
sympy = needs("sympy", "brian2")

from brian2.core.namespace import DEFAULT_UNITS  # noqa: E402
from brian2.parsing.sympytools import str_to_sympy  # noqa: E402
from brian2.stateupdaters.base import StateUpdateMethod, UnsupportedEquationsException, extract_method_options  # noqa: E402

if TYPE_CHECKING:
    from brian2 import Equations, Group
    from brian2.core.variables import Variable
    from brian2.groups.neurongroup import StateUpdater
    from sympy import Basic

__all__ = ["modified_tustin"]

_MOST_OFFSET = 20  # in an exponent; taking out a larger one could overflow float32
_OURS = {"exp": "exp", "exprel": "exprel", "tanh": "tanh", "Abs": "abs"}
_RENAMED = {"ceiling": "ceil", "asin": "arcsin", "acos": "arccos", "atan": "arctan", "int_": "int"}
_VOLTAGE_NAME = re.compile(r"v_?(m|mem|membrane|s|soma|d|dend|dendrite|[0-9])?", re.IGNORECASE)
_TIME = symbol("input", "t")
# Each neuron remembers how far its half grid is behind, and up to when that was so. The half grid then
# takes the right step after a change of dt, in a group that joins late, and after `restore`.
_LAG = "_tustin_lag"
_REACHED = "_tustin_reached"
_RELATIONS = {"<": "lt", "<=": "le", "==": "eq", "!=": "ne"}


def _written(template: str, *args: Expr) -> Expr:
    """Return something that only Brian can compute, as its text with {} for each argument."""
    return node(f"brian {template}", args)


def _from_sympy(expr: "Basic", names: dict[str, Expr]) -> Expr:
    """Translate one of Brian's expressions. A symbol that is not among `names` is a parameter."""
    if expr.is_Symbol:
        return names.get(expr.name) or parameter(expr.name)
    if expr in (sympy.oo, -sympy.oo):
        return _written("inf" if expr > 0 else "(-inf)")
    if expr.is_Number or expr.is_NumberSymbol or expr in (sympy.true, sympy.false):
        return lift(float(bool(expr) if expr.is_Boolean else expr))
    args = [_from_sympy(arg, names) for arg in expr.args]
    name = type(expr).__name__
    if expr.is_Add or expr.is_Mul:
        return total(args) if expr.is_Add else product((arg, 1) for arg in args)
    if expr.is_Pow:
        return args[0] ** args[1]
    if expr.is_Relational:
        flipped = expr.rel_op.startswith(">")
        return call(_RELATIONS[expr.rel_op.replace(">", "<")], *(args[::-1] if flipped else args))
    if name in ("And", "Or", "Not"):
        truths = [call("ne", arg, 0) for arg in args]
        if name == "And":
            return reduce(operator.mul, truths)
        return call("ne" if name == "Or" else "eq", total(truths), 0)
    if name in _OURS:
        return call(_OURS[name], *args)
    if name == "Mod":
        return _written("(({}) % ({}))", *args)
    if expr.is_Function and name != "Piecewise":
        return _written(f"{_RENAMED.get(name, name)}({', '.join(['{}'] * len(args))})", *args)
    raise UnsupportedEquationsException(f"modified_tustin cannot translate {expr}.")


def _voltages(derivatives: dict[str, Expr], equations: "Equations", threshold: str) -> list[str]:
    """Return the states that have to be on Brian's grid, the main one first, whatever they are called."""
    compared = set(re.findall(r"\w+", threshold))

    def likeness(name: str) -> tuple[bool, bool, bool, int]:
        """Rank a state by its name, its place in the threshold, its unit, and how many states drive it."""
        drivers = len(names_in(derivatives[name], "state") - {name})
        return bool(_VOLTAGE_NAME.fullmatch(name)), name in compared, equations[name].dim == brian2.volt.dim, drivers

    main = max(derivatives, key=likeness)
    others = [name for name in derivatives if name != main and _VOLTAGE_NAME.fullmatch(name)]
    return [main, *(name for name in others if equations[name].dim == equations[main].dim)]


def _derivatives(equations: "Equations", variables: dict[str, "Variable"]) -> dict[str, Expr]:
    """Return the right-hand side of each differential equation, with Brian's units as numbers."""
    written = dict(equations.get_substituted_expressions(variables))
    names = {name: state(name) for name in written} | {"t": _TIME}
    for name, variable in variables.items():
        is_a_unit = name in DEFAULT_UNITS and name not in equations.names
        if is_a_unit and getattr(variable, "value", None) == float(DEFAULT_UNITS[name]):
            names[name] = lift(float(DEFAULT_UNITS[name]))
    return {
        name: remove_singularities(_from_sympy(str_to_sympy(text.code, variables), names))
        for name, text in written.items()
    }


def _diagram(derivatives: dict[str, Expr], equations: "Equations", threshold: str) -> Diagram:
    """Write each equation as a filter. The kinds tell the scheduler which states belong on the half grid."""
    diagram = Diagram()
    voltages = _voltages(derivatives, equations, threshold)
    for name in dict.fromkeys([*voltages, *derivatives]):
        change, rate = as_filter(derivatives[name], state(name))
        if "unless refractory" in equations[name].flags:
            change *= _written("int({})", parameter("not_refractory"))
        follows_a_voltage = names_in(derivatives[name], "state").intersection(voltages)
        kind: Literal["voltage", "gate", "filter"] = "gate" if follows_a_voltage else "filter"
        if name in voltages:
            kind = "voltage"
        diagram.add(Filter(name, kind, change, rate, Place.of_argument(name)))
    return diagram


def _read_on_both_sides(each: Filter) -> Filter:
    """A step of the half grid straddles t, where a TimedArray jumps. So it takes the mean of its two sides."""
    if _TIME.value not in each.change.symbols | each.rate.symbols:
        return each
    lag = parameter(_LAG)
    now = parameter("t")

    def mean(expr: Expr) -> Expr:
        before, after = (substitute(expr, {_TIME.value: now + shift}) for shift in (-lag / 2, DT / 4))
        return after + (before - after) * lag / (lag + DT / 2)

    return replace(each, change=mean(each.change), rate=mean(each.rate))


def _add_bookkeeping(group: "Group") -> None:
    """Give a group the variables _LAG and _REACHED."""
    for name in (_LAG, _REACHED):
        if name in group.variables:
            continue
        if isinstance(group, brian2.Synapses):
            group.variables.add_dynamic_array(name, size=0, dtype=np.float64)
            group.register_variable(group.variables[name])
            group.variables[name].resize(len(group.variables["_synaptic_pre"]))
        else:
            group.variables.add_array(name, size=len(group), dtype=np.float64)


def _text(expr: Expr, args: list[str]) -> str:
    """Write one operation in Brian's syntax, given the texts of its arguments."""
    match expr.op:
        case "number":
            return f"({expr.value!r})"
        case "symbol" if expr is HALF_GRID_DT:
            return f"({_LAG} + 0.5 * dt)"
        case "symbol" if expr.value.role == "input":  # the middle of the whole step
            return "(t + 0.5 * dt)"
        case "symbol":
            return "dt" if expr is DT else expr.value.name
        case "sum":
            terms = [arg if k == 1 else f"({k!r}) * {arg}" for k, arg in zip(expr.value[1:], args, strict=True)]
            if expr.value[0]:
                terms.append(f"({expr.value[0]!r})")
            return f"({' + '.join(terms)})"
        case "product":
            above: list[str] = []
            below: list[str] = []
            for arg, power in zip(args, expr.value, strict=True):
                side = above if power > 0 else below
                side.extend([arg] * abs(power))
            top = " * ".join(above)
            bottom = " * ".join(below)
            return f"({top or '1.0'} / ({bottom}))" if bottom else f"({top})"
        case "hold":
            return args[0]
        case "max":
            return "clip({}, {}, inf)".format(*args)
        case "min":
            return "clip({}, -inf, {})".format(*args)
        case "pow":
            return "({} ** {})".format(*args)
    signs = {name: sign for sign, name in _RELATIONS.items()}
    if expr.op in signs:
        return f"int({args[0]} {signs[expr.op]} {args[1]})"
    return expr.op.removeprefix("brian ").format(*args) if expr.op.startswith("brian ") else f"{expr.op}({args[0]})"


def _finite_where(condition: Expr, expr: Expr) -> Expr:
    """Return `expr` with 1 in the place of its divisors wherever the condition holds."""
    if expr.op == "product":
        factors = []
        for factor, power in zip(expr.args, expr.value, strict=True):
            if power < 0:
                factors.append((factor + condition * (1 - factor), power))
            else:
                factors.append((_finite_where(condition, factor), power))
        return product(factors)
    if expr.op in ("sum", "hold"):
        return rebuild(expr, tuple(_finite_where(condition, arg) for arg in expr.args))
    return expr


def _without_choices(expr: Expr) -> Expr:
    """Brian has no `where`, so both sides are computed. One of the form where(x is 0, 0, r / x) has to stay finite."""
    if expr.op != "where":
        return expr
    condition, if_so, otherwise = expr.args
    return condition * hold(if_so) + (1 - condition) * hold(_finite_where(condition, otherwise))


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


def _abstract_code(derivatives: dict[str, Expr], equations: "Equations", group: "Group | None") -> str:
    """Write one step for a group. With no group, dt must never change and the run has to start at t = 0."""
    diagram = _diagram(derivatives, equations, getattr(group, "events", {}).get("spike", ""))
    schedule = make_schedule(diagram)
    diagram.filters |= {name: _read_on_both_sides(diagram.filters[name]) for name in schedule.half_grid}
    stores = make_update(diagram, "modified_tustin", schedule).stores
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
    lines += [f"{name} = {texts[result]}" for name, result in zip(stores, results, strict=True)]
    if schedule.half_grid and group is None:
        lines.insert(0, f"{_LAG} = 0.5 * dt * int(t > 0.5 * dt)")
    elif schedule.half_grid:
        _add_bookkeeping(group)
        lines.insert(0, f"{_LAG} *= int(t > {_REACHED})")
        lines += [f"{_LAG} = 0.5 * dt", f"{_REACHED} = t + 0.5 * dt"]
    return "\n".join(lines)


class _ModifiedTustin(StateUpdateMethod):
    def __call__(
        self,
        equations: "Equations",
        variables: dict[str, "Variable"] | None = None,
        method_options: dict[str, object] | None = None,
    ) -> str | Callable[["StateUpdater"], str]:
        """Brian shares this result between groups with equal equations, and calls it with each one's updater."""
        extract_method_options(method_options, {})
        if equations.is_stochastic:
            raise UnsupportedEquationsException("modified_tustin cannot solve stochastic equations.")
        derivatives = _derivatives(equations, variables or {})
        if not any(getattr((variables or {}).get(name), "owner", None) is not None for name in derivatives):
            return _abstract_code(derivatives, equations, None)
        return lambda updater: _abstract_code(derivatives, equations, updater.group)


modified_tustin = _ModifiedTustin()
if "modified_tustin" not in StateUpdateMethod.stateupdaters:
    StateUpdateMethod.register("modified_tustin", modified_tustin)
