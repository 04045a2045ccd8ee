"""The formulas inside gates: rates, time courses and steady states, of a standard form or of the model's own type."""

import re
from collections.abc import Mapping

from hhstream.formats.neuroml import written
from hhstream.formats.neuroml.elements import Element, Model
from hhstream.formats.neuroml.lems import Definitions, OwnType, exposure
from hhstream.formats.neuroml.lems_formulas import translate
from hhstream.formats.neuroml.quantities import KELVIN, number_text

# The name under which each kind of formula exposes its value.
EXPOSURES = {"forwardRate": "r", "reverseRate": "r", "timeCourse": "t", "steadyState": "x", "rate": "r"}
_WITH_STATES = ("StateVariable", "TimeDerivative", "OnStart")
_STANDARD_TYPE = re.compile("HH(?P<form>Exp|Sigmoid|ExpLinear)(?P<quantity>Rate|Variable)")
_FORMS = {  # x is (v - midpoint) / scale
    "Exp": "{rate} * exp({x})",
    "Sigmoid": "{rate} / (1 + exp({minus_x}))",
    "ExpLinear": "{rate} / exprel({minus_x})",
}


def q10_factor(setting: Element, model: Model) -> float:
    """Return Q10 ** ((temperature - experimentalTemp) / 10), or a fixed factor."""
    if setting.kind == "q10Fixed":
        return setting.number("fixedQ10")
    if setting.tag == "q10Settings" and setting["type"] != "q10ExpTemp":
        raise setting.refuse(f"the type {setting['type']} is not supported")
    factor = setting.number("q10Factor")
    warmer = model.kelvin(setting) - setting.number("experimentalTemp", "degC")
    if not (0 < factor < 1e3 and abs(warmer) < KELVIN):
        raise setting.error("its factor or temperature is out of range")
    return factor ** (warmer / 10)


def _standard_formula(part: Element) -> str:
    if part["type"] == "fixedTimeCourse":
        return part.text("tau", "ms")
    standard = _STANDARD_TYPE.fullmatch(part["type"])
    if not standard:
        raise part.refuse(f"the type {part['type']} is neither standard nor defined in the model")
    midpoint = part.number("midpoint", "mV")
    scale = part.number("scale", "mV")
    rate = part.text("rate", "1/ms" if standard["quantity"] == "Rate" else "")
    shifted = f"(v {'+' if midpoint < 0 else '-'} {number_text(abs(midpoint))})/{number_text(abs(scale))}"
    if scale < 0:
        return _FORMS[standard["form"]].format(rate=rate, x=f"-{shifted}", minus_x=shifted)
    return _FORMS[standard["form"]].format(rate=rate, x=shifted, minus_x=f"-{shifted}")


class RateWriter:
    """Writes such formulas for one cell, and collects the definitions and states that they need.

    Each method takes a `prefix` for the names that it adds, and a `context` with our text for what a type may require.
    """

    def __init__(self, model: Model, definitions: Definitions) -> None:
        self.model = model
        self.definitions = definitions
        self.states: dict[str, written.State] = {}

    def formula(self, part: Element, prefix: str, context: Mapping[str, str]) -> str:
        """Return our text for a rate in 1/ms, a time course in ms, or a steady state."""
        part.only()
        if part["type"] not in self.model.types:
            return _standard_formula(part)
        exposed = self.exposed(part, prefix, context)
        if EXPOSURES[part.tag] not in exposed:
            raise self.model.types[part["type"]].error(f"a {part.tag} must expose '{EXPOSURES[part.tag]}'")
        return exposed[EXPOSURES[part.tag]]

    def tau_and_steady(self, holder: Element, prefix: str, context: Mapping[str, str]) -> tuple[str, str]:
        """Return our text for an element's <timeCourse> and <steadyState>."""
        holder.only("timeCourse", "steadyState")
        tau = self.formula(holder.one("timeCourse"), f"{prefix}_timeCourse", context)
        steady = self.formula(holder.one("steadyState"), f"{prefix}_steadyState", context)
        return tau, steady

    def exposed(self, use: Element, prefix: str, context: Mapping[str, str]) -> dict[str, str]:
        """Return our text for each variable that an element of the model's own type exposes."""
        own = OwnType(use.kind, self.model.types)
        if any(requirement["name"] == "temperature" for requirement in own.members("Requirement")):
            self.model.kelvin(use)
        variables = own.dynamics.all("StateVariable")
        state_names = {each["name"]: f"{prefix}_{each.identifier('name')}" for each in variables}
        define = self.definitions.under(prefix)
        names, exposed = own.define_variables(use, {**context, **state_names}, define, also=_WITH_STATES)
        self._add_states(own, state_names, names)
        return exposed | {exposure(each): state_names[each["name"]] for each in variables}

    def _add_states(self, own: OwnType, state_names: dict[str, str], names: Mapping[str, str]) -> None:
        """A state starts at 0, at a constant, or at rest if <OnStart> sets it to where its derivative is 0."""
        declared = dict.fromkeys(state_names, own.dynamics)
        for ours in state_names.values():
            self.states[ours] = written.State(derivative="0", initial="0")
        for change in own.dynamics.all("TimeDerivative"):
            change.target("variable", declared)
            self.states[state_names[change["variable"]]]["derivative"] = translate(change, "value", names)
        for assignment in own.assignments_at_start():
            assignment.target("variable", declared)
            ours = state_names[assignment["variable"]]
            state = self.states[ours]
            value = translate(assignment, "value", names)
            relaxes_to_value = rf"\({re.escape(value)} - {ours}\)( [*/] [\w.]+)+"
            if re.fullmatch(relaxes_to_value, state["derivative"]):
                state.pop("initial", None)
            else:
                state["initial"] = value
