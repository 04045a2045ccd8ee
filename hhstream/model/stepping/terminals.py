"""The step of a kinetic synapse's terminal, whose states jump when a spike arrives.

The step is taken in two pieces, before and after the arrival, so the jump has its exact time. The targets get the
mean of the open share over both. Spikes that reach one terminal in the same step act together, at their mean time.
A timer that runs out cuts its piece in two in the same way.
"""

from hhstream.model.diagram import OWN, Diagram, Terminal, state
from hhstream.model.stepping.update import DT, Exchange, Update, rational_exprel
from hhstream.model.symbolic.expression import ZERO, Expr, call, hold, is_constant, substitute, symbol

_MOST_REPEATS = 4  # of a jump that neither adds nor sets a constant, within one step
_SOONEST = 1e-9  # ms. A timer that is set for less than what is left of its step runs out at the start of the next
_States = dict[str, Expr]


def _at(expr: Expr, values: _States) -> Expr:
    """Evaluate a formula at these states."""
    return substitute(expr, {state(name).value: value for name, value in values.items()})


def _changes(diagram: Diagram, start: _States, others: _States, time: Expr) -> _States:
    """Let each state relax for a time, with all that it depends on held at `others`."""
    changes = {}
    for name, each in diagram.filters.items():
        weight = time * rational_exprel(-hold(time * _at(each.rate, others)))
        changes[name] = hold(weight * substitute(_at(each.change, others), {OWN.value: start[name]}))
    return changes


class _Passage:
    """A terminal on its way through one step. Lengths are shares of the step."""

    def __init__(self, diagram: Diagram, terminal: Terminal) -> None:
        self.diagram = diagram
        self.terminal = terminal
        self.values = {name: state(name) for name in diagram.filters}
        self.changes = dict.fromkeys(diagram.filters, ZERO)  # summed apart from the values, to keep their digits
        self.elapsed = ZERO
        self.mean = ZERO  # of the open share over the step
        self.moment = ZERO  # and its first moment about the step's middle

    def jump(self, to: _States) -> None:
        """Give the states new values, at once."""
        self.changes = {name: change + hold(to[name] - self.values[name]) for name, change in self.changes.items()}
        self.values = to

    def drift(self, length: Expr) -> None:
        """Let the states relax by the midpoint rule, and add that time's open share to the step's."""
        start = self.values
        time = hold(DT * length)
        half = _changes(self.diagram, start, start, time / 2)
        middle = {name: hold(start[name] + half[name]) for name in start}
        changes = _changes(self.diagram, start, middle, time)
        self.values = {name: hold(start[name] + changes[name]) for name in start}
        self.changes = {name: self.changes[name] + changes[name] for name in start}
        charge = hold(length * hold(_at(self.terminal.open, middle)))
        self.mean += charge
        self.moment += charge * hold(self.elapsed + length / 2 - 0.5)
        self.elapsed = self.elapsed + length

    def advance(self, length: Expr) -> None:
        """Drift, and act on a timer that runs out on the way. One that is not running stays at 0."""
        if not self.terminal.on_timer:
            self.drift(length)
            return
        timer = self.terminal.timer
        left = self.values[timer]  # ms
        running = call("lt", 0, left)
        beyond = hold(left - hold(DT * length))  # what is left after this piece
        due = hold(running * call("le", beyond, 0))
        first = hold(call("where", due, left / DT, length))
        self.drift(first)
        stopped = self.values | {timer: ZERO}
        assigned = dict(self.values)
        for name, formula in self.terminal.on_timer:
            assigned[name] = call("where", due, _at(formula, stopped), self.values[name])
        self.jump(assigned)
        self.drift(hold(length - first))
        again = call("where", due, _at(dict(self.terminal.on_timer).get(timer, ZERO), stopped), 0)
        restarted = call("where", call("lt", 0, again), call("max", again + beyond, _SOONEST), 0)
        self.values[timer] = hold(call("where", running * call("lt", 0, beyond), beyond, restarted))


def _jumped(diagram: Diagram, values: _States, count: Expr) -> _States:
    """Return the states after `count` spikes at one moment. Constant gains add up; other jumps are repeated."""
    assert diagram.terminal
    on_spike = dict(diagram.terminal.on_spike)
    adding = {name: value - state(name) for name, value in on_spike.items() if is_constant(value - state(name))}
    simple = all(name in adding or is_constant(value) for name, value in on_spike.items())
    for repeat in range(1 if simple else _MOST_REPEATS):
        new = {name: _at(value, values) for name, value in on_spike.items()}
        if simple:
            new |= {name: values[name] + call("floor", count + 0.5) * gain for name, gain in adding.items()}
        happens = call("lt", repeat + 0.5, count)
        values = values | {name: call("where", happens, value, values[name]) for name, value in new.items()}
    return values


def step_terminal(diagram: Diagram, update: Update, stages: dict[str, float]) -> Update:
    """`stages` says where in the step each exchange wants the open share."""
    terminal = diagram.terminal
    assert terminal
    early, late = (symbol("arrival", terminal.receptor, side) for side in ("start", "end"))
    count = hold(early + late)
    to_go = call("where", call("lt", 0.5, count), early / call("max", count, 0.5), 0.5)
    passage = _Passage(diagram, terminal)
    passage.advance(hold(1 - to_go))
    passage.jump(_jumped(diagram, passage.values, count))
    passage.advance(to_go)
    for name, each in diagram.filters.items():
        if terminal.on_timer and name == terminal.timer:  # it has to be 0 exactly, so no remainder is carried
            update.stores[name] = passage.values[name]
        else:
            update.move(each, passage.changes[name], passage.values[name])
    mean = hold(passage.mean)
    rise = hold(12 * passage.moment)  # over the step, of the straight line with that mean and moment
    update.exchanges = [
        Exchange(stage, {terminal.synapse: mean + (time - 0.5) * rise}) for stage, time in stages.items()
    ]
    return update
