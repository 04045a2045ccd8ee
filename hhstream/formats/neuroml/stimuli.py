"""NeuroML's synapses, inputs and spike sources."""

from typing import Any

from hhstream.formats.neuroml.elements import Element, number_text

# Each synapse's kind, its attribute for each of our keys, and the attribute and unit of its strength.
_SYNAPSES = {
    "expOneSynapse": ("exponential", {"tau": "tauDecay", "reversal": "erev"}, "gbase", "nS"),
    "alphaSynapse": ("alpha", {"tau": "tau", "reversal": "erev"}, "gbase", "nS"),
    "expTwoSynapse": ("biexponential", {"rise": "tauRise", "decay": "tauDecay", "reversal": "erev"}, "gbase", "nS"),
    "alphaCurrentSynapse": ("alpha", {"tau": "tau"}, "ibase", "nA"),
    "gapJunction": ("gap", {}, "conductance", "nS"),
    "gradedSynapse": ("graded", {"reversal": "erev"}, "conductance", "nS"),
}
_SYNAPSES["blockingPlasticSynapse"] = _SYNAPSES["expTwoSynapse"]
# PyNN's synapses have plain numbers in ms and mV, and their weight is their strength. Each has its kind and unit.
_PYNN_SYNAPSES = {
    "expCondSynapse": ("exponential", "uS"),
    "alphaCondSynapse": ("alpha", "uS"),
    "expCurrSynapse": ("exponential", "nA"),
    "alphaCurrSynapse": ("alpha", "nA"),
}
SYNAPSES = (*_SYNAPSES, *_PYNN_SYNAPSES)
_BLOCK, _PLASTICITY = "voltageConcDepBlockMechanism", ("tsodyksMarkramDepMechanism", "tsodyksMarkramDepFacMechanism")
POISSON_INPUTS = ("poissonFiringSynapse", "transientPoissonFiringSynapse")
_CURRENTS = ("pulseGenerator", "sineGenerator", "rampGenerator")
_PLAIN_CURRENTS = tuple(f"{tag}DL" for tag in _CURRENTS)  # for cells whose equations have no units
_CLAMPS = ("voltageClamp", "voltageClampTriple")
INPUTS = (*_CURRENTS, *_PLAIN_CURRENTS, *POISSON_INPUTS, *_CLAMPS, "compoundInput", "timedSynapticInput")
SOURCES = ("spikeGeneratorPoisson", "SpikeSourcePoisson", "spikeArray")


def _block(mechanism: Element) -> str:
    if mechanism.attributes.get("type", mechanism.tag) != _BLOCK:
        raise mechanism.refuse(f"the type {mechanism['type']} is not supported")
    blocker, half = (number_text(mechanism.number(key, "mM")) for key in ("blockConcentration", "scalingConc"))
    return f"1 / (1 + {blocker}/{half} * exp(-v / {number_text(mechanism.number('scalingVolt', 'mV'))}))"


def _short_term(mechanism: Element) -> dict[str, Any]:
    if (kind := mechanism.attributes.get("type", mechanism.tag)) not in _PLASTICITY:
        raise mechanism.refuse(f"the type {kind} is not supported")
    facilitation = mechanism.written("tauFac", "ms") if "Fac" in kind else 0
    return {
        "use": mechanism.number("initReleaseProb"),
        "depression": mechanism.written("tauRec", "ms"),
        "facilitation": facilitation,
    }


def convert_synapse(synapse: Element) -> dict[str, Any]:
    mechanisms = ("blockMechanism", _BLOCK, "plasticityMechanism", *_PLASTICITY)
    synapse.only(*(mechanisms if synapse.tag == "blockingPlasticSynapse" else ()))
    if synapse.tag in _PYNN_SYNAPSES:
        kind, unit = _PYNN_SYNAPSES[synapse.tag]
        acts = {"current_based": True} if unit == "nA" else {"reversal": f"{number_text(synapse.number('e_rev'))} mV"}
        return {"kind": kind, "tau": f"{number_text(synapse.number('tau_syn'))} ms", **acts}
    kind, keys, _, unit = _SYNAPSES[synapse.tag]
    written: dict[str, Any] = {"kind": kind}
    written |= {key: synapse.written(name, "mV" if key == "reversal" else "ms") for key, name in keys.items()}
    if unit == "nA":
        written["current_based"] = True
    if blocks := synapse.all(*mechanisms[:2]):
        written["block"] = " * ".join(map(_block, blocks))
    if plasticity := synapse.all(*mechanisms[2:]):
        if len(plasticity) > 1:
            raise plasticity[1].refuse("a synapse can have one plasticity mechanism")
        written["short_term"] = _short_term(plasticity[0])
    if kind == "graded":  # NeuroML gives a sigmoid steady state s, and tau = (1 - s) / k
        rate, half, slope = (
            number_text(synapse.number(*key)) for key in [("k", "1/ms"), ("Vth", "mV"), ("delta", "mV")]
        )
        written |= {"opening": f"{rate} * exp(min((v - ({half})) / {slope}, 30))", "closing": rate}
    return written


