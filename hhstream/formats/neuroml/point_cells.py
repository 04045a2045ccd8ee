"""NeuroML's standard cells without a shape, as whole-cell models in pF, nS and pA."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from hhstream.formats.neuroml import written
from hhstream.formats.neuroml.cells import ImportedCell
from hhstream.formats.neuroml.elements import Element
from hhstream.formats.neuroml.pinsky_rinzel import convert_pinsky_rinzel
from hhstream.formats.neuroml.quantities import number_text


class _State(NamedTuple):
    derivative: str  # per ms
    initial: str


@dataclass(frozen=True)
class _ResettingCell:
    """The formulas name the element's attributes in braces."""

    units: dict[str, str]  # of each attribute
    states: dict[str, _State]
    threshold: str  # an attribute
    reset: dict[str, str]


_LEAKY_UNITS = {"leakReversal": "mV", "thresh": "mV", "reset": "mV"}
_BY_TAU = _ResettingCell(
    units=_LEAKY_UNITS | {"tau": "ms"},
    states={"v": _State("({leakReversal} - v) / {tau}", "{leakReversal}")},
    threshold="thresh",
    reset={"v": "{reset}"},
)
_BY_CONDUCTANCE = replace(
    _BY_TAU,
    units=_LEAKY_UNITS | {"C": "pF", "leakConductance": "nS"},
    states={"v": _State("{leakConductance} * ({leakReversal} - v) / {C}", "{leakReversal}")},
)
_IZHIKEVICH = _ResettingCell(
    units={"v0": "mV", "thresh": "mV", "a": "", "b": "", "c": "", "d": ""},
    states={"v": _State("0.04*v**2 + 5*v + 140 - U", "{v0}"), "U": _State("{a} * ({b}*v - U)", "{b} * {v0}")},
    threshold="thresh",
    reset={"v": "{c}", "U": "U + {d}"},
)
_IZHIKEVICH_2007 = _ResettingCell(
    units=dict.fromkeys(("v0", "vr", "vt", "vpeak", "c"), "mV")
    | {"C": "pF", "k": "nS/mV", "a": "1/ms", "b": "nS", "d": "pA"},
    states={
        "v": _State("({k} * (v - {vr}) * (v - {vt}) - u) / {C}", "{v0}"),
        "u": _State("{a} * ({b} * (v - {vr}) - u)", "0"),
    },
    threshold="vpeak",
    reset={"v": "{c}", "u": "u + {d}"},
)
_ADAPTIVE_EXPONENTIAL = _ResettingCell(
    units=dict.fromkeys(("EL", "VT", "thresh", "reset", "delT"), "mV")
    | {"C": "pF", "gL": "nS", "tauw": "ms", "a": "nS", "b": "pA"},
    states={
        "v": _State("({gL} * ({EL} - v + {delT} * exp((v - {VT})/{delT})) - w) / {C}", "{EL}"),
        "w": _State("({a} * (v - {EL}) - w) / {tauw}", "0"),
    },
    threshold="thresh",
    reset={"v": "{reset}", "w": "w + {b}"},
)
# The voltage of a spike generator is a clock, which gains 1 mV in a ms.
_CLOCK = _ResettingCell(units={"period": "ms"}, states={"v": _State("1", "0")}, threshold="period", reset={"v": "0"})

# PyNN's cells have plain numbers in ms, mV, nF, nA and uS.
_PYNN_LEAKY = _ResettingCell(
    units=dict.fromkeys(("cm", "i_offset", "tau_m", "v_rest", "v_init", "v_reset", "v_thresh"), ""),
    states={"v": _State("({v_rest} - v) / {tau_m} + {i_offset} / {cm}", "{v_init}")},
    threshold="v_thresh",
    reset={"v": "{v_reset}"},
)
_PYNN_ADAPTING = _ResettingCell(
    units=_PYNN_LEAKY.units | dict.fromkeys(("a", "b", "tau_w", "delta_T", "v_spike"), ""),
    states={
        "v": _State("({v_rest} - v) / {tau_m} + ({i_offset} - w) / {cm}", "{v_init}"),
        "w": _State("({a} * (v - {v_rest}) - w) / {tau_w}", "0"),
    },
    threshold="v_thresh",
    reset={"v": "{v_reset}", "w": "w + {b}"},
)
_UPSTROKE = " + {delta_T} * exp((v - {v_thresh})/{delta_T}) / {tau_m}"  # which a delta_T of 0 leaves out
_PYNN_EXPONENTIAL = replace(
    _PYNN_ADAPTING,
    states=_PYNN_ADAPTING.states | {"v": _State(_PYNN_ADAPTING.states["v"].derivative + _UPSTROKE, "{v_init}")},
    threshold="v_spike",
)

