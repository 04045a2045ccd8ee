"""PyNN's standard cells, as our cell types.

Our per-area units are PyNN's own on a cell of 1e5 um2: uS, nF and nA. So numbers carry over unchanged.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from hhstream.network.values import Numbers

ByName = Mapping[str, Numbers]
SIDES = {"excitatory": "E", "inhibitory": "I"}
_INSTANT = 1e-4  # ms. A step in voltage is a current this brief, whose charge arrives whole

_LEAKY = {"parameters": {"v_reset": 0}, "channels": {"leak": {"conductance": 0, "reversal": 0}}}
CELLS: dict[str, Any] = {
    "leaky": _LEAKY,
    "adapting": {
        "extends": "leaky",
        "parameters": dict.fromkeys(["tau_sfa", "q_sfa", "tau_rr", "q_rr"], 1),
        "channels": {name: {"conductance": f"g_{name[0]} / 1000", "reversal": 0} for name in ("sfa", "rr")},
        "filters": {f"g_{name[0]}": {"tau": f"tau_{name}", "input": 0} for name in ("sfa", "rr")},
    },
    "exponential": {
        "extends": "leaky",
        "parameters": dict.fromkeys(["a", "b", "delta_T", "tau_w", "v_thresh"], 1),
        "channels": {
            "upstroke": {"current": "-leak.conductance * delta_T * exp(min((v - v_thresh) / max(delta_T, 1e-9), 50))"},
            "adaptation": {"current": "w"},
        },
        "filters": {"w": {"tau": "tau_w", "input": "a / 1000 * (v - leak.reversal)"}},
    },
    "izhikevich": {
        "capacitance": 0.001,  # so that 1 pA moves v by 1 mV/ms, as in PyNN's other back ends
        "parameters": dict.fromkeys("abcd", 1),
        "states": {"v": {"derivative": "0.04*v**2 + 5*v + 140 - u"}, "u": {"derivative": "a * (b*v - u)"}},
    },
}
_SHAPES = {
    "cond_exp": {"kind": "exponential", "tau": 1, "reversal": 0},
    "cond_alpha": {"kind": "alpha", "tau": 1, "reversal": 0},
    "curr_exp": {"kind": "exponential", "tau": 1, "current_based": True},
    "curr_alpha": {"kind": "alpha", "tau": 1, "current_based": True},
    "delta": {
        "kind": "kinetic",
        "current_based": True,
        "parameters": {"cm": 1},
        "states": {"i": {"derivative": f"-i / {_INSTANT}"}},
        "on_spike": {"i": f"i + cm / {_INSTANT}"},
        "open": "i",
    },
}
SYNAPSES = {f"{side}_{shape}": spec for shape, spec in _SHAPES.items() for side in SIDES}


class CellModel(NamedTuple):
    """How one of PyNN's cell types maps to ours. The functions take PyNN's parameters, by PyNN's names."""

    cell: str
    shape: str  # of its synapses
    own_states: dict[str, str]  # ours, by PyNN's name
    own_parameters: Callable[[ByName], ByName]
    threshold: Callable[[ByName], Numbers]
    reset: dict[str, str]

    def synapse(self, receptor: str) -> str:
        """Name our synapse type for the receptor "excitatory" or "inhibitory"."""
        return f"{receptor}_{self.shape}"

    @property
    def states(self) -> dict[str, str]:
        """Our name for each of PyNN's state variables, those of the synapses included."""
        letter = "g" if self.shape.startswith("cond") else "i"
        return self.own_states | {f"{letter}syn_{side[:3]}": f"{self.synapse(side)}.{letter}" for side in SIDES}

    def parameters(self, values: ByName) -> dict[str, Numbers]:
        """Return our parameters of the cell and of its synapses, given PyNN's."""
        parameters = dict(self.own_parameters(values))
        for side, letter in SIDES.items():
            own = {"tau": f"tau_syn_{letter}", "reversal": f"e_rev_{letter}"}
            parameters |= {f"{self.synapse(side)}.{key}": values[name] for key, name in own.items() if name in values}
            if self.shape == "delta":
                parameters[f"{self.synapse(side)}.cm"] = values.get("cm", CELLS["izhikevich"]["capacitance"])
        return parameters


_TRAUB_NAMES = {
    "gbar_Na": "na.conductance",
    "gbar_K": "k.conductance",
    "g_leak": "leak.conductance",
    "cm": "capacitance",
    "v_offset": "vt",
    "e_rev_Na": "na.reversal",
    "e_rev_K": "k.reversal",
    "e_rev_leak": "leak.reversal",
}


def _traub(values: ByName) -> ByName:
    return {ours: values[name] for name, ours in _TRAUB_NAMES.items()}


def _integrating(cell: str) -> Callable[[ByName], ByName]:
    """Return the translation of an integrate-and-fire cell's parameters. Its leak is cm / tau_m."""

    def parameters(values: ByName) -> ByName:
        leak = {"leak.conductance": values["cm"] / values["tau_m"], "leak.reversal": values["v_rest"]}
        own = {name: values[name] for name in ["v_reset", *CELLS[cell]["parameters"]]}
        reversals = {f"{name}.reversal": values[f"e_rev_{name}"] for name in ("sfa", "rr") if cell == "adapting"}
        return {"capacitance": values["cm"], **leak, **own, **reversals}

    return parameters


def _leaky(shape: str) -> CellModel:
    return CellModel(
        cell="leaky",
        shape=shape,
        own_states={"v": "v"},
        own_parameters=_integrating("leaky"),
        threshold=lambda values: values["v_thresh"],
        reset={"v": "v_reset"},
    )


def _exponential(shape: str) -> CellModel:
    def threshold(values: ByName) -> Numbers:
        """Without its upstroke, the cell fires at v_thresh itself."""
        return values["v_spike"] + (values["delta_T"] == 0) * (values["v_thresh"] - values["v_spike"])

    return CellModel(
        cell="exponential",
        shape=shape,
        own_states={"v": "v", "w": "w"},
        own_parameters=_integrating("exponential"),
        threshold=threshold,
        reset={"v": "v_reset", "w": "w + b"},
    )


MODELS = {
    # Its threshold is that of PyNN's Brian2 back end.
    "HH_cond_exp": CellModel(
        cell="traub_miles",
        shape="cond_exp",
        own_states={"v": "v", "m": "na.m", "h": "na.h", "n": "k.n"},
        own_parameters=_traub,
        threshold=lambda _: -40.0,
        reset={},
    ),
    **{f"IF_{shape}": _leaky(shape) for shape in ("cond_exp", "cond_alpha", "curr_exp", "curr_alpha")},
    "IF_curr_delta": _leaky("delta"),
    "IF_cond_exp_gsfa_grr": _leaky("cond_exp")._replace(
        cell="adapting",
        own_states={name: name for name in ("v", "g_s", "g_r")},
        own_parameters=_integrating("adapting"),
        reset={"v": "v_reset", "g_s": "g_s + q_sfa", "g_r": "g_r + q_rr"},
    ),
    **{f"EIF_{shape}_isfa_ista": _exponential(shape) for shape in ("cond_exp", "cond_alpha")},
    "Izhikevich": CellModel(
        cell="izhikevich",
        shape="delta",
        own_states={"v": "v", "u": "u"},
        own_parameters=lambda values: {name: values[name] for name in "abcd"},
        threshold=lambda _: 30.0,
        reset={"v": "c", "u": "u + d"},
    ),
}
