"""The integration methods. Each turns a diagram into the expressions of one step."""

from collections.abc import Callable, Mapping

from hhstream.filters import _SCHEMES
from hhstream.model.diagram import GAP, VOLTAGE, Diagram, Filter, state
from hhstream.model.expression import ONE, ZERO, Expr, Symbol, distribute, hold, names_in, node, substitute, symbol
from hhstream.model.schedule import Schedule, signal_order
from hhstream.model.update import DT, HALF_GRID_DT, Exchange, Update, arrivals, scheme_weights, step_synapses

RK4_STAGES = ("stage 1", "stage 2", "stage 3", "stage 4")
STAGES = ("graded", "gap", *RK4_STAGES)  # every Exchange.stage, in the order in which they happen
_LAST_GAP_CURRENT = "last gap current"

_OPAQUE_ONE = node("hold", (ONE,))  # unlike a plain 1, it keeps half of a sum from being multiplied out

_Reader = Callable[[Symbol], Expr | None]


def is_staggered(method: str) -> bool:
    """Whether the method has the phase advance that the two-grid schedule needs."""
    return method in _SCHEMES and _SCHEMES[method].delay < 0


def _bind(expr: Expr, read: _Reader) -> Expr:
    """Replace each symbol by what `read` gives for it."""
    return substitute(expr, {each: value for each in sorted(expr.symbols) if (value := read(each))})


def _releases(diagram: Diagram, values: Mapping[str, Expr]) -> dict[str, Expr]:
    """Return what the graded synapses that this cell drives send to their targets."""
    names = [name for name, each in diagram.filters.items() if each.kind == "release"]
    return {name.removesuffix(".s"): values[name] for name in names}


def _receives(diagram: Diagram) -> set[str]:
    return names_in(diagram.filters[VOLTAGE].change, "received") if diagram.has_voltage else set()


class _FilterStep:
    """What the recursive-filter methods share: exact synapses, and the coupling between cells."""

    def __init__(self, diagram: Diagram, scheme: str, update: Update) -> None:
        self.diagram, self.scheme, self.update = diagram, scheme, update
        self.synapse_means = step_synapses(diagram, self.update)
        self.gap_exchange: list[Exchange] = []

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

    def store(self, moving: Filter, change: Expr, weight: Expr, read: _Reader, implicit_share: float) -> None:
        """Add `change` to the filter's state. `weight` is the change that a unit dy/dt would make."""
        if moving.tau:
            self.update.taus[moving.name] = _bind(moving.tau, read)
        if moving.kind == "voltage" and GAP in _receives(self.diagram):
            capacitance = next(part for part in moving.rate.symbols if part.name == "capacitance")
            change, gain = hold(change), hold(weight / _bind(node("symbol", value=capacitance), read))
            implicit = (implicit_share * change, implicit_share * gain)
            self.gap_exchange = [Exchange("gap", {GAP: state(VOLTAGE)}, implicit)]
            change += gain * symbol("received", GAP, "gap")
        self.update.move(moving, change, hold(state(moving.name) + hold(change)))

    def finish(self, released: Mapping[str, Expr]) -> Update:
        sends = _releases(self.diagram, released)
        if sends or _receives(self.diagram) - {GAP}:
            self.update.exchanges.append(Exchange("graded", sends))
        self.update.exchanges += self.gap_exchange
        return self.update


class _StaggeredStep(_FilterStep):
    """The paper's Fig. 4B, for any diagram: two grids, and every read at the middle of a step."""

    def __init__(self, diagram: Diagram, scheme: str, update: Update, schedule: Schedule) -> None:
        super().__init__(diagram, scheme, update)
        self.schedule = schedule
        self.update.half_grid = schedule.half_grid
        self.predictions: dict[str, Expr] = {}

    def grid(self, name: str) -> tuple[str, Expr]:
        return ("half", HALF_GRID_DT) if name in self.schedule.half_grid else ("whole", DT)

    def midpoint(self, reader: str, source: str, *, predict: bool = True) -> Expr:
        """Return the state `source` at the middle of the step of the filter `reader`."""
        old, new = state(source), self.update.stores.get(source)
        if self.schedule.read(reader, source) == "staggered":
            return new if new and source in self.schedule.half_grid else old
        if new:
            return hold((old + new) / 2)
        return self.predicted(source) if predict else old

    def predicted(self, name: str) -> Expr:
        """Take half a backward Euler step, which is stable at any tau and accurate enough here."""
        if name not in self.predictions:
            moving, (grid, step) = self.diagram.filters[name], self.grid(name)
            read = self.reader(state(name), lambda source: self.midpoint(name, source, predict=False), grid)
            change = moving.change
            if moving.kind == "voltage" and GAP in _receives(self.diagram):
                change = substitute(change, {Symbol("received", GAP): symbol("last", GAP)})
                self.update.stores[_LAST_GAP_CURRENT] = symbol("received", GAP, "gap")
            change = substitute(_bind(change, read), {Symbol("last", GAP): state(_LAST_GAP_CURRENT)})
            weight, _ = scheme_weights("backward_euler", _bind(moving.rate, read), step / 2)
            self.predictions[name] = hold(state(name) + hold(weight * change))
        return self.predictions[name]

    def advance(self, name: str) -> None:
        moving, (grid, step) = self.diagram.filters[name], self.grid(name)
        read = self.reader(state(name), lambda source: self.midpoint(name, source), grid)
        rate, change = _bind(moving.rate, read), _bind(moving.change, read)
        share = 1.0 if self.scheme == "backward_euler" else 0.5
        if moving.rate.op == "sum":  # the step joins the constants of its terms, which saves multiplications
            weight = scheme_weights(self.scheme, distribute(step, rate), _OPAQUE_ONE)[0] / _OPAQUE_ONE
            self.store(moving, weight * distribute(step, change), weight * step, read, share)
        else:
            weight = scheme_weights(self.scheme, rate, step)[0]
            self.store(moving, weight * change, weight, read, share)

    def build(self) -> Update:
        for name in self.schedule.order:
            if name not in self.synapse_means:
                self.advance(name)
        return self.finish(self.update.stores)


