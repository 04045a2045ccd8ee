"""NeuroML's ion channels and gates, as the gates of one of our cells."""

import math
from collections.abc import Mapping

from hhstream.formats.neuroml import written
from hhstream.formats.neuroml.elements import Element, Model
from hhstream.formats.neuroml.kinetic_gates import kinetic_gate
from hhstream.formats.neuroml.lems import Definitions
from hhstream.formats.neuroml.quantities import number_text
from hhstream.formats.neuroml.rates import EXPOSURES, RateWriter, q10_factor

CHANNELS = ("ionChannel", "ionChannelHH", "ionChannelPassive", "ionChannelVShift", "ionChannelKS")
_RATES = ("forwardRate", "reverseRate")
_PARTS_OF = {
    "gateHHrates": _RATES,
    "gateHHratesTau": (*_RATES, "timeCourse"),
    "gateHHratesInf": (*_RATES, "steadyState"),
    "gateHHratesTauInf": (*_RATES, "timeCourse", "steadyState"),
    "gateHHtauInf": ("timeCourse", "steadyState"),
    "gateHHInstantaneous": ("steadyState",),
}
_GATES = ("gate", "gateKS", "gateFractional", *_PARTS_OF)
_SHORT_NAMES = {"forwardRate": "alpha", "reverseRate": "beta", "timeCourse": "tau", "steadyState": "inf"}


def _power(gate: Element) -> written.Gate:
    power = gate.number("instances")
    if power == 1:
        return {}
    return {"power": int(power) if power.is_integer() else power}


def _standard_gate(kind: str, parts: Mapping[str, str], speedup: float) -> written.Gate:
    """What a gate does not give follows from its rates: inf = alpha / (alpha + beta), and tau = 1 / (alpha + beta)."""
    if kind == "gateHHInstantaneous":
        return written.Gate(instant=True, steady=parts["inf"])
    factor = number_text(speedup)
    if kind == "gateHHrates":
        if speedup == 1:
            return written.Gate(alpha=parts["alpha"], beta=parts["beta"])
        return written.Gate(alpha=f"{factor} * ({parts['alpha']})", beta=f"{factor} * ({parts['beta']})")
    both = f"({parts.get('alpha')} + {parts.get('beta')})"
    steady = parts.get("inf", f"{parts.get('alpha')} / {both}")
    tau = parts.get("tau", f"1 / {both}")
    return written.Gate(steady=steady, tau=tau if speedup == 1 else f"{tau} / {factor}")


class GateWriter:
    """Writes the gates of one cell, and collects the filters that they need."""

    def __init__(self, model: Model, definitions: Definitions) -> None:
        self.model = model
        self.definitions = definitions
        self.rates = RateWriter(model, definitions)
        self.filters: dict[str, written.Filter] = {}

    def gates(self, channel: Element, name: str, context: Mapping[str, str]) -> dict[str, written.Gate]:
        """Return the gates of the channel that we call `name`. `context` gives our text for what they may require.

        A conductance scaling of the model's own becomes an instant gate, since it multiplies as a gate does.
        """
        if channel.tag not in CHANNELS or channel.kind not in CHANNELS:
            raise channel.refuse("this is not a Hodgkin-Huxley channel")
        scalings = [child for child in channel.children if child.tag not in _GATES and child.kind in self.model.types]
        channel.only(*_GATES, "q10ConductanceScaling", *(scaling.tag for scaling in scalings))
        gates = {gate["id"]: self._gate(gate, name, context) for gate in channel.all(*_GATES)}
        for number, scaling in enumerate(scalings):
            exposed = self.rates.exposed(scaling, f"{name}_scaling", context)
            if "factor" not in exposed:
                raise scaling.refuse("a conductance scaling must derive 'factor'")
            gates[f"scaling{number or ''}"] = written.Gate(instant=True, steady=exposed["factor"])
        if len(gates) < len(channel.all(*_GATES)) + len(scalings):
            raise channel.error("two of its gates have one id")
        return gates

    def _gate(self, gate: Element, channel: str, context: Mapping[str, str]) -> written.Gate:
        prefix = f"{channel}_{gate.identifier()}"
        speedup = math.prod(q10_factor(setting, self.model) for setting in gate.all("q10Settings"))
        names = {**context, "rateScale": number_text(speedup)}
        power = _power(gate)
        if gate.kind == "gateKS":
            return power | kinetic_gate(gate, self.rates, prefix, names)
        if gate.kind == "gateFractional":
            return power | self._fractional(gate, prefix, names)
        if gate.kind not in _PARTS_OF and gate.kind not in self.model.types:
            raise gate.refuse(f"the gate type {gate.kind} is not supported")
        parts = self._parts(gate, prefix, names)
        if gate.kind in self.model.types:
            return self._custom(gate, prefix, names)
        return power | _standard_gate(gate.kind, parts, speedup)

    def _parts(self, gate: Element, prefix: str, names: dict[str, str]) -> dict[str, str]:
        """Return the gate's alpha, beta, tau and inf, as far as it has them, and add them to `names`."""
        gate.only("q10Settings", *_PARTS_OF.get(gate.kind, _SHORT_NAMES))
        define = self.definitions.under(prefix)
        rates = gate.all(*_RATES)
        if rates and (gate.kind != "gateHHrates" or any(rate["type"] in self.model.types for rate in rates)):
            names["alpha"] = define("alpha", "")
            names["beta"] = define("beta", "")
        parts = {}
        for tag in _PARTS_OF.get(gate.kind) or [tag for tag in _SHORT_NAMES if gate.all(tag)]:
            key = _SHORT_NAMES[tag]
            formula = self.rates.formula(gate.one(tag), f"{prefix}_{key}", names)
            names[f"{tag}/{EXPOSURES[tag]}"] = formula
            parts[key] = define(names[key], formula) if tag in _RATES and key in names else formula
        return parts

    def _custom(self, gate: Element, prefix: str, names: Mapping[str, str]) -> written.Gate:
        """A gate type is an instant gate that reads its own states, if it has any. Its fcond is its open share."""
        exposed = self.rates.exposed(gate, prefix, names)
        if "fcond" in exposed:
            return written.Gate(instant=True, steady=exposed["fcond"])
        if "q" not in exposed:
            raise self.model.types[gate.kind].refuse("a custom gate must derive q or fcond")
        return _power(gate) | written.Gate(instant=True, steady=exposed["q"])

    def _fractional(self, gate: Element, prefix: str, names: Mapping[str, str]) -> written.Gate:
        """Each subgate is a filter, and the gate is their weighted sum."""
        gate.only("q10Settings", "subGate")
        terms = []
        for part in gate.all("subGate"):
            name = f"{prefix}_{part.identifier()}"
            tau, steady = self.rates.tau_and_steady(part, name, names)
            self.filters[name] = written.Filter(tau=f"({tau}) / {names['rateScale']}", input=steady)
            terms.append(f"{part.text('fractionalConductance')} * {name}")
        return written.Gate(instant=True, steady=" + ".join(terms) or 0)
