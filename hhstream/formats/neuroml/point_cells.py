"""NeuroML's standard cells without a shape, as whole-cell models in pF, nS and pA."""

from typing import Any, NamedTuple

from hhstream.formats.neuroml.cells import ImportedCell
from hhstream.formats.neuroml.elements import Element, number_text


class _PointCell(NamedTuple):
    """The formulas name the element's attributes in braces."""

    units: dict[str, str]  # of each attribute
    states: dict[str, tuple[str, str]]  # the derivative, and the initial value
    threshold: str
    reset: dict[str, str]


_LEAKY = {"leakReversal": "mV", "thresh": "mV", "reset": "mV"}
_BY_TAU = _PointCell(
    _LEAKY | {"tau": "ms"}, {"v": ("({leakReversal} - v) / {tau}", "{leakReversal}")}, "thresh", {"v": "{reset}"}
)
_BY_CONDUCTANCE = _BY_TAU._replace(
    units=_LEAKY | {"C": "pF", "leakConductance": "nS"},
    states={"v": ("{leakConductance} * ({leakReversal} - v) / {C}", "{leakReversal}")},
)
# PyNN's cells have plain numbers in ms, mV, nF, nA and uS.
_PYNN_LEAKY = _PointCell(
    dict.fromkeys(("cm", "i_offset", "tau_m", "v_rest", "v_init", "v_reset", "v_thresh"), ""),
    {"v": ("({v_rest} - v) / {tau_m} + {i_offset} / {cm}", "{v_init}")},
    "v_thresh",
    {"v": "{v_reset}"},
)
_PYNN_ADAPTING = _PointCell(
    _PYNN_LEAKY.units | dict.fromkeys(("a", "b", "tau_w", "delta_T", "v_spike"), ""),
    {
        "v": ("({v_rest} - v) / {tau_m} + ({i_offset} - w) / {cm}", "{v_init}"),
        "w": ("({a} * (v - {v_rest}) - w) / {tau_w}", "0"),
    },
    "v_thresh",
    {"v": "{v_reset}", "w": "w + {b}"},
)
_UPSTROKE = " + {delta_T} * exp((v - {v_thresh})/{delta_T}) / {tau_m}"  # which a delta_T of 0 leaves out
_PYNN_EXPONENTIAL = _PYNN_ADAPTING._replace(
    states=_PYNN_ADAPTING.states | {"v": (_PYNN_ADAPTING.states["v"][0] + _UPSTROKE, "{v_init}")}, threshold="v_spike"
)
_WITH_RESETS = {
    **dict.fromkeys(("IF_curr_alpha", "IF_curr_exp", "IF_cond_alpha", "IF_cond_exp"), _PYNN_LEAKY),
    **dict.fromkeys(("EIF_cond_exp_isfa_ista", "EIF_cond_alpha_isfa_ista"), _PYNN_ADAPTING),
    # Its voltage is a clock, which gains 1 mV in a ms.
    "spikeGenerator": _PointCell({"period": "ms"}, {"v": ("1", "0")}, "period", {"v": "0"}),
    "iafTauCell": _BY_TAU,
    "iafTauRefCell": _BY_TAU,
    "iafCell": _BY_CONDUCTANCE,
    "iafRefCell": _BY_CONDUCTANCE,
    "izhikevichCell": _PointCell(
        {"v0": "mV", "thresh": "mV", "a": "", "b": "", "c": "", "d": ""},
        {"v": ("0.04*v**2 + 5*v + 140 - U", "{v0}"), "U": ("{a} * ({b}*v - U)", "{b} * {v0}")},
        "thresh",
        {"v": "{c}", "U": "U + {d}"},
    ),
    "izhikevich2007Cell": _PointCell(
        dict.fromkeys(("v0", "vr", "vt", "vpeak", "c"), "mV")
        | {"C": "pF", "k": "nS/mV", "a": "1/ms", "b": "nS", "d": "pA"},
        {"v": ("({k} * (v - {vr}) * (v - {vt}) - u) / {C}", "{v0}"), "u": ("{a} * ({b} * (v - {vr}) - u)", "0")},
        "vpeak",
        {"v": "{c}", "u": "u + {d}"},
    ),
    "adExIaFCell": _PointCell(
        dict.fromkeys(("EL", "VT", "thresh", "reset", "delT"), "mV")
        | {"C": "pF", "gL": "nS", "tauw": "ms", "a": "nS", "b": "pA"},
        {
            "v": ("({gL} * ({EL} - v + {delT} * exp((v - {VT})/{delT})) - w) / {C}", "{EL}"),
            "w": ("({a} * (v - {EL}) - w) / {tauw}", "0"),
        },
        "thresh",
        {"v": "{reset}", "w": "w + {b}"},
    ),
}