class _SequentialStep(_FilterStep):
    """The paper's Fig. 4A: one grid, filters in signal order, and feedback one step late.

    x[n-1] is the input from the states that the filter read a step ago. External inputs enter both
    x[n] and x[n-1] as their mean over the step, which stands in for the paper's delay correction.
    """

    def previous(self, name: str) -> Expr:
        if name in self.update.stores:
            return state(name)
        self.update.copies[f"{name} a step ago"] = name
        return state(f"{name} a step ago")

    def build(self) -> Update:
        stores = self.update.stores
        for name in signal_order(self.diagram):
            if name in self.synapse_means:
                continue
            moving = self.diagram.filters[name]
            read = self.reader(state(name), lambda source: stores.get(source, state(source)))
            rate = _bind(moving.rate, read)
            present, previous = scheme_weights(self.scheme, rate, DT)
            last_input = _bind(moving.input, self.reader(state(name), self.previous))
            change = present * _bind(moving.change, read) + previous * rate * (last_input - state(name))
            self.store(moving, change, present + previous, read, 0.5)
        stores.update({copy: state(name) for copy, name in self.update.copies.items()})
        return self.finish({name: state(name) for name in self.diagram.filters})


class _SimultaneousStep(_FilterStep):
    """Every filter reads the previous step, as exponential Euler does in other simulators."""

    def build(self) -> Update:
        for name, moving in self.diagram.filters.items():
            if name not in self.synapse_means:
                read = self.reader(state(name), state)
                _, weight = scheme_weights(self.scheme, _bind(moving.rate, read), DT)
                self.store(moving, weight * _bind(moving.change, read), weight, read, 1.0)
        return self.finish({name: state(name) for name in self.diagram.filters})


def _runge_kutta(diagram: Diagram, update: Update) -> Update:
    """Classical RK4 on the whole system.

    An input enters as the straight line that has its mean and first moment over the step. That keeps
    fourth order on smooth inputs, and the charge and timing of an edge between grid points.
    """
    filters, receives = diagram.filters, _receives(diagram)
    start = {name: hold(state(name) + arrivals(diagram, name)[0]) for name in filters}
    slopes: list[dict[str, Expr]] = []
    for stage, time in zip(RK4_STAGES, (0.0, 0.5, 0.5, 1.0), strict=True):
        values = {name: hold(start[name] + time * DT * slopes[-1][name]) for name in filters} if slopes else start

        def read(
            wanted: Symbol, stage: str = stage, time: float = time, values: dict[str, Expr] = values
        ) -> Expr | None:
            if wanted.role == "input":
                return hold(
                    symbol("input", wanted.name, "whole") + (2 * time - 1) * symbol("input", wanted.name, "slope")
                )
            if wanted.role == "received":
                return symbol("received", wanted.name, stage)
            return values[wanted.name] if wanted.role == "state" else None

        slopes.append({name: hold(_bind(each.derivative, read)) for name, each in filters.items()})
        if stage == RK4_STAGES[0]:
            update.taus = {name: _bind(each.tau, read) for name, each in filters.items() if each.tau}
        sends = _releases(diagram, values) | ({GAP: values[VOLTAGE]} if GAP in receives else {})
        if sends or receives:
            update.exchanges.append(Exchange(stage, sends))
    for name in filters:
        k1, k2, k3, k4 = (slope[name] for slope in slopes)
        change, (early, late) = DT / 6 * hold(k1 + 2 * k2 + 2 * k3 + k4), arrivals(diagram, name)
        update.move(filters[name], early + change + late, hold(start[name] + change + late))
    if diagram.has_voltage:
        update.slopes = (DT * slopes[0][VOLTAGE], DT * slopes[3][VOLTAGE])
    return update


def make_update(diagram: Diagram, method: str, schedule: Schedule, compensated: frozenset[str] = frozenset()) -> Update:
    """Return one step of `method`. Only the staggered methods use the schedule."""
    update = Update(compensated=compensated)
    if method == "rk4":
        return _runge_kutta(diagram, update)
    if is_staggered(method):
        return _StaggeredStep(diagram, method, update, schedule).build()
    return (_SimultaneousStep if method == "exponential_euler" else _SequentialStep)(diagram, method, update).build()
