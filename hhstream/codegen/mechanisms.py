"""The step of a branched cell's mechanism as statements. Most need only one kernel, which runs before the solve."""

from collections.abc import Collection

from hhstream.codegen.exponentials import Limits
from hhstream.codegen.statements import ATTENTION, LAST_STAGE, CellProgram, compile_stages, implicit_terms
from hhstream.model.diagram import CABLE, Diagram, state
from hhstream.model.stepping.update import Update
from hhstream.model.symbolic.expression import ZERO, Expr, Symbol, lift, node, symbol

FAULT_CODE = Symbol("report", "fault code")  # 1 + the low bits of a FaultCode, or 0
MOVE_TO_THE_MIDDLE = Symbol("received", CABLE, "cable")
BAD_TAU_BIT = 0x8000  # in a FaultCode


def watched_states(diagram: Diagram) -> list[str]:
    """Return the states that have to be checked. A fault in any other shows in the voltage within the step."""
    return [name for name, each in diagram.filters.items() if each.kind in ("filter", "state")]


def _fault_code(diagram: Diagram, update: Update, checked_taus: list[str]) -> Expr:
    code = ZERO
    for number, name in reversed(list(enumerate(watched_states(diagram), start=1))):
        is_not_finite = node("ne", (node("mul", (update.stores[name], ZERO)), ZERO))
        code = node("where", (is_not_finite, lift(number), code))
    for number, name in enumerate(checked_taus, start=1):
        code = node("where", (node("le", (update.taus[name], ZERO)), lift(BAD_TAU_BIT + number), code))
    return code


def compile_mechanism(
    diagram: Diagram, update: Update, limits: Limits, per_cell: Collection[str], checked_taus: Collection[str]
) -> CellProgram:
    """As `compile_update`. What does not need the solve's result joins the last kernel before it."""
    checked = [name for name in update.taus if name in checked_taus]
    last = {state(name).value: value for name, value in update.stores.items()} | update.outputs
    if (code := _fault_code(diagram, update, checked)) is not ZERO:
        last |= {FAULT_CODE: code, ATTENTION: node("ne", (code, ZERO))}
    stages: dict[str, dict[Symbol, Expr]] = {}
    for exchange in update.exchanges:
        outputs = {symbol("sent", channel, exchange.stage).value: value for channel, value in exchange.sends.items()}
        terms = zip(implicit_terms(exchange.stage), exchange.implicit or (), strict=False)
        outputs |= {place: term for place, term in terms if term is not ZERO}
        if outputs:
            stages[exchange.stage] = outputs
    if stages and not any(MOVE_TO_THE_MIDDLE in value.symbols for value in last.values()):
        last = stages.popitem()[1] | last
    stages[LAST_STAGE] = last
    cleared = () if update.step_varies else tuple(diagram.receptors)  # a later substep reads them again
    return compile_stages(stages, cleared, limits, per_cell, checked)
