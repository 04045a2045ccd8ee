"""An input whose ComponentType the model defines itself, as a current that is a formula in the time."""

import re
from graphlib import CycleError, TopologicalSorter

from hhstream.config.syntax import LONGEST
from hhstream.formats.neuroml import written
from hhstream.formats.neuroml.elements import Element, Model
from hhstream.formats.neuroml.lems import Definitions, OwnType, exposure
from hhstream.formats.neuroml.lems_formulas import translate
from hhstream.formats.neuroml.quantities import number_text

_DYNAMICS = ("StateVariable", "OnStart", "OnEvent", "OnCondition")
_DEFINED_NAME = re.compile(r"\bderived_\w+")
_OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<"}


def _switched_current(element: Element, dynamics: Element, names: dict[str, str]) -> str:
    """Read a state i that two opposite conditions set, so that it never keeps an earlier value."""
    states = dynamics.all("StateVariable")
    conditions = dynamics.all("OnCondition")
    if [exposure(state) for state in states] == ["i"] and len(conditions) == 2:
        test, other_test = (translate(condition, "test", names) for condition in conditions)
        sides = re.split(r" ([<>]=?) ", test)
        are_opposite = len(sides) == 3 and other_test == f"{sides[0]} {_OPPOSITES[sides[1]]} {sides[2]}"
        values = []
        for condition in conditions:
            condition.only("StateAssignment")
            assignment = condition.one("StateAssignment")
            assignment.target("variable", {states[0]["name"]: states[0]})
            values.append(translate(assignment, "value", names))
        if are_opposite:
            return f"where({test}, {values[0]}, {values[1]})"
    raise element.refuse("an input of the model's own type must derive i, or set it under two opposite conditions")


def _written_out(formula: str, definitions: Definitions, element: Element) -> str:
    """A signal has no definitions of its own, so each name is replaced by its formula."""
    full: dict[str, str] = {}

    def expanded(text: str) -> str:
        text = _DEFINED_NAME.sub(lambda name: f"({full[name[0]]})", text)
        if len(text) > LONGEST:
            raise element.refuse("the formula of its current is too long")
        return text

    uses = {name: _DEFINED_NAME.findall(text) for name, text in definitions.items()}
    try:
        for name in TopologicalSorter(uses).static_order():
            full[name] = expanded(definitions[name])
    except CycleError:
        raise element.error("its derived variables depend on one another in a loop") from None
    return expanded(formula)


def convert_own_input(element: Element, weight: float, model: Model) -> written.Input:
    """The weight acts only where the type's formulas use it. An input gets no events, so its <OnEvent> never runs."""
    element.only()
    own = OwnType(element.kind, model.types)
    definitions = Definitions()
    context = {"t": "t", "weight": number_text(weight)}
    names, exposed = own.define_variables(element, context, definitions.under("derived"), also=_DYNAMICS)
    current = exposed.get("i") or _switched_current(element, own.dynamics, names)
    return written.Input(current=written.Signal(expression=_written_out(current, definitions, element), unit="uA"))
