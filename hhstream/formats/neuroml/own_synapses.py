"""A synapse whose ComponentType the model defines itself, with states, an <OnEvent> and conditions."""

from functools import partial

from hhstream.config.places import Place
from hhstream.formats.neuroml.elements import Element, Model
from hhstream.formats.neuroml.lems import Definitions, OwnType
from hhstream.formats.neuroml.lems_formulas import translate
from hhstream.formats.synapses.equations import (
    CLOCK,
    WEIGHT,
    Formulas,
    SynapseEquations,
    UnsupportedSynapseError,
    after,
    evaluated,
)
from hhstream.formats.synapses.timers import with_timer
from hhstream.formats.synapses.writing import SynapsePart, SynapseWriter
from hhstream.model.diagram import VOLTAGE, state
from hhstream.model.scope import Scope
from hhstream.model.symbolic.expression import ONE, ZERO, Expr, call, rewrite

_PARTS = ("StateVariable", "TimeDerivative", "OnStart", "OnEvent", "OnCondition")
_INHERITED = ("gbase", "erev", "tau", "tauRise", "tauDecay")  # the parameters of the standard synapses
_NA_PER_UA = 1000


def _inherited(synapse: Element) -> dict[str, str]:
    """Return our text for what a type may inherit from a standard synapse. The waveformFactor makes its peak 1."""
    names = {key: synapse.text(key, None) for key in _INHERITED if key in synapse.attributes}
    if {"tauRise", "tauDecay"} <= names.keys():
        rise = names["tauRise"]
        decay = names["tauDecay"]
        peak = f"log({decay} / {rise}) * {rise} * {decay} / ({decay} - {rise})"
        names["peakTime"] = peak
        names["waveformFactor"] = f"1 / (exp(-({peak}) / {decay}) - exp(-({peak}) / {rise}))"
    return names


class _Reader:
    """Reads the type's formulas as expressions."""

    def __init__(self, synapse: Element, model: Model) -> None:
        own = OwnType(synapse.kind, model.types)
        definitions = Definitions()
        self.dynamics = own.dynamics
        self.scope = Scope()
        self.place = Place.of_argument(synapse.where)
        self.states = {each["name"]: f"{each['name']}_state" for each in self.dynamics.all("StateVariable")}
        given = {VOLTAGE: state(VOLTAGE), CLOCK: state(CLOCK), "weight": WEIGHT}
        context = _inherited(synapse) | {name: name for name in given} | self.states
        self.names, self.exposed = own.define_variables(synapse, context, definitions.under("derived"), also=_PARTS)
        for name, value in (given | {ours: state(name) for name, ours in self.states.items()}).items():
            self.scope.declare(name, self.place, value)
        for name, text in definitions.items():
            self.scope.declare(name, self.place, partial(self.parse, text))

    def parse(self, text: str) -> Expr:
        """Read our text with its definitions written out, so that its terms can be taken apart."""
        parsed = self.scope.parse(text, self.place)
        (plain,) = rewrite([parsed], lambda part: part.args[0] if part.op == "hold" else part)
        return plain

    def formula(self, element: Element, attribute: str = "value") -> Expr:
        return self.parse(translate(element, attribute, self.names))

    def state_of(self, element: Element) -> str:
        """Return the state that an assignment or a derivative is for."""
        element.target("variable", dict.fromkeys(self.states, element))
        return element["variable"]

    def assignments(self, tag: str) -> Formulas:
        """Return what all handlers of one kind come to, one after another."""
        formulas: Formulas = {}
        for handler in self.dynamics.all(tag):
            own: Formulas = {}
            for each in handler.only("StateAssignment"):
                own = after(own, {self.state_of(each): self.formula(each)})
            test = self.formula(handler, "test") if tag == "OnCondition" else ONE
            formulas = after(formulas, {name: call("where", test, value, state(name)) for name, value in own.items()})
        return formulas

    def equations(self) -> SynapseEquations:
        if "i" not in self.exposed:
            raise UnsupportedSynapseError("it does not derive a current i")
        rates = dict.fromkeys(self.states, ZERO) | {CLOCK: ONE}
        rates |= {self.state_of(each): self.formula(each) for each in self.dynamics.all("TimeDerivative")}
        conditions = self.assignments("OnCondition")
        on_start = self.assignments("OnStart")
        at_start = {symbol.name for formula in on_start.values() for symbol in formula.symbols}
        conditions_use_voltage = any(state(VOLTAGE).value in formula.symbols for formula in conditions.values())
        if at_start & {VOLTAGE, "weight"} or conditions_use_voltage:
            raise UnsupportedSynapseError("its start or its conditions depend on the voltage or the weight")
        current = -_NA_PER_UA * self.parse(self.exposed["i"])  # LEMS's is inward
        on_spike = after(self.assignments("OnEvent"), conditions)
        zeros = dict.fromkeys(rates, 0.0)
        equations = SynapseEquations(rates, zeros | evaluated(on_start, zeros), current, on_spike)
        return with_timer(equations, conditions) if conditions else equations


class OwnSynapse:
    def __init__(self, synapse: Element, model: Model) -> None:
        self.synapse = synapse
        self.model = model
        self._writer: SynapseWriter | None = None

    def parts(self, weight: float) -> list[SynapsePart]:
        """Return the synapse types of ours that add up to a connection of this weight."""
        try:
            self._writer = self._writer or SynapseWriter(_Reader(self.synapse, self.model).equations())
            return self._writer.parts(weight)
        except UnsupportedSynapseError as error:
            raise self.synapse.refuse(f"this synapse is not supported: {error}") from None
        except ArithmeticError:
            raise self.synapse.error("one of its formulas divides by 0 or overflows") from None
