"""One step of one cell as neutral statements, which each back end prints in its own language.

Uncoupled cells take a step in one kernel. Coupled cells need each other's values inside the step,
so theirs is cut into a kernel before each exchange and a last one.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

from hhstream.codegen.arithmetic import CONDITIONS, Lowering
from hhstream.codegen.exponentials import Limits, expand_exponentials
from hhstream.codegen.quotients import merge_divisions
from hhstream.model.diagram import THRESHOLD, VOLTAGE, Assignments, Diagram, parameter, state
from hhstream.model.stepping.update import Update
from hhstream.model.symbolic.expression import ZERO, Expr, Symbol, hold, lift, node, symbol, total, walk

LAST_STAGE = "last"
RESET_STAGE = "reset"  # comes after it, and only for a cell that has fired
TRY_STAGE = "try"  # a whole step, before any substeps; see `model.stepping.refining`
# What the last kernel reports about each cell, besides its states.
ATTENTION = Symbol("attention", "")  # true if it crossed the threshold, or something went wrong
RETAKE = Symbol("attention", "retake")  # true if its try at a whole step did not count
OLD_VOLTAGE = Symbol("report", "old voltage")
SLOPES = (Symbol("report", "first slope"), Symbol("report", "last slope"))
BAD_TAU = Symbol("report", "bad tau")  # 1 + an index into CellProgram.checked_taus, or 0
_OUT_OF_REACH = 1e30  # mV


def implicit_terms(stage: str) -> list[Symbol]:
    """Return the places of `Exchange.implicit`."""
    return [Symbol("implicit", term, stage) for term in ("first", "second")]


class Statement(NamedTuple):
    """An operation. An int operand is the result of that earlier statement; a float is a literal."""

    op: str
    operands: tuple[int | float, ...] = ()
    place: Symbol | None = None  # what a `load` reads or a `store` writes

    @property
    def inputs(self) -> list[int]:
        return [operand for operand in self.operands if isinstance(operand, int)]


def pruned(statements: Sequence[Statement]) -> tuple[Statement, ...]:
    """Drop the statements whose results nothing reads."""
    needed: set[int] = set()
    for number, statement in reversed(list(enumerate(statements))):
        if number in needed or statement.op in ("store", "clear"):
            needed.update([number, *statement.inputs])
    renumbered = {old: new for new, old in enumerate(sorted(needed))}
    kept = []
    for old in renumbered:
        operands = tuple(renumbered[x] if isinstance(x, int) else x for x in statements[old].operands)
        kept.append(statements[old]._replace(operands=operands))
    return tuple(kept)


@dataclass(frozen=True, eq=False)
class StageCode:
    """Straight-line code for one cell. Every load comes before every store."""

    stage: str  # the exchange that follows it, or LAST_STAGE
    statements: tuple[Statement, ...]

    @cached_property
    def places(self) -> list[Symbol]:
        return list(dict.fromkeys(statement.place for statement in self.statements if statement.place))

    @cached_property
    def rows(self) -> list[Symbol]:
        """The arrays, with one value for each cell, that it reads or writes."""
        return [place for place in self.places if place.role not in ("uniform", "arrival", "attention")]

    @cached_property
    def rings(self) -> list[str]:
        """The synapses whose arrivals it reads. The last kernel also clears them."""
        return list(dict.fromkeys(place.name for place in self.places if place.role == "arrival"))


@dataclass(frozen=True)
class CellProgram:
    """The kernels of one step, and the constants that the host computes for them."""

    kernels: tuple[StageCode, ...]
    uniform: tuple[Expr, ...]
    per_cell: tuple[Expr, ...]
    checked_taus: tuple[str, ...]

    @cached_property
    def places(self) -> list[Symbol]:
        return list(dict.fromkeys(place for kernel in self.kernels for place in kernel.places))

    @cached_property
    def cost(self) -> int:
        """The number of operations in a step that is not refined."""
        if self.kernels[0].stage == TRY_STAGE:
            return len(self.kernels[0].statements)
        return self.substep_cost

    @cached_property
    def substep_cost(self) -> int:
        return sum(len(kernel.statements) for kernel in self.kernels if kernel.stage not in (TRY_STAGE, RESET_STAGE))


def _last_outputs(diagram: Diagram, update: Update, checked: list[str]) -> dict[Symbol, Expr]:
    """Return what the last kernel stores: the new states, and ATTENTION, for a cell that fired or went wrong.

    `checked` names the filters whose time constants have to be watched.
    """
    outputs = {state(name).value: value for name, value in update.stores.items()}
    # Gates and synapses feed the voltage, so a fault in them shows there within the step.
    watched = [name for name, each in diagram.filters.items() if each.kind not in ("gate", "scheme", "synapse")]
    size = hold(total(update.stores[name] for name in watched))
    poison = node("mul", (size, ZERO))  # 0, or NaN once a state is not finite
    if diagram.spike:
        # No comparison with NaN holds, so the two that find a crossing find a fault too.
        old = state(VOLTAGE)
        new = update.stores[VOLTAGE]
        side = -1 if diagram.spike.falling else 1
        out_of_reach = side * _OUT_OF_REACH * update.cannot_fire if update.cannot_fire else ZERO
        threshold = hold(parameter(THRESHOLD) + out_of_reach + poison)
        was_past = node("le", (threshold, old)[::side])
        is_short = node("lt", (new, threshold)[::side])
        alarm = node("negation", (is_short,))
        alarms = [alarm if diagram.resets_voltage else node("and", (node("negation", (was_past,)), alarm))]
        outputs |= {OLD_VOLTAGE: old, **dict(zip(SLOPES, update.slopes or (), strict=False))}
    else:
        alarms = [node("ne", (poison, ZERO))]
    if checked:
        bad_tau = lift(0)
        for number, name in enumerate(checked, start=1):
            bad_tau = node("where", (node("le", (update.taus[name], ZERO)), lift(number), bad_tau))
        outputs[BAD_TAU] = bad_tau
        alarms.append(bad_tau)
    return outputs | update.outputs | {ATTENTION: reduce(lambda left, right: node("or", (left, right)), alarms)}


def _try_outputs(diagram: Diagram, trial: Update, checked: list[str]) -> dict[Symbol, Expr]:
    """A step that needs attention is retaken too, so that only substeps have to be looked at."""
    assert trial.retake
    retake = node("or", (trial.retake.condition, _last_outputs(diagram, trial, checked)[ATTENTION]))
    stores = dict(trial.stores)
    for name, unmoved in trial.retake.unmoved.items():
        stores[name] = node("where", (retake, unmoved, trial.stores[name]))
    return {state(name).value: value for name, value in stores.items()} | trial.outputs | {RETAKE: retake}


def _statements(outputs: dict[Symbol, Expr], spills: dict[Expr, Symbol], clear: list[str]) -> tuple[Statement, ...]:
    """List the operations that give `outputs`.

    `spills` are values that an earlier kernel has left in arrays, and `clear` names the synapses to clear.
    """
    statements: list[Statement] = []
    results: dict[Expr, int | float] = {}
    for part in walk(outputs.values(), lambda part: part in spills):
        if part.op == "number":
            results[part] = part.value
            continue
        results[part] = len(statements)
        if part.op == "symbol" or part in spills:
            statements.append(Statement("load", place=spills.get(part, part.value)))
        else:
            statements.append(Statement(part.op, tuple(results[arg] for arg in part.args)))
    statements += [Statement("store", (results[value],), place) for place, value in outputs.items()]
    return (*statements, *(Statement("clear", place=Symbol("arrival", name)) for name in clear))


def _store_states_early(
    stages: dict[str, dict[Symbol, Expr]], born: dict[Expr, str], spills: dict[Expr, Symbol]
) -> None:
    """A new state that is ready before the last kernel goes straight to its row, unless the old one is still needed."""
    order = list(stages)
    last = stages[LAST_STAGE]

    def loads_of(stage: str) -> set[Symbol]:
        roots = [*stages[stage].values(), *(value for value in spills if born[value] == stage)]
        own_parts = walk(roots, lambda part: born.get(part, stage) != stage)
        return {part.value for part in own_parts if part.op == "symbol"}

    for place, value in list(last.items()):
        if place.role == "state" and value in spills and spills[value].role == "spill" and born[value] != LAST_STAGE:
            later_stages = order[order.index(born[value]) + 1 :]
            if RESET_STAGE not in stages and not any(place in loads_of(stage) for stage in later_stages):
                spills[value] = place
                del last[place]


def _cut(stages: dict[str, dict[Symbol, Expr]], rings: list[str]) -> tuple[StageCode, ...]:
    """Make each stage's kernel. A value that a later kernel needs too is spilled to an array."""
    born: dict[Expr, str] = {}  # the stage that computes each value
    spills: dict[Expr, Symbol] = {}
    for stage, outputs in stages.items():
        for part in walk(outputs.values(), born.__contains__):
            if part in born:
                spills.setdefault(part, Symbol("spill", str(len(spills))))
            elif part.args and part.op not in CONDITIONS:  # truth values have no array, and are cheap to redo
                born[part] = stage
    _store_states_early(stages, born, spills)
    kernels = []
    for stage, outputs in stages.items():
        saved = {place: part for part, place in spills.items() if born[part] == stage}
        loaded = {part: place for part, place in spills.items() if born[part] != stage}
        kernels.append(StageCode(stage, _statements(outputs | saved, loaded, rings if stage == LAST_STAGE else [])))
    return tuple(kernels)


