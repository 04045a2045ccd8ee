"""Finding the differential equation behind a hand-written step, such as  m = m + (1 - exp(-dt/tau))*(inf - m)."""

from typing import NamedTuple

from hhstream.formats.nmodl.syntax import UntranslatableError
from hhstream.model.symbolic.expression import ONE, ZERO, Expr, call, is_constant, product, rebuild, symbol, total, walk

STEP = symbol("step", "dt")


def as_the_step_vanishes(expr: Expr) -> tuple[Expr, Expr]:
    """Return the value of `expr` at dt = 0, and its derivative in dt there."""
    values, slopes = {STEP: ZERO}, {STEP: ONE}
    for part in walk([expr], lambda part: STEP.value not in part.symbols):
        if part is STEP or STEP.value not in part.symbols:
            continue
        args, changes = [values.get(arg, arg) for arg in part.args], [slopes.get(arg, ZERO) for arg in part.args]
        values[part] = rebuild(part, tuple(args))
        if part.op == "sum":
            slopes[part] = total(change * k for change, k in zip(changes, part.value[1:], strict=True))
        elif part.op == "product":
            slopes[part] = total(
                change
                * part.value[n]
                * product((arg, power - (k == n)) for k, (arg, power) in enumerate(zip(args, part.value, strict=True)))
                for n, change in enumerate(changes)
                if change is not ZERO
            )
        elif part.op == "exp":
            slopes[part] = values[part] * changes[0]
        elif part.op == "where":
            slopes[part] = changes[1] if changes[1] is changes[2] else call("where", args[0], *changes[1:])
            values[part] = args[1] if args[1] is args[2] else values[part]
        elif part.op not in ("lt", "le"):
            raise UntranslatableError(f"dt inside {part.op}() is not supported", "dt")
    return values.get(expr, expr), slopes.get(expr, ZERO)


class Bound(NamedTuple):
    limit: Expr
    is_upper: bool

    def stopping(self, state: Expr, rate: Expr) -> Expr:
        """Return a state's derivative, which is 0 while it pushes against this bound."""
        beyond, outwards = (state - self.limit, rate) if self.is_upper else (self.limit - state, -rate)
        return call("where", call("le", 0, beyond) * call("lt", 0, outwards), 0, rate)


def without_bounds(value: Expr) -> tuple[Expr, list[Bound]]:
    """Take off what statements such as  if (x < least) { x = least }  have made of a value."""
    bounds = []
    while value.op == "where":
        condition, limit, inner = value.args
        if not (is_constant(limit) and condition.op in ("lt", "le") and set(condition.args) == {limit, inner}):
            break
        bounds.append(Bound(limit, condition.args[0] is limit))
        value = inner
    return value, bounds
