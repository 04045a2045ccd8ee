"""From a synapse's keys to its formulas.

A kinetic synapse whose equations are linear adds up over its connections, so the target holds one set of filters
for all of them. Any other needs states for each source and delay. Those live in terminals: see `terminals`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from hhstream.config import units
from hhstream.config.cell_schema import TIME_CONSTANTS, Synapse
from hhstream.config.places import Place
from hhstream.errors import suggest
from hhstream.model.cells.cell_types import state_filter
from hhstream.model.cells.gates import require_positive
from hhstream.model.diagram import (
    OWN,
    TIMER,
    VOLTAGE,
    Assignments,
    Filter,
    Jump,
    Parameter,
    as_rate,
    in_sequence,
    kinetics,
    parameter,
    relaxation,
    state,
)
from hhstream.model.odd_units import warn_of_odd_units
from hhstream.model.scope import Scope, Shared
from hhstream.model.stepping.schedule import break_loops
from hhstream.model.symbolic.expression import ONE, ZERO, Expr, call, factors_of, is_constant, names_in, substitute

WEIGHT = "weight"


@dataclass(frozen=True)
class LearningRule:
    """Its formulas are in the states WEIGHT and the traces."""

    traces: dict[str, float]  # their time constants, in ms
    on_pre: Assignments
    on_post: Assignments
    parameters: dict[str, Parameter]


@dataclass(frozen=True)
class SynapseType:
    """A synapse's settings, with its formulas parsed. Its states and parameters are named SYNAPSE.NAME."""

    name: str
    spec: Synapse
    place: Place
    formulas: dict[str, Expr] = field(default_factory=dict)  # block, opening, closing and open, where it has them
    parameters: dict[str, Parameter] = field(default_factory=dict)
    filters: tuple[Filter, ...] = ()  # if it is linear, each comes after those that feed it
    jumps: dict[str, Jump] = field(default_factory=dict)
    on_spike: Assignments = ()  # if it is not linear
    on_timer: Assignments = ()
    learning: LearningRule | None = None
    texts: list[str] = field(default_factory=list)  # its formulas, as the user wrote them

    @property
    def weight_unit(self) -> units.Unit:
        return units.CURRENT if self.spec.current_based else units.CONDUCTANCE

    @property
    def adds_up(self) -> bool:
        """Whether spikes go straight to filters in the target."""
        return self.spec.spiking and not self.on_spike

    @property
    def output(self) -> str:
        """The name of its conductance or current."""
        return f"{self.name}.{'i' if self.spec.current_based else 'g'}"


def _is_linear(expr: Expr) -> bool:
    """Whether `expr` is a sum of states with constant coefficients."""
    if expr.op in ("sum", "hold"):
        return not (expr.op == "sum" and expr.value[0]) and all(map(_is_linear, expr.args))
    if expr.op == "product":
        varying = [(factor, power) for factor, power in factors_of(expr)[1].items() if not is_constant(factor)]
        return len(varying) == 1 and varying[0][1] == 1 and _is_linear(varying[0][0])
    return expr is ZERO or (expr.op == "symbol" and expr.value.role == "state")


def _assignments(written: Mapping[str, str], states: Mapping[str, str], scope: Scope, place: Place) -> Assignments:
    for name in written:
        if name not in states:
            raise (place / name).error(f"unknown state '{name}'. {suggest(name, states)}")
    return in_sequence([(states[name], scope.parse(text, place / name)) for name, text in written.items()])


def _with_standard_filters(synapse: SynapseType) -> SynapseType:
    name, spec, place, parameters = synapse.name, synapse.spec, synapse.place, {}
    for key in TIME_CONSTANTS[spec.kind]:
        parameters[f"{name}.{key}"] = Parameter(units.Quantity(getattr(spec, key)), units.MS, place / key, "positive")
    rise, decay = (parameter(list(parameters)[end]) for end in (0, -1))
    filters, feed = [], ZERO
    if spec.kind != "exponential":
        # Two filters in series. The gain exp(peak time / rise) makes the weight the peak, and this
        # form of it holds when the two time constants are equal too.
        filters.append(Filter(f"{name}.x", "synapse", *relaxation(ZERO, rise), place))
        feed = call("exp", 1 / call("exprel", call("log", rise / decay))) * state(f"{name}.x")
    filters.append(Filter(synapse.output, "synapse", *relaxation(feed, decay), place))
    synapse.parameters.update(parameters)
    synapse.formulas["open"] = state(synapse.output)
    return replace(synapse, filters=tuple(filters), jumps={filters[0].name: Jump(name, ONE)})


