"""The integration methods. Each turns a diagram into the expressions of one step."""

from collections.abc import Callable, Collection
from functools import partial

from hhstream.filters import _METHODS
from hhstream.model.cells.kinetic_schemes import step_scheme, step_system
from hhstream.model.diagram import CABLE, GAP, STRETCH, VOLTAGE, Diagram, Filter, state
from hhstream.model.stepping.clamp import clamped_step, is_ideal
from hhstream.model.stepping.resets import capped, free_share, gap_voltage, reset_outputs
from hhstream.model.stepping.runge_kutta import STAGE_TIMES, runge_kutta
from hhstream.model.stepping.schedule import Schedule, signal_order
from hhstream.model.stepping.self_input import feeds_itself, with_self_inputs_cancelled
from hhstream.model.stepping.terminals import step_terminal
from hhstream.model.stepping.update import (
    DT,
    HALF_GRID_DT,
    LAST_MOVE,
    Exchange,
    Update,
    kept_copy_of,
    rational_exprel,
    releases,
    scheme_weights,
    step_synapses,
)
from hhstream.model.symbolic.differentiating import slope_in
from hhstream.model.symbolic.expression import (
    ONE,
    ZERO,
    Expr,
    Symbol,
    bind,
    call,
    distribute,
    hold,
    lift,
    node,
    substitute,
    symbol,
)

STAGES = ("graded", "gap", "cable", *STAGE_TIMES)  # every Exchange.stage, in the order in which they happen
LAST_GAP_CURRENT = "last gap current"
_MOST_PREDICTED_GROWTH = 2.0  # e-folds in half a step
_LEAST_WEIGHT = 1e-12  # ms; stands for the weight 0 of a compartment under an ideal clamp

_OPAQUE_ONE = node("hold", (ONE,))  # unlike a plain 1, it keeps half of a sum from being multiplied out

_Reader = Callable[[Symbol], Expr | None]


def is_staggered(method: str) -> bool:
    """Whether the method has the phase advance that the two-grid schedule needs."""
    return method in _METHODS and _METHODS[method].delay < 0


def _along_the_true_slope(slope: Expr, time: Expr) -> Expr:
    """Return how far a unit dy/dt moves a state that feeds back on itself, as through an instant gate.

    That is time × exprel(time × slope). Its rate alone would damp the upstroke of a spike. The growth is capped,
    so that a coarse step stays stable.
    """
    growth = hold(call("min", time * hold(slope), _MOST_PREDICTED_GROWTH))
    return time * rational_exprel(growth)


def _opened(held: Expr) -> Expr:
    """Undo `hold`."""
    return held.args[0] if held.op == "hold" else held


