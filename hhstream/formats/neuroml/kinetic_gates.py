"""A <gateKS>, as one of our kinetic schemes."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hhstream.formats.neuroml import written
from hhstream.formats.neuroml.elements import Element
from hhstream.formats.neuroml.quantities import number_text
from hhstream.formats.neuroml.rates import RateWriter

_TRANSITIONS = ("forwardTransition", "reverseTransition", "tauInfTransition", "vHalfTransition")
_THERMAL_VOLTAGE = 25.3  # mV, as NeuroML's vHalfTransition defines it


@dataclass
class _Rates:
    """The terms that add up to the rates between two states, in 1/ms."""

    forward: list[str] = field(default_factory=list)
    backward: list[str] = field(default_factory=list)


def _over_a_barrier(step: Element) -> _Rates:
    """Each rate of a <vHalfTransition> is 1 / (tau exp(k z (v - vHalf) / 25.3 mV) + tauMin).

    Forwards, k is -gamma, and backwards 1 - gamma.
    """
    half = step.text("vHalf", "mV")
    usual = step.text("tau", "ms")
    shortest = step.text("tauMin", "ms")
    slope = step.number("z") / _THERMAL_VOLTAGE
    gamma = step.number("gamma")

    def rate(share: float) -> str:
        return f"1 / ({usual} * exp({number_text(share * slope)} * (v - ({half}))) + {shortest})"

    return _Rates([rate(-gamma)], [rate(1 - gamma)])


def _rates_of(step: Element, writer: RateWriter, prefix: str, names: Mapping[str, str]) -> _Rates:
    if step.tag == "tauInfTransition":
        tau, steady = writer.tau_and_steady(step, prefix, names)
        return _Rates([f"({steady}) / ({tau})"], [f"(1 - ({steady})) / ({tau})"])
    if step.tag == "vHalfTransition":
        return _over_a_barrier(step)
    step.only("rate")
    rate = writer.formula(step.one("rate"), prefix, names)
    return _Rates(forward=[rate]) if step.tag == "forwardTransition" else _Rates(backward=[rate])


def kinetic_gate(gate: Element, writer: RateWriter, prefix: str, names: Mapping[str, str]) -> written.Gate:
    """As NeuroML defines it, a Q10 acts only on those rates whose own formula uses rateScale."""
    gate.only("q10Settings", "closedState", "openState", *_TRANSITIONS)
    states = {state.identifier(): state for state in gate.all("closedState", "openState")}
    links: dict[tuple[str, str], _Rates] = {}
    for step in gate.all(*_TRANSITIONS):
        first = step.target("from", states)["id"]
        second = step.target("to", states)["id"]
        rates = _rates_of(step, writer, f"{prefix}_{step['id']}", names)
        if (second, first) in links:
            first, second = second, first
            rates = _Rates(forward=rates.backward, backward=rates.forward)
        link = links.setdefault((first, second), _Rates())
        link.forward += rates.forward
        link.backward += rates.backward
    transitions: list[written.Transition] = []
    for (first, second), link in links.items():
        forward = " + ".join(link.forward) or 0
        backward = " + ".join(link.backward) or 0
        transitions.append({"from": first, "to": second, "forward": forward, "backward": backward})
    return written.Gate(open=[state["id"] for state in gate.all("openState")], transitions=transitions)
