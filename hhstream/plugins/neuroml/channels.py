"""NeuroML's ion channels and gates, as the gates of one of our cells."""

import re
from collections.abc import Mapping
from typing import Any

from hhstream.plugins.neuroml import lems
from hhstream.plugins.neuroml.elements import KELVIN, Element, number_text

CHANNELS = ("ionChannel", "ionChannelHH", "ionChannelPassive", "ionChannelVShift")
_RATES = ("forwardRate", "reverseRate")
_GATES = {  # the children of each
    "gateHHrates": _RATES,
    "gateHHratesTau": (*_RATES, "timeCourse"),
    "gateHHratesInf": (*_RATES, "steadyState"),
    "gateHHratesTauInf": (*_RATES, "timeCourse", "steadyState"),
    "gateHHtauInf": ("timeCourse", "steadyState"),
    "gateHHInstantaneous": ("steadyState",),
}
_EXPOSURES = {"forwardRate": "r", "reverseRate": "r", "timeCourse": "t", "steadyState": "x"}
_FORMS = {
    "Exp": "{rate} * exp({x})",
    "Sigmoid": "{rate} / (1 + exp({minus_x}))",
    "ExpLinear": "{rate} / exprel({minus_x})",
}


def identifier(element: Element, attribute: str = "id") -> str:
    if not (element[attribute].isascii() and element[attribute].isidentifier()):
        raise element.error(f"its {attribute} must be made of letters, digits and _")
    return element[attribute]


def q10_factor(setting: Element, temperature: float | None) -> float:
    if setting.attributes.get("type") == "q10Fixed":
        return setting.number("fixedQ10")
    if setting.tag == "q10Settings" and setting["type"] != "q10ExpTemp":
        raise setting.refuse(f"the type {setting['type']} is not supported")
    if temperature is None:
        raise setting.error('needs a temperature. Give the network type="networkWithTemperature" and a temperature')
    factor, warmer = setting.number("q10Factor"), temperature - setting.number("experimentalTemp", "degC")
    if not (0 < factor < 1e3 and abs(warmer) < KELVIN):
        raise setting.error("its factor or temperature is out of range")
    return factor ** (warmer / 10)


class GateWriter:
    """Writes the gates of one cell, and collects the definitions that they need."""

    def __init__(self, types: Mapping[str, Element], temperature: float | None) -> None:
        self.types, self.temperature = types, temperature
        self.definitions: dict[str, str] = {}

    def definer(self, prefix: str) -> Any:
        def define(hint: str, formula: str) -> str:
            name = (
                hint if formula and hint in self.definitions else re.sub(r"\W", "_", f"{prefix}_{hint}", flags=re.ASCII)
            )
            while name != hint and name in self.definitions:
                name += "_"
            self.definitions[name] = formula
            return name

        return define

    def formula(self, part: Element, prefix: str, context: Mapping[str, str]) -> str:
        part.only()
        standard = re.fullmatch("HH(Exp|Sigmoid|ExpLinear)(Rate|Variable)", part["type"])
        if part["type"] in self.types:
            exposed = lems.instantiate(lems.lineage(part["type"], self.types), part, context, self.definer(prefix))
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
        if kind not in _GATES and kind not in self.types:
            raise gate.refuse(f"the gate type {kind} is not supported")
        gate.only("q10Settings", *_GATES.get(kind, _EXPOSURES))
        scale = 1.0
        for setting in gate.all("q10Settings"):
            scale *= q10_factor(setting, self.temperature)
        names, parts = dict(context) | {"rateScale": number_text(scale)}, {}
        for tag in _GATES.get(kind) or [tag for tag in _EXPOSURES if gate.all(tag)]:
            key = {"forwardRate": "alpha", "reverseRate": "beta", "timeCourse": "tau", "steadyState": "inf"}[tag]
            parts[key] = names[f"{tag}/{_EXPOSURES[tag]}"] = self.formula(gate.one(tag), f"{prefix}_{key}", names)
            if tag in _RATES and kind != "gateHHrates":
                names[key] = parts[key] = self.definer(prefix)(key, parts[key])
        power = gate.number("instances")
        written: dict[str, Any] = {} if power == 1 else {"power": int(power) if power.is_integer() else power}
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
        """A gate type with no state of its own is an instant gate. Its fcond, if it has one, is its open share."""
        exposed = lems.instantiate(lems.lineage(kind, self.types), gate, names, self.definer(prefix))
        if "fcond" in exposed:
            return {"instant": True, "steady": exposed["fcond"]}
        if "q" not in exposed:
            raise self.types[kind].refuse("a custom gate must derive q or fcond")
        return power | {"instant": True, "steady": exposed["q"]}

    def gates(self, channel: Element, name: str, context: Mapping[str, str]) -> dict[str, Any]:
        if channel.tag not in CHANNELS or channel.attributes.get("type", CHANNELS[0]) not in CHANNELS:
            raise channel.refuse("this is not a Hodgkin-Huxley channel")
        settings = [
            child for child in channel.only("gate", "q10ConductanceScaling", *_GATES) if child.tag.startswith("gate")
        ]
        if len({gate["id"] for gate in settings}) < len(settings):
            raise channel.error("two of its gates have one id")
        return {gate["id"]: self.gate(gate, name, context) for gate in settings}