class _FilterStep:
    """What the recursive-filter methods share: exact synapses, schemes, and all that acts on the voltage."""

    def __init__(self, diagram: Diagram, scheme: str, update: Update) -> None:
        self.diagram = diagram
        self.scheme = scheme
        self.update = update
        self.synapse_means = step_synapses(diagram, self.update)
        self.solves: list[Exchange] = []
        self.old_voltage_share = lift(0.5)  # see ClampedStep

    def is_waiting(self, name: str) -> bool:
        """Whether a filter has yet to take its step."""
        return name not in self.update.stores

    def keeps_self_input(self, name: str) -> bool:
        """Whether a filter's input has to be kept from rounding; see `self_input`."""
        return name in self.update.compensated and feeds_itself(self.diagram.filters[name])

    def reader(self, own: Expr, read_state: Callable[[str], Expr], grid: str = "whole") -> _Reader:
        """Read everything for one filter, but for the gap current, which `store` adds."""

        def read(wanted: Symbol) -> Expr | None:
            match wanted.role:
                case "own":
                    return own
                case "state":
                    exact = grid == "whole" and wanted.name in self.synapse_means
                    return self.synapse_means[wanted.name] if exact else read_state(wanted.name)
                case "input":
                    return symbol("input", wanted.name, grid)
                case "received":
                    return ZERO if wanted.name == GAP else symbol("received", wanted.name, "graded")
            return symbol("parameter", wanted.name, "half") if grid == "half" else None

        return read

    def step_block(self, moving: Filter, step: Expr, at_middle: Callable[[Expr], Expr]) -> None:
        """Step all the states of the scheme or the system that a filter belongs to."""
        if moving.scheme:
            step_scheme(moving.scheme, self.diagram.filters, step, at_middle, self.update)
        else:
            step_system(self.diagram.system_of(moving.name), step, at_middle, self.update)

    def gap_current(self, change: Expr, gain: Expr, share: float) -> Expr:
        """Return the gap current, given the voltage's change without it, and the change that a unit of it adds."""
        sends = {GAP: gap_voltage(self.diagram, self.update, state(VOLTAGE))}
        self.solves.append(Exchange("gap", sends, frozenset([GAP]), (share * change, share * gain)))
        return symbol("received", GAP, "gap")

    def cable_change(self, moving: Filter, change: Expr, weight: Expr, read: _Reader, gap: Expr) -> Expr:
        """Solve for the voltage at the middle of the step, or at its end in a damped step, and extrapolate."""
        capacitance = bind(self.diagram.variables["capacitance"], read)
        if self.diagram.clamped:
            stiffness = hold(capacitance / call("max", weight, _LEAST_WEIGHT))
            terms = STRETCH * stiffness, change * stiffness + gap
        else:
            conductance, current = (distribute(capacitance, bind(x, read)) for x in (moving.rate, moving.change))
            charging = capacitance * STRETCH / DT if self.diagram.holds_capacitance else ZERO
            terms = charging + conductance, current + gap
        self.solves.append(Exchange("cable", {}, frozenset([CABLE]), terms))
        change = hold(STRETCH * symbol("received", CABLE, "cable"))
        if self.predicts_voltage:
            self.update.stores[LAST_MOVE] = change
            self.update.step_powers[LAST_MOVE] = 1
        return change

    @property
    def predicts_voltage(self) -> bool:
        return False

    def voltage_change(self, moving: Filter, change: Expr, weight: Expr, read: _Reader, share: float) -> Expr:
        """Return the voltage's move in a step, in mV, given `change`: the move that its own channels would make.

        A clamp, a refractory period, gap junctions and axial currents come in here, in that order. `weight` (ms) is the
        move for a unit dv/dt, and `share` says how much of the move the gap currents see: 0.5, or 1 for Euler's steps.
        """
        diagram = self.diagram
        gap = ZERO
        capacitance = bind(diagram.variables.get("capacitance", ONE), read)  # Brian's equations come without one
        if diagram.clamped:
            derivative = hold(bind(moving.change, read))
            rate = hold(bind(moving.rate, read))
            change, weight, self.old_voltage_share = clamped_step(derivative, rate, capacitance)
        if diagram.resets_voltage:
            free = free_share(diagram, self.update)
            change = free * hold(change)
            weight = free * weight
        gain = hold(weight / capacitance)
        if GAP in diagram.receives:
            change = hold(change)
            gap = self.gap_current(change, gain, share)
        return self.cable_change(moving, change, weight, read, gap) if diagram.in_cable else change + gain * gap

    def store(self, moving: Filter, change: Expr, weight: Expr, read: _Reader, implicit_share: float) -> None:
        """Add `change` to the filter's state. `weight` is the change that a unit dy/dt would make."""
        if moving.tau:
            self.update.taus[moving.name] = bind(moving.tau, read)
        if moving.kind == "voltage":
            change = self.voltage_change(moving, change, weight, read, implicit_share)
        self.update.move(moving, change, hold(state(moving.name) + hold(change)))

    def finish(self, released: dict[str, Expr]) -> Update:
        """Add the exchanges with other cells. `released` has the states that graded synapses send."""
        sends = releases(self.diagram, released)
        receives = self.diagram.receives - {GAP}
        if sends or receives:
            self.update.exchanges.append(Exchange("graded", sends, receives))
        self.update.exchanges += self.solves
        return self.update


