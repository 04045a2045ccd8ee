"""NeuroML's standard cells with a reset, as whole-cell models in pF, nS and pA."""

from typing import Any, NamedTuple

from hhstream.plugins.neuroml.cells import ImportedCell
from hhstream.plugins.neuroml.elements import Element, number_text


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
POINT_CELLS = {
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


def convert_point_cell(element: Element) -> ImportedCell:
    element.only()
    kind = POINT_CELLS[element.tag]
    numbers = {name: element.number(name, unit) for name, unit in kind.units.items()}
    texts = {name: f"({number_text(x)})" if x < 0 else number_text(x) for name, x in numbers.items()}
    cell: dict[str, Any] = {"capacitance": element.written("C", "pF")} if "C" in numbers else {}
    cell["states"] = {
        name: {"derivative": derivative.format_map(texts), "initial": initial.format_map(texts)}
        for name, (derivative, initial) in kind.states.items()
    }
    spike: dict[str, Any] = {"threshold": f"{number_text(numbers[kind.threshold])} mV"}
    spike["reset"] = {name: value.format_map(texts) for name, value in kind.reset.items()}
    if "refract" in element.attributes:
        spike["refractory"] = element.written("refract", "ms")
    return ImportedCell(cell, {"spike": spike})
