"""NeuroML's inputs and spike sources."""

from hhstream.formats.neuroml import written
from hhstream.formats.neuroml.elements import Element, Model
from hhstream.formats.neuroml.own_inputs import convert_own_input
from hhstream.formats.neuroml.quantities import number_text
from hhstream.formats.neuroml.synapses import strength

POISSON_INPUTS = ("poissonFiringSynapse", "transientPoissonFiringSynapse")
_CURRENTS = ("pulseGenerator", "sineGenerator", "rampGenerator")
_PLAIN_CURRENTS = tuple(f"{tag}DL" for tag in _CURRENTS)  # for cells whose equations have no units
_CLAMPS = ("voltageClamp", "voltageClampTriple")
INPUTS = (*_CURRENTS, *_PLAIN_CURRENTS, *POISSON_INPUTS, *_CLAMPS, "compoundInput", "timedSynapticInput")
SOURCES = ("spikeGeneratorPoisson", "SpikeSourcePoisson", "spikeArray")


class _Window:
    """When an input is on, with our keys for the times before, during and after that."""

    def __init__(self, source: Element) -> None:
        self.start = source.number("delay", "ms")
        self.length = source.number("duration", "ms")
        start = f"{number_text(self.start)} ms"
        stop = f"{number_text(self.start + self.length)} ms"
        self.before = written.Input(stop=start)
        self.during = written.Input(start=start, stop=stop)
        self.after = written.Input(start=stop)


def _clamp(source: Element, weight: float) -> list[written.Input]:
    """The weight multiplies the clamp's conductance."""
    window = _Window(source)
    if weight < 0:
        raise source.error("a clamp cannot have a negative weight")
    if weight == 0 or source.number("active", default=1.0) != 1:
        return []
    resistance = f"{number_text(source.number('simpleSeriesResistance', 'Mohm') / weight)} MOhm"
    if source.tag == "voltageClampTriple":
        phases = {"conditioningVoltage": window.before, "testingVoltage": window.during, "returnVoltage": window.after}
    else:
        phases = {"targetVoltage": window.during}
    inputs = []
    for attribute, when in phases.items():
        clamp = written.Clamp(voltage=source.written(attribute, "mV"), resistance=resistance)
        inputs.append(written.Input(clamp=clamp) | when)
    return inputs


def _current(source: Element, weight: float) -> list[written.Input]:
    """Return a pulse, a sine or a ramp. A ramp has its baseline outside its window."""
    window = _Window(source)
    is_plain = source.tag in _PLAIN_CURRENTS
    unit = "uA/cm2" if is_plain else "nA"  # the first adds to dv/dt as it stands, at the default capacitance
    since = f"(t - {number_text(window.start)})"

    def amplitude(attribute: str, default: float | None = None) -> float:
        return weight * source.number(attribute, "" if is_plain else unit, default)

    def constant(value: float) -> written.Input:
        return written.Input(current=f"{number_text(value)} {unit}")

    def changing(expression: str) -> written.Input:
        return written.Input(current=written.Signal(expression=expression, unit=unit))

    if source.tag.startswith("pulse"):
        return [constant(amplitude("amplitude")) | window.during]
    if source.tag.startswith("sine"):
        angle = f"{source.text('phase')} + 2*pi*{since}/{source.text('period', 'ms')}"
        return [changing(f"{number_text(amplitude('amplitude'))} * sin({angle})") | window.during]
    first = amplitude("startAmplitude")
    rise = amplitude("finishAmplitude") - first
    ramp = f"{number_text(first)} + {number_text(rise)} * {since}/{number_text(window.length or 1)}"
    inputs = [changing(ramp) | window.during]
    if baseline := amplitude("baselineAmplitude", default=0.0):
        inputs += [constant(baseline) | window.before, constant(baseline) | window.after]
    return inputs


def _poisson(source: Element, weight: float, known: dict[str, Element]) -> list[written.Input]:
    when = written.Input() if source.tag == "poissonFiringSynapse" else _Window(source).during
    synapse = source.target("synapse", known)
    train = written.Poisson(
        rate=source.written("averageRate", "Hz"), synapse=synapse["id"], weight=strength(synapse, weight)
    )
    return [written.Input(poisson=train) | when]


def convert_input(source: Element, weight: float, model: Model) -> list[written.Input]:
    """Return our inputs for one of NeuroML's, without their targets."""
    if source.tag not in INPUTS:
        if source.kind in model.types:
            return [convert_own_input(source, weight, model)]
        raise source.refuse("hhstream cannot import this as an input")
    if source.tag == "compoundInput":
        return [each for part in source.only(*_CURRENTS) for each in convert_input(part, weight, model)]
    source.only()
    if source.tag in POISSON_INPUTS:
        return _poisson(source, weight, model.known)
    if source.tag in _CLAMPS:
        return _clamp(source, weight)
    return _current(source, weight)


def _rate_for_a_while(source: Element, rate: str, start: str) -> written.Signal:
    """`rate` and `start` name attributes."""
    begins = source.number(start, "ms")
    ends = begins + source.number("duration", "ms")
    is_on = f"{number_text(begins)} <= t and t < {number_text(ends)}"
    return written.Signal(expression=f"{source.text(rate, 'Hz')} * ({is_on})")


def convert_source(source: Element, size: int) -> written.Population:
    """Return a population of `size` spike sources."""
    spikes = source.only("spike")
    if source.tag in ("spikeGeneratorPoisson", "poissonFiringSynapse"):
        return written.Population(size=size, poisson=source.written("averageRate", "Hz"))
    if source.tag == "SpikeSourcePoisson":
        return written.Population(size=size, poisson=_rate_for_a_while(source, "rate", "start"))
    if source.tag == "transientPoissonFiringSynapse":
        return written.Population(size=size, poisson=_rate_for_a_while(source, "averageRate", "delay"))
    times = [spike.written("time", "ms") for spike in spikes]
    return written.Population(spike_times=[times] * size)
