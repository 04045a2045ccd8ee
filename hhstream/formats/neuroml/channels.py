"""NeuroML's ion channels and gates, as the gates of one of our cells."""

import math
import re
from collections.abc import Mapping
from typing import Any

from hhstream.formats.neuroml import lems
from hhstream.formats.neuroml.elements import KELVIN, Element, Model, number_text

CHANNELS = ("ionChannel", "ionChannelHH", "ionChannelPassive", "ionChannelVShift", "ionChannelKS")
_TRANSITIONS = ("forwardTransition", "reverseTransition", "tauInfTransition", "vHalfTransition")
_THERMAL_VOLTAGE = 25.3  # mV, as NeuroML's vHalfTransition defines it
_WITH_STATES = ("StateVariable", "TimeDerivative", "OnStart")
_RATES = ("forwardRate", "reverseRate")
_GATES = {  # the children of each
    "gateHHrates": _RATES,
    "gateHHratesTau": (*_RATES, "timeCourse"),
    "gateHHratesInf": (*_RATES, "steadyState"),
    "gateHHratesTauInf": (*_RATES, "timeCourse", "steadyState"),
    "gateHHtauInf": ("timeCourse", "steadyState"),
    "gateHHInstantaneous": ("steadyState",),
}
_EXPOSURES = {"forwardRate": "r", "reverseRate": "r", "timeCourse": "t", "steadyState": "x", "rate": "r"}
_KEYS = {"forwardRate": "alpha", "reverseRate": "beta", "timeCourse": "tau", "steadyState": "inf"}
_FORMS = {
    "Exp": "{rate} * exp({x})",
    "Sigmoid": "{rate} / (1 + exp({minus_x}))",
    "ExpLinear": "{rate} / exprel({minus_x})",
}


def identifier(element: Element, attribute: str = "id") -> str:
    if not (element[attribute].isascii() and element[attribute].isidentifier()):
        raise element.error(f"its {attribute} must be made of letters, digits and _")
    return element[attribute]


def q10_factor(setting: Element, model: Model) -> float:
    if setting.attributes.get("type") == "q10Fixed":
        return setting.number("fixedQ10")
    if setting.tag == "q10Settings" and setting["type"] != "q10ExpTemp":
        raise setting.refuse(f"the type {setting['type']} is not supported")
    factor, warmer = setting.number("q10Factor"), model.kelvin(setting) - setting.number("experimentalTemp", "degC")
    if not (0 < factor < 1e3 and abs(warmer) < KELVIN):
        raise setting.error("its factor or temperature is out of range")
    return factor ** (warmer / 10)