def strength(synapse: Element, weight: float) -> str:
    if synapse.tag in _PYNN_SYNAPSES:
        return f"{number_text(weight)} {_PYNN_SYNAPSES[synapse.tag][1]}"
    if synapse.tag not in _SYNAPSES:
        raise synapse.refuse("hhstream cannot import this as a synapse")
    _, _, name, unit = _SYNAPSES[synapse.tag]
    return f"{number_text(weight * synapse.number(name, unit))} {unit}"


def _clamp(source: Element, weight: float, window: dict[str, str]) -> list[dict[str, Any]]:
    if weight < 0:
        raise source.error("a clamp cannot have a negative weight")
    if weight == 0 or source.number("active", default=1.0) != 1:
        return []
    resistance = f"{number_text(source.number('simpleSeriesResistance', 'Mohm') / weight)} MOhm"
    phases = {"targetVoltage": window}
    if source.tag == "voltageClampTriple":
        phases = {
            "conditioningVoltage": {"stop": window["start"]},
            "testingVoltage": window,
            "returnVoltage": {"start": window["stop"]},
        }
    return [
        {"clamp": {"voltage": source.written(key, "mV"), "resistance": resistance}, **when}
        for key, when in phases.items()
    ]


def convert_input(source: Element, weight: float, known: dict[str, Element]) -> list[dict[str, Any]]:
    """Return our inputs for one of NeuroML's, without their targets."""
    if source.tag not in INPUTS:
        raise source.refuse("hhstream cannot import this as an input")
    if source.tag == "compoundInput":
        return [written for part in source.only(*_CURRENTS) for written in convert_input(part, weight, known)]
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

    if source.tag in _CLAMPS:
        return _clamp(source, weight, window)
    plain = source.tag in _PLAIN_CURRENTS
    unit = "uA/cm2" if plain else "nA"  # which, at the default capacitance, adds to dv/dt as it stands

    def current(name: str, default: float | None = None) -> float:
        return weight * source.number(name, "" if plain else unit, default)

    since = f"(t - {number_text(start)})"
    if source.tag.startswith("pulse"):
        return [{"current": f"{number_text(current('amplitude'))} {unit}", **window}]
    if source.tag.startswith("sine"):
        angle = f"{number_text(source.number('phase'))} + 2*pi*{since}/{number_text(source.number('period', 'ms'))}"
        return [
            {"current": {"expression": f"{number_text(current('amplitude'))} * sin({angle})", "unit": unit}, **window}
        ]
    first, baseline = current("startAmplitude"), current("baselineAmplitude", 0.0)
    rise = number_text(current("finishAmplitude") - first)
    ramp = f"{number_text(first)} + {rise} * {since}/{number_text(length or 1)}"
    outside = [
        {"current": f"{number_text(baseline)} {unit}", **side}
        for side in ({"stop": window["start"]}, {"start": window["stop"]})
    ]
    return [{"current": {"expression": ramp, "unit": unit}, **window}, *(outside if baseline else [])]


def convert_source(source: Element, size: int) -> dict[str, Any]:
    spikes = source.only("spike")
    if source.tag == "spikeGeneratorPoisson":
        return {"size": size, "poisson": source.written("averageRate", "Hz")}
    if source.tag == "SpikeSourcePoisson":
        start, rate = source.number("start", "ms"), number_text(source.number("rate", "Hz"))
        window = f"{number_text(start)} <= t and t < {number_text(start + source.number('duration', 'ms'))}"
        return {"size": size, "poisson": {"expression": f"{rate} * ({window})"}}
    return {"spike_times": [[spike.written("time", "ms") for spike in spikes]] * size}
