"""Classical RK4 on a cell's whole system.

An input enters as the straight line that has its mean and first moment over the step. That keeps fourth order on
smooth inputs, and the charge and timing of an edge between grid points.
"""

from functools import partial

from hhstream.model.diagram import GAP, VOLTAGE, Diagram, state
from hhstream.model.stepping.clamp import clamped_slope, clamped_voltage
from hhstream.model.stepping.resets import capped, free_share, gap_voltage
from hhstream.model.stepping.update import DT, Exchange, Update, arrivals, releases
from hhstream.model.symbolic.expression import ONE, Expr, Symbol, bind, hold, symbol

STAGE_TIMES = {"stage 1": 0.0, "stage 2": 0.5, "stage 3": 0.5, "stage 4": 1.0}
_CLAMP_TAPS = {0.0: "start", 0.5: "whole", 1.0: "end"}


def _read(stage: str, values: dict[str, Expr], wanted: Symbol) -> Expr | None:
    """Return what a symbol is at one stage, where the states have these values."""
    if wanted.role == "input":
        lean = 2 * STAGE_TIMES[stage] - 1
        return hold(symbol("input", wanted.name, "whole") + lean * symbol("input", wanted.name, "slope"))
    if wanted.role == "received":
        return symbol("received", wanted.name, stage)
    return values[wanted.name] if wanted.role == "state" else None


def runge_kutta(diagram: Diagram, update: Update) -> Update:
    """Fill in one step:  y + dt (k1 + 2 k2 + 2 k3 + k4) / 6.  Coupled cells exchange values at every stage."""
    filters = diagram.filters
    receives = diagram.receives
    start = {name: hold(state(name) + arrivals(diagram, name)[0]) for name in filters}
    if diagram.clamped:
        start[VOLTAGE] = clamped_voltage(state(VOLTAGE), "start")
    free = free_share(diagram, update) if diagram.resets_voltage else ONE
    slopes: list[dict[str, Expr]] = []
    for stage, time in STAGE_TIMES.items():
        values = dict(start)
        if slopes:
            values = {name: hold(start[name] + time * DT * slopes[-1][name]) for name in filters}
        if diagram.has_voltage:
            values[VOLTAGE] = capped(diagram, values[VOLTAGE])
        if diagram.clamped:
            values[VOLTAGE] = clamped_voltage(values[VOLTAGE], _CLAMP_TAPS[time])
        read = partial(_read, stage, values)
        slope = {name: hold(bind(each.derivative, read)) for name, each in filters.items()}
        if diagram.clamped:
            capacitance = bind(diagram.variables["capacitance"], read)
            slope[VOLTAGE] = clamped_slope(slope[VOLTAGE], values[VOLTAGE], capacitance, _CLAMP_TAPS[time])
        if diagram.has_voltage:
            slope[VOLTAGE] = hold(free * slope[VOLTAGE])
        if not slopes:
            update.taus = {name: bind(each.tau, read) for name, each in filters.items() if each.tau}
        slopes.append(slope)
        sends = releases(diagram, values)
        if GAP in receives:
            sends[GAP] = gap_voltage(diagram, update, values[VOLTAGE])
        if sends or receives:
            update.exchanges.append(Exchange(stage, sends, receives))
    for name in filters:
        k1, k2, k3, k4 = (slope[name] for slope in slopes)
        change = DT / 6 * hold(k1 + 2 * k2 + 2 * k3 + k4)
        early, late = arrivals(diagram, name)
        if name == VOLTAGE and diagram.clamped:
            change = clamped_voltage(start[name] + change, "end") - state(name)
            start[name] = state(name)
        update.move(filters[name], early + change + late, hold(start[name] + change + late))
    if diagram.has_voltage:
        update.slopes = (DT * slopes[0][VOLTAGE], DT * slopes[3][VOLTAGE])
    return update