_WITH_RESETS = {
    "iafTauCell": _BY_TAU,
    "iafTauRefCell": _BY_TAU,
    "iafCell": _BY_CONDUCTANCE,
    "iafRefCell": _BY_CONDUCTANCE,
    "izhikevichCell": _IZHIKEVICH,
    "izhikevich2007Cell": _IZHIKEVICH_2007,
    "adExIaFCell": _ADAPTIVE_EXPONENTIAL,
    "spikeGenerator": _CLOCK,
    "IF_curr_alpha": _PYNN_LEAKY,
    "IF_curr_exp": _PYNN_LEAKY,
    "IF_cond_alpha": _PYNN_LEAKY,
    "IF_cond_exp": _PYNN_LEAKY,
    "EIF_cond_exp_isfa_ista": _PYNN_ADAPTING,
    "EIF_cond_alpha_isfa_ista": _PYNN_ADAPTING,
}


def _with_reset(element: Element) -> ImportedCell:
    kind = _WITH_RESETS[element.tag]
    if kind is _PYNN_ADAPTING and element.number("delta_T") > 0:
        kind = _PYNN_EXPONENTIAL
    numbers = {name: element.number(name, unit) for name, unit in kind.units.items()}
    texts = {name: f"({number_text(value)})" if value < 0 else number_text(value) for name, value in numbers.items()}
    is_of_pynn = "cm" in numbers
    cell = written.Cell()
    if is_of_pynn:
        cell["capacitance"] = f"{texts['cm']} nF"
    elif "C" in numbers:
        cell["capacitance"] = element.written("C", "pF")
    cell["states"] = {
        name: written.State(derivative=state.derivative.format_map(texts), initial=state.initial.format_map(texts))
        for name, state in kind.states.items()
    }
    spike = written.Spike(
        threshold=f"{number_text(numbers[kind.threshold])} mV",
        reset={name: value.format_map(texts) for name, value in kind.reset.items()},
    )
    if is_of_pynn:
        spike["refractory"] = f"{element.text('tau_refrac')} ms"
    elif "refract" in element.attributes:
        spike["refractory"] = element.written("refract", "ms")
    return ImportedCell(cell, written.Population(spike=spike))


def _traub_miles(element: Element) -> ImportedCell:
    """PyNN's HH_cond_exp, whose gates start closed."""

    def channel(conductance: str, reversal: str) -> written.Channel:
        return written.Channel(conductance=f"{element.text(conductance)} uS", reversal=f"{element.text(reversal)} mV")

    cell = written.Cell(
        extends="traub_miles",
        capacitance=f"{element.text('cm')} nF",
        parameters={"vt": f"{element.text('v_offset')} mV"},
        channels={
            "na": channel("gbar_Na", "e_rev_Na"),
            "k": channel("gbar_K", "e_rev_K"),
            "leak": channel("g_leak", "e_rev_leak"),
        },
        states={"v": written.State(derivative=f"{element.text('i_offset')} / {element.text('cm')}")},
    )
    settings = written.Population(
        initial={"v": f"{element.text('v_init')} mV", "na.m": 0, "na.h": 0, "k.n": 0},
        spike=written.Spike(threshold="0 mV"),
    )
    return ImportedCell(cell, settings)


def _fitzhugh_nagumo(element: Element) -> ImportedCell:
    """Its time is in seconds."""
    states = {
        "V": written.State(derivative=f"(V - V**3/3 - W + ({element.text('I')})) / 1000", initial=0),
        "W": written.State(derivative="0.08 * (V + 0.7 - 0.8*W) / 1000", initial=0),
    }
    return ImportedCell(written.Cell(states=states), written.Population())


_CONVERTERS = dict.fromkeys(_WITH_RESETS, _with_reset) | {
    "HH_cond_exp": _traub_miles,
    "fitzHughNagumoCell": _fitzhugh_nagumo,
    "pinskyRinzelCA3Cell": convert_pinsky_rinzel,
}
POINT_CELLS = tuple(_CONVERTERS)


def convert_point_cell(element: Element) -> ImportedCell:
    element.only()
    return _CONVERTERS[element.tag](element)
