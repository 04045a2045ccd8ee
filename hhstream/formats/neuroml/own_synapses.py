"""A synapse whose ComponentType the model defines itself, with states, an <OnEvent> and conditions."""

from functools import partial

from hhstream.config.places import Place
from hhstream.formats.neuroml import lems
from hhstream.formats.neuroml.elements import Element, Model, number_text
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
    names = {key: number_text(synapse.number(key, None)) for key in _INHERITED if key in synapse.attributes}
    if {"tauRise", "tauDecay"} <= names.keys():
        rise, decay = names["tauRise"], names["tauDecay"]
        peak = names["peakTime"] = f"log({decay} / {rise}) * {rise} * {decay} / ({decay} - {rise})"
        names["waveformFactor"] = f"1 / (exp(-({peak}) / {decay}) - exp(-({peak}) / {rise}))"
    return names


class _Reader:
    def __init__(self, synapse: Element, model: Model) -> None:
        chain, definitions = lems.lineage(model.kind(synapse), model.types), lems.Definitions()
        self.dynamics, self.scope, self.place = lems.dynamics(chain), Scope(), Place.of_argument(synapse.where)
        self.states = {each["name"]: f"{each['name']}_state" for each in self.dynamics.all("StateVariable")}
        given = {VOLTAGE: state(VOLTAGE), CLOCK: state(CLOCK), "weight": WEIGHT}
        context = _inherited(synapse) | {name: name for name in given} | self.states
        self.names, self.exposed = lems.define_variables(chain, synapse, context, definitions.under("derived"), _PARTS)
        for name, value in (given | {ours: state(name) for name, ours in self.states.items()}).items():
            self.scope.declare(name, self.place, value)
        for name, text in definitions.items():
            self.scope.declare(name, self.place, partial(self.parse, text))

    def parse(self, text: str) -> Expr:
        return rewrite([self.scope.parse(text, self.place)], lambda x: x.args[0] if x.op == "hold" else x)[0]

    def formula(self, element: Element, attribute: str = "value") -> Expr:
        return self.parse(lems.translate(element, attribute, self.names))

    def state_of(self, element: Element) -> str:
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
        starts, quiet = dict.fromkeys(rates, 0.0), self.assignments("OnCondition")
        on_start = self.assignments("OnStart")
        if any(x.name in (VOLTAGE, "weight") for each in on_start.values() for x in each.symbols) or any(
            state(VOLTAGE).value in each.symbols for each in quiet.values()
        ):
            raise UnsupportedSynapseError("its start or its conditions depend on the voltage or the weight")
        current, on_spike = -_NA_PER_UA * self.parse(self.exposed["i"]), after(self.assignments("OnEvent"), quiet)
        equations = SynapseEquations(rates, starts | evaluated(on_start, starts), current, on_spike)
        return with_timer(equations, quiet) if quiet else equations


class OwnSynapse:
    def __init__(self, synapse: Element, model: Model) -> None:
        self.synapse, self.model = synapse, model
        self._writer: SynapseWriter | None = None

    def parts(self, weight: float) -> list[SynapsePart]:
        try:
            self._writer = self._writer or SynapseWriter(_Reader(self.synapse, self.model).equations())
            return self._writer.parts(weight)
        except UnsupportedSynapseError as error:
            raise self.synapse.refuse(f"this synapse is not supported: {error}") from None
        except ArithmeticError:
            raise self.synapse.error("one of its formulas divides by 0 or overflows") from None