POINT_CELLS = (*_WITH_RESETS, "HH_cond_exp", "fitzHughNagumoCell")


def _traub_miles(element: Element) -> ImportedCell:
    """PyNN's HH_cond_exp, whose gates start closed."""

    def value(name: str, unit: str) -> str:
        return f"{number_text(element.number(name))} {unit}"

    names = {"na": ("gbar_Na", "e_rev_Na"), "k": ("gbar_K", "e_rev_K"), "leak": ("g_leak", "e_rev_leak")}
    channels = {key: {"conductance": value(g, "uS"), "reversal": value(e, "mV")} for key, (g, e) in names.items()}
    offset = f"{number_text(element.number('i_offset'))} / {number_text(element.number('cm'))}"
    cell = {"extends": "traub_miles", "capacitance": value("cm", "nF"), "parameters": {"vt": value("v_offset", "mV")}}
    cell |= {"channels": channels, "states": {"v": {"derivative": offset}}}
    start = {"v": value("v_init", "mV"), "na.m": 0, "na.h": 0, "k.n": 0}
    return ImportedCell(cell, {"initial": start, "spike": {"threshold": "0 mV"}})


def _fitzhugh_nagumo(element: Element) -> ImportedCell:
    """Its time is in seconds."""
    drive = number_text(element.number("I"))
    rates = {"V": f"(V - V**3/3 - W + ({drive})) / 1000", "W": "0.08 * (V + 0.7 - 0.8*W) / 1000"}
    return ImportedCell({"states": {name: {"derivative": rate, "initial": 0} for name, rate in rates.items()}}, {})


def convert_point_cell(element: Element) -> ImportedCell:
    element.only()
    if element.tag not in _WITH_RESETS:
        return _traub_miles(element) if element.tag == "HH_cond_exp" else _fitzhugh_nagumo(element)
    kind = _WITH_RESETS[element.tag]
    if kind is _PYNN_ADAPTING and element.number("delta_T") > 0:
        kind = _PYNN_EXPONENTIAL
    numbers = {name: element.number(name, unit) for name, unit in kind.units.items()}
    texts = {name: f"({number_text(x)})" if x < 0 else number_text(x) for name, x in numbers.items()}
    cell: dict[str, Any] = {"capacitance": element.written("C", "pF")} if "C" in numbers else {}
    if "cm" in numbers:
        cell["capacitance"] = f"{texts['cm']} nF"
    cell["states"] = {
        name: {"derivative": derivative.format_map(texts), "initial": initial.format_map(texts)}
        for name, (derivative, initial) in kind.states.items()
    }
    spike: dict[str, Any] = {"threshold": f"{number_text(numbers[kind.threshold])} mV"}
    spike["reset"] = {name: value.format_map(texts) for name, value in kind.reset.items()}
    if "refract" in element.attributes:
        spike["refractory"] = element.written("refract", "ms")
    if "cm" in numbers:
        spike["refractory"] = f"{number_text(element.number('tau_refrac'))} ms"
    return ImportedCell(cell, {"spike": spike})