class _StaggeredStep(_FilterStep):
    """The paper's Fig. 4B, for any diagram: two grids, and every read at the middle of a step."""

    def __init__(self, diagram: Diagram, scheme: str, update: Update, schedule: Schedule) -> None:
        super().__init__(diagram, scheme, update)
        self.schedule = schedule
        self.update.half_grid = schedule.half_grid
        self.predictions: dict[str, Expr] = {}

    def grid(self, name: str) -> tuple[str, Expr]:
        """Return a filter's grid, and that grid's step in ms."""
        return ("half", HALF_GRID_DT) if name in self.schedule.half_grid else ("whole", DT)

    def midpoint(self, reader: str, source: str, *, predict: bool = True) -> Expr:
        """Return the state `source` at the middle of the step of the filter `reader`."""
        old = state(source)
        new = self.update.stores.get(source)
        own_scheme = self.diagram.filters[reader].scheme
        if own_scheme and source in own_scheme.states and source not in own_scheme.reads:
            return old  # only its noise asks, which belongs to the start of the step
        if any(each.name == source for each in self.diagram.system_of(reader)):
            return old
        if self.schedule.read(reader, source) == "staggered":
            return new if new and source in self.schedule.half_grid else old
        if not (new or predict):
            return old
        if not new and source == reader and self.keeps_self_input(source):
            return _opened(self.predicted(source))  # a sum from which the old state can cancel
        middle = hold((old + new) / 2) if new else self.predicted(source)
        return capped(self.diagram, middle) if source == VOLTAGE else middle

    @property
    def predicts_voltage(self) -> bool:
        return VOLTAGE in self.predictions

    def predicted(self, name: str) -> Expr:
        """Take half a step along the state's own slope, which is stable at any tau and accurate enough here."""
        moving = self.diagram.filters[name]
        grid, step = self.grid(name)
        if name in self.predictions:
            return self.predictions[name]
        read = self.reader(state(name), lambda source: self.midpoint(name, source, predict=False), grid)
        change = moving.change
        if moving.kind == "voltage" and GAP in self.diagram.receives:
            change = substitute(change, {Symbol("received", GAP): symbol("last", GAP)})
            self.update.stores[LAST_GAP_CURRENT] = symbol("received", GAP, "gap")
        change = substitute(bind(change, read), {Symbol("last", GAP): state(LAST_GAP_CURRENT)})
        rate = bind(moving.rate, read)
        if name in moving.reads:
            slope = bind(slope_in(moving.derivative, state(name), rough=True), read)
            move = _along_the_true_slope(slope, step / 2) * change
        else:
            move = scheme_weights("backward_euler", rate, step / 2)[0] * change
        if moving.kind == "voltage" and self.diagram.in_cable:
            move = state(LAST_MOVE) / 2
        if moving.kind == "voltage" and self.diagram.clamped:
            clamp = clamped_step(hold(change), hold(rate), bind(self.diagram.variables["capacitance"], read))
            move = call("where", call("lt", clamp.weight, DT / 2), (1 - clamp.old_share) * clamp.change, move)
        if moving.kind == "voltage" and self.diagram.resets_voltage:
            move = free_share(self.diagram, self.update) * hold(move)
        self.predictions[name] = hold(state(name) + hold(move))
        return self.predictions[name]

    def across_the_clamp(self, read: _Reader, expr: Expr) -> Expr:
        """Average a rate over a step in which the voltage may jump. Its value at the mean voltage would not do."""

        def at(voltage: Expr) -> Expr:
            return hold(bind(expr, lambda wanted: voltage if wanted == state(VOLTAGE).value else read(wanted)))

        old = at(state(VOLTAGE))
        new = at(self.update.stores[VOLTAGE])
        return hold(new + self.old_voltage_share * (old - new))

    def advance(self, name: str) -> None:
        """Step one filter:  y + weight × (input - y) × rate,  with the input and the rate at the middle of its step.

        For modified Tustin the weight is  step / (1 + step × rate / 2).
        """
        moving = self.diagram.filters[name]
        grid, step = self.grid(name)
        read = self.reader(state(name), lambda source: self.midpoint(name, source), grid)
        follows_clamp = self.diagram.clamped and not self.is_waiting(VOLTAGE)
        at_middle = partial(self.across_the_clamp, read) if follows_clamp else partial(bind, read=read)
        if moving.scheme or moving.system:
            self.step_block(moving, step, at_middle)
            return
        rate = at_middle(moving.rate)
        change = at_middle(moving.change)
        share = 1.0 if self.scheme == "backward_euler" else 0.5
        if follows_clamp:  # exact at a held voltage, so a fast gate cannot ring after a jump
            weight = step * call("exprel", -step * rate)
            self.store(moving, weight * change, weight, read, share)
        elif moving.rate.op == "sum" and not self.update.step_varies:
            # The step joins the constants of the rate's terms, which saves multiplications.
            weight = scheme_weights(self.scheme, distribute(step, rate), _OPAQUE_ONE)[0] / _OPAQUE_ONE
            self.store(moving, weight * distribute(step, change), weight * step, read, share)
        else:
            weight = scheme_weights(self.scheme, rate, step)[0]
            self.store(moving, weight * change, weight, read, share)

    def build(self) -> Update:
        for name in self.schedule.order:
            if self.is_waiting(name):
                self.advance(name)
        return self.finish(self.update.stores)


