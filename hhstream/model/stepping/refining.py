"""Shorter steps inside dt, for a cell whose voltage bends too sharply for a whole one.

A substep is the method's ordinary step, with its length as a value of each cell. The half grid then advances by the
mean of the last substep and this one. That is second order for any sequence of lengths; docs/methods.md shows why.

The error estimate is how far the voltage ends up from where its last slope pointed, scaled to h² v''/2. Each substep
is made just long enough for the last estimate to meet the tolerance. Lengths are shares of dt.
"""

from dataclasses import replace

from hhstream.model.diagram import VOLTAGE, Diagram, parameter, state
from hhstream.model.stepping.update import DT, HALF_GRID_DT, LAST_MOVE, Retake, Update, arrivals
from hhstream.model.symbolic.expression import ONE, ZERO, Expr, Symbol, bind, call, hold, node, substitute, symbol

TOLERANCE = parameter("refinement tolerance")  # mV
# States: how much of the present step is done, which is 0 between steps, and the last and the next substep's length.
ELAPSED, LAST_LENGTH, WANTED_LENGTH = "elapsed share", "last substep", "wanted substep"
FINISHED = Symbol("attention", "finished")  # true after the last substep of a step

_SHORTEST = 2.0**-12
_MOST_GROWTH, _MOST_SHRINKING = 2, 4  # from one substep to the next
_DIVERGED = 1e30  # mV. Shorter substeps cannot mend such an error, or a NaN, so the cell just ends its step
_SHORTEST_RETAKE = 1 / 16  # a whole step through a spike overestimates what its first part needs


def obstacle_to_refining(diagram: Diagram) -> str | None:
    """Name what these cells have that needs fixed steps, if anything."""
    if diagram.clamped:
        return "a voltage clamp"
    if any(each.scheme and each.scheme.is_noisy for each in diagram.filters.values()):
        return "channel noise"
    return None


def at_the_frame(name: str) -> str:
    """Return the state that keeps what a state of the half grid was at the start of the last step."""
    return f"{name} at the frame"


def _late_arrival(synapse: str) -> Expr:
    """The ring is cleared by the try at a whole step, which leaves this row for the substeps."""
    return symbol("report", "late arrival", synapse)


def _modest(length: Expr) -> Expr:
    """Tell the optimiser that a length cannot overflow, so that gates can still share a division."""
    return node("tame", (length,), 0)


class _Span:
    """The part of a step that is being taken, and the inputs within it. Those follow the line that RK4 sees."""

    def __init__(self, start: Expr, length: Expr, last_length: Expr) -> None:
        self.start = start
        self.length = length
        self.last_length = last_length
        self.share_behind = hold(last_length / hold(last_length + length))  # of the half grid's step
        self.stores: dict[str, Expr] = {}

    def input_at(self, name: str, share: float) -> Expr:
        """Return an input at a share of the way through this span."""
        lean = hold(2 * (self.start + share * self.length) - 1)
        return hold(symbol("input", name, "whole") + lean * symbol("input", name, "slope"))

    def input(self, wanted: Symbol) -> Expr | None:
        """Return an input as this span sees it. The half grid takes a mean of this substep and the last."""
        if wanted.role != "input":
            return None
        if wanted.tap != "half":
            return self.input_at(wanted.name, 0.5)
        earlier = f"{wanted.name} late in the last substep"  # a state
        ahead = self.input_at(wanted.name, 0.25)
        self.stores[earlier] = self.input_at(wanted.name, 0.75)
        return hold(ahead + self.share_behind * (state(earlier) - ahead))

    def frames(self, update: Update, recorded: frozenset[str]) -> dict[str, Expr]:
        """Interpolate the recorded states of the half grid to the start of the span."""
        return {
            at_the_frame(name): state(name) + self.share_behind * hold(update.stores[name] - state(name))
            for name in sorted(recorded & update.half_grid)
        }


