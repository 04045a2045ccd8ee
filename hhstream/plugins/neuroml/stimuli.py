"""NeuroML's synapses, inputs and spike sources."""

from typing import Any

from hhstream.plugins.neuroml.elements import Element, number_text

# Each synapse's kind, its attribute for each of our keys, and the attribute and unit of its strength.
_SYNAPSES = {
    "expOneSynapse": ("exponential", {"tau": "tauDecay", "reversal": "erev"}, "gbase", "nS"),
    "alphaSynapse": ("alpha", {"tau": "tau", "reversal": "erev"}, "gbase", "nS"),
    "expTwoSynapse": ("biexponential", {"rise": "tauRise", "decay": "tauDecay", "reversal": "erev"}, "gbase", "nS"),
    "alphaCurrentSynapse": ("alpha", {"tau": "tau"}, "ibase", "nA"),
    "gapJunction": ("gap", {}, "conductance", "nS"),
}
SYNAPSES = tuple(_SYNAPSES)
POISSON_INPUTS = ("poissonFiringSynapse", "transientPoissonFiringSynapse")
INPUTS = ("pulseGenerator", "sineGenerator", "rampGenerator", *POISSON_INPUTS)
SOURCES = ("spikeGeneratorPoisson", "spikeArray")


def convert_synapse(synapse: Element) -> dict[str, Any]:
    synapse.only()
    kind, keys, _, unit = _SYNAPSES[synapse.tag]
    written = {key: synapse.written(name, "mV" if key == "reversal" else "ms") for key, name in keys.items()}
    return {"kind": kind, **written} | ({"current_based": True} if unit == "nA" else {})


def strength(synapse: Element, weight: float) -> str:
    if synapse.tag not in _SYNAPSES:
        raise synapse.refuse("hhstream cannot import this as a synapse")
    _, _, name, unit = _SYNAPSES[synapse.tag]
    return f"{number_text(weight * synapse.number(name, unit))} {unit}"


def convert_input(source: Element, weight: float, known: dict[str, Element]) -> list[dict[str, Any]]:
    """Return our inputs for one of NeuroML's, without their targets."""
    if source.tag not in INPUTS:
        raise source.refuse("hhstream cannot import this as an input")
    source.only()
    window: dict[str, Any] = {}
    if source.tag != "poissonFiringSynapse":
        start, length = source.number("delay", "ms"), source.number("duration", "ms")
        window = {"start": f"{number_text(start)} ms", "stop": f"{number_text(start + length)} ms"}
    if source.tag in POISSON_INPUTS:
        synapse = source.target("synapse", known)
        return [
            {
                "poisson": {
                    "rate": source.written("averageRate", "Hz"),
                    "synapse": synapse["id"],
                    "weight": strength(synapse, weight),
                },
                **window,
            }
        ]

    def current(name: str, default: float | None = None) -> float:
        return weight * source.number(name, "nA", default)

    since = f"(t - {number_text(start)})"
    if source.tag == "pulseGenerator":
        return [{"current": f"{number_text(current('amplitude'))} nA", **window}]
    if source.tag == "sineGenerator":
        angle = f"{number_text(source.number('phase'))} + 2*pi*{since}/{number_text(source.number('period', 'ms'))}"
        return [
            {"current": {"expression": f"{number_text(current('amplitude'))} * sin({angle})", "unit": "nA"}, **window}
        ]
    first, baseline = current("startAmplitude"), current("baselineAmplitude", 0.0)
    rise = number_text(current("finishAmplitude") - first)
    ramp = f"{number_text(first)} + {rise} * {since}/{number_text(length or 1)}"
    outside = [
        {"current": f"{number_text(baseline)} nA", **side}
        for side in ({"stop": window["start"]}, {"start": window["stop"]})
    ]
    return [{"current": {"expression": ramp, "unit": "nA"}, **window}, *(outside if baseline else [])]


def convert_source(source: Element, size: int) -> dict[str, Any]:
    spikes = source.only("spike")
    if source.tag == "spikeGeneratorPoisson":
        return {"size": size, "poisson": source.written("averageRate", "Hz")}
    return {"spike_times": [[spike.written("time", "ms") for spike in spikes]] * size}
