"""Finding the differential equation behind a hand-written step, such as  m = m + (1 - exp(-dt/tau))*(inf - m)."""

from hhstream.model.expression import ONE, ZERO, Expr, call, product, rebuild, symbol, total, walk
from hhstream.plugins.neuron.syntax import UntranslatableError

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


def floor_of(value: Expr, state: Expr) -> float | None:
    """Recognise  if (x < least) { x = least }."""
    if value.op == "where" and value.args[2] is state:
        condition, least = value.args[:2]
        if least.op == "number" and condition.op in ("lt", "le") and condition.args == (state, least):
            return float(least.value)
    return None