def compile_update(
    diagram: Diagram,
    update: Update,
    limits: Limits,
    per_cell: Collection[str],
    checked_taus: Collection[str] = (),
    trial: Update | None = None,
) -> CellProgram:
    """Optimise a step, or a substep and the `trial` before it. `per_cell` names the parameters that differ by cell."""
    checked = [name for name in update.taus if name in checked_taus]
    stages = {TRY_STAGE: _try_outputs(diagram, trial, checked)} if trial else {}
    for exchange in update.exchanges:
        sends = {symbol("sent", channel, exchange.stage).value: x for channel, x in exchange.sends.items()}
        if exchange.implicit:
            sends |= dict(zip(implicit_terms(exchange.stage), exchange.implicit, strict=True))
        if sends:
            stages[exchange.stage] = sends
    stages[LAST_STAGE] = _last_outputs(diagram, update, checked)
    if update.reset:
        stages[RESET_STAGE] = update.reset
    cleared = () if update.step_varies and not trial else tuple(diagram.receptors)  # a later substep reads them again
    return compile_stages(stages, cleared, limits, per_cell, checked)


def compile_stages(
    stages: dict[str, dict[Symbol, Expr]],
    cleared: tuple[str, ...],
    limits: Limits,
    per_cell: Collection[str],
    checked: list[str],
) -> CellProgram:
    """Optimise each stage's outputs. The last stage clears the arrivals of the synapses in `cleared`."""
    work = tuple((stage, tuple(outputs.items())) for stage, outputs in stages.items())
    return CellProgram(*_optimise(work, cleared, limits, frozenset(per_cell)), tuple(checked))