class GateWriter:
    """Writes the gates of one cell, and collects the definitions and filters that they need."""

    def __init__(self, model: Model, definitions: lems.Definitions) -> None:
        self.model, self.types, self.definer = model, model.types, definitions.under
        self.filters: dict[str, dict[str, str]] = {}
        self.states: dict[str, dict[str, Any]] = {}

    def exposed(self, kind: str, use: Element, prefix: str, context: Mapping[str, str]) -> dict[str, str]:
        chain = lems.lineage(kind, self.types)
        if any(part["name"] == "temperature" for component in chain for part in component.all("Requirement")):
            self.model.kelvin(use)
        dynamics = lems.dynamics(chain)
        own = {each["name"]: f"{prefix}_{identifier(each, 'name')}" for each in dynamics.all("StateVariable")}
        names, exposed = lems.define_variables(chain, use, {**context, **own}, self.definer(prefix), _WITH_STATES)
        self._add_states(dynamics, own, names)
        return exposed | {
            x.attributes.get("exposure", x["name"]): own[x["name"]] for x in dynamics.all("StateVariable")
        }

    def _add_states(self, dynamics: Element, own: dict[str, str], names: Mapping[str, str]) -> None:
        """A state starts at 0, at a constant, or at rest if <OnStart> sets it to where its derivative is 0."""
        states: dict[str, dict[str, Any]] = {name: {"derivative": "0", "initial": "0"} for name in own}
        for change in dynamics.all("TimeDerivative"):
            change.target("variable", dict.fromkeys(own, change))
            states[change["variable"]]["derivative"] = lems.translate(change, "value", names)
        for start in (each for handler in dynamics.all("OnStart") for each in handler.only("StateAssignment")):
            start.target("variable", dict.fromkeys(own, start))
            written, value = states[start["variable"]], lems.translate(start, "value", names)
            relaxing = rf"\({re.escape(value)} - {own[start['variable']]}\)( [*/] [\w.]+)+"
            if re.fullmatch(relaxing, written["derivative"]):
                del written["initial"]
            else:
                written["initial"] = value
        self.states |= {own[name]: written for name, written in states.items()}

    def formula(self, part: Element, prefix: str, context: Mapping[str, str]) -> str:
        part.only()
        standard = re.fullmatch("HH(Exp|Sigmoid|ExpLinear)(Rate|Variable)", part["type"])
        if part["type"] in self.types:
            exposed = self.exposed(part["type"], part, prefix, context)
            if _EXPOSURES[part.tag] not in exposed:
                raise self.types[part["type"]].error(f"a {part.tag} must expose '{_EXPOSURES[part.tag]}'")
            return exposed[_EXPOSURES[part.tag]]
        if part["type"] == "fixedTimeCourse":
            return number_text(part.number("tau", "ms"))
        if not standard:
            raise part.refuse(f"the type {part['type']} is neither standard nor defined in the model")
        midpoint, scale = part.number("midpoint", "mV"), part.number("scale", "mV")
        shifted = f"(v {'-+'[midpoint < 0]} {number_text(abs(midpoint))})/{number_text(abs(scale))}"
        rate = number_text(part.number("rate", "1/ms" if standard[2] == "Rate" else ""))
        x, minus_x = (f"-{shifted}", shifted) if scale < 0 else (shifted, f"-{shifted}")
        return _FORMS[standard[1]].format(rate=rate, x=x, minus_x=minus_x)

    def gate(self, gate: Element, channel: str, context: Mapping[str, str]) -> dict[str, Any]:
        kind, prefix = gate.attributes.get("type", gate.tag), f"{channel}_{identifier(gate)}"
        scale = math.prod(q10_factor(setting, self.model) for setting in gate.all("q10Settings"))
        names, parts = dict(context) | {"rateScale": number_text(scale)}, {}
        power = gate.number("instances")
        written: dict[str, Any] = {} if power == 1 else {"power": int(power) if power.is_integer() else power}
        if kind == "gateKS":
            return written | self._scheme(gate, prefix, names)
        if kind == "gateFractional":
            return written | self._fractional(gate, prefix, names)
        if kind not in _GATES and kind not in self.types:
            raise gate.refuse(f"the gate type {kind} is not supported")
        gate.only("q10Settings", *_GATES.get(kind, _KEYS))
        define = self.definer(prefix)
        if gate.all(*_RATES) and (kind != "gateHHrates" or any(x["type"] in self.types for x in gate.all(*_RATES))):
            names |= {key: define(key, "") for key in ("alpha", "beta")}  # the gate's other formulas may use them
        for tag in _GATES.get(kind) or [tag for tag in _KEYS if gate.all(tag)]:
            key = _KEYS[tag]
            parts[key] = names[f"{tag}/{_EXPOSURES[tag]}"] = self.formula(gate.one(tag), f"{prefix}_{key}", names)
            if tag in _RATES and key in names:
                parts[key] = define(names[key], parts[key])
        if kind in self.types:
            return self._custom_gate(kind, gate, prefix, names, written)
        if kind == "gateHHInstantaneous":
            return written | {"instant": True, "steady": parts["inf"]}
        if kind == "gateHHrates":
            return written | {
                key: text if scale == 1 else f"{number_text(scale)} * ({text})" for key, text in parts.items()
            }
        both = f"({parts.get('alpha')} + {parts.get('beta')})"
        tau = parts.get("tau", f"1 / {both}")
        if scale != 1:
            tau += f" / {number_text(scale)}"
        return written | {"steady": parts.get("inf", f"{parts.get('alpha')} / {both}"), "tau": tau}

    def _custom_gate(
        self, kind: str, gate: Element, prefix: str, names: Mapping[str, str], power: dict[str, Any]
    ) -> dict[str, Any]:
        """A gate type is an instant gate that reads its own states, if it has any. Its fcond is its open share."""
        exposed = self.exposed(kind, gate, prefix, names)
        if "fcond" in exposed:
            return {"instant": True, "steady": exposed["fcond"]}
        if "q" not in exposed:
            raise self.types[kind].refuse("a custom gate must derive q or fcond")
        return power | {"instant": True, "steady": exposed["q"]}

    def _transition_rates(self, step: Element, prefix: str, names: Mapping[str, str]) -> dict[str, str]:
        if step.tag == "tauInfTransition":
            step.only("timeCourse", "steadyState")
            tau, steady = (
                self.formula(step.one(tag), f"{prefix}_{tag}", names) for tag in ("timeCourse", "steadyState")
            )
            return {"forward": f"({steady}) / ({tau})", "backward": f"(1 - ({steady})) / ({tau})"}
        if step.tag == "vHalfTransition":
            half, usual, shortest = step.number("vHalf", "mV"), step.number("tau", "ms"), step.number("tauMin", "ms")
            slope, gamma = step.number("z") / _THERMAL_VOLTAGE, step.number("gamma")
            return {
                way: f"1 / ({number_text(usual)} * exp({number_text(share * slope)} * (v - ({number_text(half)})))"
                f" + {number_text(shortest)})"
                for way, share in (("forward", -gamma), ("backward", 1 - gamma))
            }
        step.only("rate")
        way = "forward" if step.tag == "forwardTransition" else "backward"
        return {way: self.formula(step.one("rate"), prefix, names)}

    def _scheme(self, gate: Element, prefix: str, names: Mapping[str, str]) -> dict[str, Any]:
        """As NeuroML defines it, a Q10 acts only on those rates whose own formula uses rateScale."""
        gate.only("q10Settings", "closedState", "openState", *_TRANSITIONS)
        states = {identifier(state): state for state in gate.all("closedState", "openState")}
        rates: dict[tuple[str, str], dict[str, list[str]]] = {}
        for step in gate.all(*_TRANSITIONS):
            first, second = (step.target(end, states)["id"] for end in ("from", "to"))
            for way, rate in self._transition_rates(step, f"{prefix}_{step['id']}", names).items():
                if (second, first) in rates:
                    rates[second, first]["backward" if way == "forward" else "forward"].append(rate)
                else:
                    rates.setdefault((first, second), {"forward": [], "backward": []})[way].append(rate)
        return {
            "open": [state["id"] for state in gate.all("openState")],
            "transitions": [
                {"from": first, "to": second} | {way: " + ".join(terms) or 0 for way, terms in both.items()}
                for (first, second), both in rates.items()
            ],
        }

    def _fractional(self, gate: Element, prefix: str, names: Mapping[str, str]) -> dict[str, Any]:
        """Each subgate is a filter, and the gate is their weighted sum."""
        gate.only("q10Settings", "subGate")
        terms = []
        for part in gate.all("subGate"):
            part.only("timeCourse", "steadyState")
            name = f"{prefix}_{identifier(part)}"
            tau, steady = (self.formula(part.one(tag), f"{name}_{tag}", names) for tag in ("timeCourse", "steadyState"))
            self.filters[name] = {"tau": f"({tau}) / {names['rateScale']}", "input": steady}
            terms.append(f"{number_text(part.number('fractionalConductance'))} * {name}")
        return {"instant": True, "steady": " + ".join(terms) or 0}

    def gates(self, channel: Element, name: str, context: Mapping[str, str]) -> dict[str, Any]:
        """A conductance scaling of the model's own becomes an instant gate, since it multiplies as a gate does."""
        if channel.tag not in CHANNELS or channel.attributes.get("type", CHANNELS[0]) not in CHANNELS:
            raise channel.refuse("this is not a Hodgkin-Huxley channel")
        tags = ("gate", "gateKS", "gateFractional", *_GATES)
        scalings = [
            child
            for child in channel.children
            if child not in channel.all(*tags) and self.model.kind(child) in self.types
        ]
        channel.only(*tags, "q10ConductanceScaling", *(scaling.tag for scaling in scalings))
        gates = {gate["id"]: self.gate(gate, name, context) for gate in channel.all(*tags)}
        for number, scaling in enumerate(scalings):
            exposed = self.exposed(self.model.kind(scaling), scaling, f"{name}_scaling", context)
            if "factor" not in exposed:
                raise scaling.refuse("a conductance scaling must derive 'factor'")
            gates[f"scaling{number or ''}"] = {"instant": True, "steady": exposed["factor"]}
        if len(gates) < len(channel.all(*tags)) + len(scalings):
            raise channel.error("two of its gates have one id")
        return gates