def whole_step(diagram: Diagram, update: Update, recorded: frozenset[str]) -> Update:
    """Return the try at a whole step. A cell for which that will not do stays as it was, and is flagged."""
    span = _Span(ZERO, ONE, ONE)
    trial = update.rewritten(lambda expr: bind(expr, span.input))
    move = hold(trial.stores[VOLTAGE] - state(VOLTAGE))
    trial.stores |= span.stores | {LAST_MOVE: move}
    unmoved = {name: state(name) + arrivals(diagram, name)[0] for name in trial.stores}

    bend = call("abs", move - state(LAST_MOVE))  # mV: dt² v''
    in_step = call("eq", state(LAST_LENGTH), 1)  # whether the last step was whole too
    fitting = call("max", call("rough_root", 2 * TOLERANCE, bend), _SHORTEST_RETAKE)
    trial.stores |= span.frames(trial, recorded)
    trial.stores[WANTED_LENGTH] = call("where", in_step, fitting, state(WANTED_LENGTH))
    trial.outputs = {_late_arrival(name).value: symbol("arrival", name, "end") for name in diagram.receptors}
    accurate = node("and", (in_step, call("le", bend, 2 * TOLERANCE)))
    return replace(trial, retake=Retake(node("negation", (accurate,)), unmoved), reset={})


def _arrival(diagram: Diagram, wanted: Symbol, span: _Span, is_last: Expr, after_a_try: bool) -> Expr:
    """Weights join at the two ends of the whole step. A terminal gets its spikes in the substep that holds them."""
    early, late = (symbol("arrival", wanted.name, side) for side in ("start", "end"))
    is_first = call("eq", span.start, 0)
    if diagram.terminal:
        count = hold(early + late)
        behind = hold(late - span.start * count)
        ahead = hold(span.length * count - behind)
        after_the_start = call("max", is_first, call("le", 0, behind))
        before_the_end = call("max", is_last, call("lt", late - hold(span.start + span.length) * count, 0))
        inside = after_the_start * before_the_end
        return call("where", inside, (ahead if wanted.tap == "start" else behind) / span.length, 0)
    if wanted.tap == "end":
        return call("where", is_last, _late_arrival(wanted.name) if after_a_try else late, 0)
    return ZERO if after_a_try else call("where", is_first, early, 0)


def _next_length(move: Expr, span: _Span) -> Expr:
    """The estimate is |slope - last slope| × length² / (length + last length). Here it is free of divisions."""
    length = span.length
    last = span.last_length
    bend = call("abs", move * last - state(LAST_MOVE) * length)
    fitting = call("rough_root", TOLERANCE * hold(length + last) * length * last, bend)
    bounded = call("min", call("max", fitting, length / _MOST_SHRINKING), _MOST_GROWTH * length)
    return call("where", call("lt", bend, _DIVERGED), bounded, 1)


def substep(diagram: Diagram, update: Update, recorded: frozenset[str], *, after_a_try: bool) -> Update:
    """Return one substep. Coupled cells take every step in these, and other cells only `after_a_try`."""
    start = state(ELAPSED)
    left = hold(1 - start)
    # No comparison with NaN holds. These two are turned so that a step ends whatever the states are.
    wanted = call("where", call("lt", _SHORTEST, state(WANTED_LENGTH)), state(WANTED_LENGTH), _SHORTEST)
    is_last = node("negation", (call("lt", wanted, left),))
    length = hold(call("where", is_last, left, call("min", wanted, left / 2)))  # two halves leave no sliver
    span = _Span(start, length, state(LAST_LENGTH))
    stretch = hold(length / call("max", span.last_length, _SHORTEST / 2))

    def read(wanted: Symbol) -> Expr | None:
        if wanted == DT.value:
            return DT * _modest(length)
        if wanted == HALF_GRID_DT.value:
            return DT / 2 * _modest(length + span.last_length)
        if wanted.role == "parameter":
            return parameter(wanted.name)
        if wanted.role == "arrival":
            return _arrival(diagram, wanted, span, is_last, after_a_try)
        if wanted.role == "state" and wanted.name in update.step_powers:
            return hold(state(wanted.name) * stretch ** update.step_powers[wanted.name])
        return span.input(wanted)

    part = update.rewritten(lambda expr: bind(expr, read))
    frames = span.frames(part, recorded)
    part.stores |= {name: call("where", call("eq", start, 0), value, state(name)) for name, value in frames.items()}
    part.stores |= span.stores | {ELAPSED: call("where", is_last, 0, hold(start + length)), LAST_LENGTH: length}
    part.stores[WANTED_LENGTH] = _MOST_GROWTH * length
    if diagram.has_voltage:
        move = part.stores.setdefault(LAST_MOVE, hold(part.stores[VOLTAGE] - state(VOLTAGE)))
        part.stores[WANTED_LENGTH] = _next_length(move, span)
    part.outputs = {FINISHED: is_last} if after_a_try else {}
    taken = {DT.value: DT * symbol("state", LAST_LENGTH, "stepped")}
    part.reset = {place: substitute(value, taken) for place, value in update.reset.items()}
    return part