def _with_own_filters(synapse: SynapseType, scope: Scope) -> SynapseType:
    spec, place = synapse.spec, synapse.place
    names = {key: f"{synapse.name}.{key}" for key in spec.states}
    filters = {names[key]: state_filter(names[key], x, scope, place / "states" / key) for key, x in spec.states.items()}
    if spec.on_timer:
        timer = names[TIMER] = f"{synapse.name}.{TIMER}"
        filters[timer] = Filter(timer, "state", -ONE, ZERO, place / "on_timer")
    on_spike, on_timer = (
        _assignments(getattr(spec, key), names, scope, place / key) for key in ("on_spike", "on_timer")
    )
    if on_timer and TIMER not in spec.on_spike:
        raise (place / "on_timer").error(
            f"nothing starts the timer. Give on_spike a time in ms, such as {{{TIMER}: 1}}"
        )
    opened = synapse.formulas["open"] = scope.parse(spec.open or "", place / "open")
    if not on_spike:
        raise (place / "on_spike").error('say what a spike does to a state, such as {x: "x + 1"}')
    for expr in [opened, *(each.derivative for each in filters.values()), *(x for _, x in on_spike + on_timer)]:
        if VOLTAGE in names_in(expr, "state"):
            raise place.error("only 'block' can depend on the voltage: the states of a kinetic synapse follow spikes")
    gains = {name: value - state(name) for name, value in on_spike}
    order, loops = break_loops(list(filters), {name: each.reads for name, each in filters.items()})
    decays = all(is_constant(x.rate) and x.rate is not ZERO and x.initial in (None, ZERO) for x in filters.values())
    feeds = [substitute(each.change, {OWN.value: ZERO}) for each in filters.values()]
    if decays and not loops and all(map(_is_linear, [opened, *feeds])) and all(map(is_constant, gains.values())):
        linear = tuple(
            replace(filters[name], kind="synapse", initial=None, tau=1 / filters[name].rate) for name in order
        )
        return replace(synapse, filters=linear, jumps={name: Jump(synapse.name, gain) for name, gain in gains.items()})
    if plasticity := spec.given("short_term", "learning"):
        raise (place / plasticity[0]).error(
            f"{plasticity[0]} needs a linear synapse: states that decay to 0, to which a spike adds. "
            "Short-term changes can be further states of this one"
        )
    starting_at_zero = (replace(each, initial=each.initial or ZERO) for each in filters.values())
    return replace(synapse, filters=tuple(starting_at_zero), on_spike=on_spike, on_timer=on_timer)


def _learning_rule(spec: Synapse, place: Place, shared: Shared | None) -> LearningRule:
    assert spec.learning
    scope, rule, at = Scope(shared), spec.learning, place / "learning"
    scope.declare_own(spec.parameters, spec.define, place)
    states = {name: name for name in [WEIGHT, *rule.traces]}
    scope.declare(WEIGHT, at, state(WEIGHT))
    for name in rule.traces:
        scope.declare(name, at / "traces" / name, state(name))
    on_pre, on_post = (_assignments(getattr(rule, key), states, scope, at / key) for key in ("on_pre", "on_post"))
    warn_of_odd_units(
        known_units={name: known.unit for name, known in scope.parameters.items()},
        parameters=scope.parameters,
        filters=[],
        formulas=[(value, at) for _, value in on_pre + on_post],
        texts=scope.parsed,
    )
    return LearningRule(dict(rule.traces), on_pre, on_post, scope.parameters)


def _warn_of_odd_units(synapse: SynapseType) -> None:
    filters = list(synapse.filters)
    if "opening" in synapse.formulas:
        change, rate = kinetics(synapse.formulas["opening"], synapse.formulas["closing"])
        filters.append(Filter(f"{synapse.name}.s", "release", change, rate, synapse.place))
    formulas = [*synapse.formulas.values(), *(jump.gain for jump in synapse.jumps.values())]
    formulas += [value for _, value in synapse.on_spike + synapse.on_timer]
    warn_of_odd_units(
        known_units={name: known.unit for name, known in synapse.parameters.items()},
        parameters=synapse.parameters,
        filters=filters,
        formulas=[(formula, synapse.place) for formula in formulas],
        texts=synapse.texts,
    )


def compile_synapse(name: str, spec: Synapse, place: Place, shared: Shared | None = None) -> SynapseType:
    scope = Scope(shared, f"{name}.")
    scope.declare(VOLTAGE, place, state(VOLTAGE))
    scope.declare_own(spec.parameters, spec.define, place)
    if spec.on_timer and TIMER in spec.states:
        raise (place / "states" / TIMER).error("with on_timer, the synapse has this state already. Rename yours")
    for key in [*spec.states, TIMER] if spec.on_timer else spec.states:
        scope.declare(key, place / "states" / key, state(f"{name}.{key}"))
    formulas = {
        key: as_rate(scope.parse(getattr(spec, key), place / key, None if key == "block" else units.PER_MS))
        for key in spec.given("block", "opening", "closing")
    }
    if names_in(formulas.get("block", ZERO), "state") - {VOLTAGE}:
        raise (place / "block").error("can depend on v and on parameters. Put the synapse's own states under 'open'")
    if taken := sorted(spec.parameters.keys() & spec.given("tau", "rise", "decay", "reversal")):
        raise (place / "parameters" / taken[0]).error(
            f"the synapse has the key '{taken[0]}' too. Rename this parameter"
        )
    learning = _learning_rule(spec, place, shared) if spec.learning else None
    synapse = SynapseType(name, spec, place, formulas, scope.parameters, learning=learning, texts=scope.parsed)
    if spec.kind == "graded":
        require_positive(formulas["opening"] + formulas["closing"], place, "opening + closing")
    if spec.kind == "kinetic":
        synapse = _with_own_filters(synapse, scope)
    elif spec.spiking:
        synapse = _with_standard_filters(synapse)
    _warn_of_odd_units(synapse)
    return synapse