class _SequentialStep(_FilterStep):
    """The paper's Fig. 4A: one grid, filters in signal order, and feedback one step late.

    x[n-1] is the input from the states that the filter read a step ago. External inputs enter both
    x[n] and x[n-1] as their mean over the step, which stands in for the paper's delay correction.
    """

    def previous(self, name: str) -> Expr:
        """Return a state as the present filter read it a step ago. For feedback, that takes a stored copy."""
        if name in self.update.stores:
            return state(name)
        self.update.copies[f"{name} a step ago"] = name
        return state(f"{name} a step ago")

    def advance(self, moving: Filter) -> None:
        """Step one filter:  y + rate × (present × (x[n] - y) + previous × (x[n-1] - y)),  with the scheme's weights."""
        own = state(moving.name)
        stores = self.update.stores
        read = self.reader(own, lambda source: stores.get(source, state(source)))
        if moving.scheme or moving.system:
            self.step_block(moving, DT, partial(bind, read=read))
            return
        rate = bind(moving.rate, read)
        earlier = self.reader(own, self.previous)
        present, previous = scheme_weights(self.scheme, rate, DT)
        has_own_currents = moving.kind == "voltage" and self.diagram.has_own_currents
        if moving.kind == "state" or moving.rate is ZERO or has_own_currents:
            last_change = previous * bind(moving.change, earlier)  # with a rate of 0 there is no input to speak of
        elif self.keeps_self_input(moving.name):
            last_change = previous * rate * bind(moving.change / moving.rate, earlier)
        else:
            last_change = previous * rate * (bind(moving.input, earlier) - own)
        self.store(moving, present * bind(moving.change, read) + last_change, present + previous, read, 0.5)

    def build(self) -> Update:
        for name in signal_order(self.diagram):
            if self.is_waiting(name):
                self.advance(self.diagram.filters[name])
        self.update.stores.update({copy: state(name) for copy, name in self.update.copies.items()})
        return self.finish({name: state(name) for name in self.diagram.filters})


class _SimultaneousStep(_FilterStep):
    """Every filter reads the previous step, as exponential Euler does in other simulators."""

    def build(self) -> Update:
        for name, moving in self.diagram.filters.items():
            read = self.reader(state(name), state)
            if self.is_waiting(name) and (moving.scheme or moving.system):
                self.step_block(moving, DT, partial(bind, read=read))
            elif self.is_waiting(name):
                _, weight = scheme_weights(self.scheme, bind(moving.rate, read), DT)
                self.store(moving, weight * bind(moving.change, read), weight, read, 1.0)
        return self.finish({name: state(name) for name in self.diagram.filters})


def _step(diagram: Diagram, method: str, schedule: Schedule, update: Update) -> Update:
    """Fill in `update` with the formulas of a method."""
    if diagram.terminal:
        return step_terminal(diagram, update, STAGE_TIMES if method == "rk4" else {"graded": 0.5})
    if method == "rk4":
        return runge_kutta(diagram, update)
    if is_staggered(method):
        return _StaggeredStep(diagram, method, update, schedule).build()
    return (_SimultaneousStep if method == "exponential_euler" else _SequentialStep)(diagram, method, update).build()


def make_update(
    diagram: Diagram,
    method: str,
    schedule: Schedule,
    compensated: frozenset[str] = frozenset(),
    kept: Collection[str] = (),
    step_varies: bool = False,
) -> Update:
    """Return one step of `method`. Only the staggered methods use the schedule.

    `kept` names the channels whose received values are recorded. They belong to the middle of a step.
    """
    diagram = with_self_inputs_cancelled(diagram, compensated)
    update = _step(diagram, method, schedule, Update(compensated=compensated, step_varies=step_varies))
    for channel in sorted(kept):
        stages = [exchange.stage for exchange in update.exchanges if channel in exchange.receives]
        update.stores[kept_copy_of(channel)] = symbol("received", channel, stages[len(stages) // 2])
        update.half_grid |= {kept_copy_of(channel)}
    if diagram.spike and diagram.spike.reset:
        update.reset = reset_outputs(diagram, update)
    if diagram.clamped and diagram.resets_voltage:
        update.cannot_fire = is_ideal("end")
    return update