def compile_assignments(assignments: Assignments, limits: Limits) -> CellProgram:
    """Optimise formulas that stand alone, and whose parameters are the same wherever they run."""
    outputs = tuple((state(name).value, value) for name, value in assignments)
    return CellProgram(*_optimise(((LAST_STAGE, outputs),), (), limits, frozenset()), ())


@lru_cache(maxsize=256)  # comparisons, sweeps and notebooks run one model many times
def _optimise(
    work: tuple[tuple[str, tuple[tuple[Symbol, Expr], ...]], ...],
    synapses: tuple[str, ...],
    limits: Limits,
    per_cell: frozenset[str],
) -> tuple[tuple[StageCode, ...], tuple[Expr, ...], tuple[Expr, ...]]:
    """Return the kernels for each stage's outputs, and the constants that they read: uniform, and per cell."""
    stages = {stage: dict(outputs) for stage, outputs in work}
    lowering = Lowering(per_cell, keep_small_changes=limits.keeps_small_changes)
    kernels: tuple[StageCode, ...] = ()
    if trial := stages.pop(TRY_STAGE, None):  # it shares only its constants with the substeps
        _lower([trial], lowering, limits)
        kernels = (StageCode(TRY_STAGE, _statements(trial, {}, list(synapses))),)
        synapses = ()
    _lower(list(stages.values()), lowering, limits)
    constants = lowering.constants
    return kernels + _cut(stages, list(synapses)), tuple(constants["uniform"]), tuple(constants["per cell"])


def _lower(stages: list[dict[Symbol, Expr]], lowering: Lowering, limits: Limits) -> None:
    """Replace each output by its optimised form."""
    roots = [value for outputs in stages for value in outputs.values()]
    roots = merge_divisions(expand_exponentials(roots, limits), limits)
    lowering.lower(roots)
    optimised = iter(roots)
    for outputs in stages:
        for place in outputs:
            outputs[place] = (lowering.condition if place.role == "attention" else lowering.number)(next(optimised))
