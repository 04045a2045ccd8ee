"""NeuroML's pinskyRinzelCA3Cell: the soma and dendrite of Pinsky and Rinzel (1994), J Comput Neurosci 1:39.

Our `v` is the soma's voltage, and `Vd` the dendrite's. The soma has the share `pp` of the membrane. As NeuroML defines
the cell, nothing ever opens its AMPA and NMDA channels, so they are left out.
"""

from hhstream.formats.neuroml import written
from hhstream.formats.neuroml.cells import ImportedCell
from hhstream.formats.neuroml.elements import Element

_UNITS = {
    **dict.fromkeys(("iSoma", "iDend"), "uA/cm2"),
    **dict.fromkeys(("gLd", "gCa", "gKahp", "gKC", "gc"), "mS/cm2"),
    **dict.fromkeys(("eCa", "eK", "eL"), "mV"),
    "cm": "uF/cm2",
}
_DEFINITIONS = {
    "ICad": "gCa * sd**2 * (Vd - eCa)",
    "potassium_current": "(gKahp * qd + gKC * cd * min(Cad/250, 1)) * (Vd - eK)",
    "injected_current": "(iDend + gc * (v - Vd)) / (1 - pp)",
    "sd_opening": "1.6 / (1 + exp(-0.072 * (Vd - 5)))",
    "sd_closing": "0.1 / exprel((Vd + 8.9)/5)",
    "cd_rate": "2 * exp(-(Vd + 53.5)/27)",
    "cd_opening": "where(Vd < -10, exp((Vd + 50)/11 - (Vd + 53.5)/27) / 18.975, cd_rate)",
    "qd_opening": "min(0.00002 * Cad, 0.01)",
}
_OUR_NAMES = {"Vs": "v", "hs": "na.h", "ns": "kdr.n"}


def _soma_channels(element: Element) -> dict[str, written.Channel]:
    def channel(conductance: str, reversal: str) -> written.Channel:
        return written.Channel(
            conductance=element.written(conductance, "mS/cm2"), reversal=element.written(reversal, "mV")
        )

    m = written.Gate(power=2, instant=True, alpha="1.28 / exprel(-(v + 46.9)/4)", beta="1.4 / exprel((v + 19.9)/5)")
    h = written.Gate(alpha="0.128 * exp(-(v + 43)/18)", beta="4 / (1 + exp(-(v + 20)/5))")
    n = written.Gate(alpha="0.08 / exprel(-(v + 24.9)/5)", beta="0.25 * exp(-1 - 0.025*v)")
    return {
        "leak": channel("gLs", "eL"),
        "na": channel("gNa", "eNa") | written.Channel(gates={"m": m, "h": h}),
        "kdr": channel("gKdr", "eK") | written.Channel(gates={"n": n}),
    }


def convert_pinsky_rinzel(element: Element) -> ImportedCell:
    """Both voltages start at eL, the gate qd at qd0, and all else at 0."""
    if not 0 < element.number("pp") < 1:
        raise element.error("its pp, the soma's share of the membrane, must lie between 0 and 1")
    rest = element.text("eL", "mV")
    dendrite = "(injected_current - gLd * (Vd - eL) - ICad - potassium_current) / cm"
    states = {
        "v": written.State(derivative="(iSoma + gc * (Vd - v)) / (pp * cm)"),
        "Vd": written.State(derivative=dendrite, initial=rest),
        "Cad": written.State(derivative="-0.13 * ICad - 0.075 * Cad", initial=0),
        "sd": written.State(derivative="sd_opening - (sd_opening + sd_closing) * sd", initial=0),
        "cd": written.State(derivative="cd_opening - cd_rate * cd", initial=0),
        "qd": written.State(derivative="qd_opening - (qd_opening + 0.001) * qd", initial=element.text("qd0")),
    }
    cell = written.Cell(
        capacitance=element.written("cm", "uF/cm2"),
        parameters={name: element.written(name, unit) for name, unit in _UNITS.items()} | {"pp": element.text("pp")},
        define=dict(_DEFINITIONS),
        channels=_soma_channels(element),
        states=states,
    )
    settings = written.Population(initial={"v": f"{rest} mV", "na.h": 0, "kdr.n": 0})
    return ImportedCell(cell, settings, renamed=_OUR_NAMES, is_isolated=True)
