"""PyNN's STDP mechanisms, as our learning rules. Every spike pairs with all earlier ones."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from hhstream.config.cell_schema import Synapse
from hhstream.config.document import from_python
from hhstream.config.loading import validate
from hhstream.model.synapses.synapse_types import LearningRule, compile_synapse

if TYPE_CHECKING:
    from hhstream.pynn.models import STDPMechanism

# What scales a rise, and what scales a fall.
WEIGHT_DEPENDENCES = {
    "AdditiveWeightDependence": ("w_max", "w_max"),
    "MultiplicativeWeightDependence": ("(w_max - weight)", "(weight - w_min)"),
    "AdditivePotentiationMultiplicativeDepression": ("w_max", "(weight - w_min)"),
    "GutigWeightDependence": (
        "(w_max - w_min) * max((w_max - weight) / (w_max - w_min), 0)**mu_plus",
        "(w_max - w_min) * max((weight - w_min) / (w_max - w_min), 0)**mu_minus",
    ),
}


def _bounded(formula: str) -> str:
    return f"min(max({formula}, min(w_min, w_max)), max(w_min, w_max))"


def learning_rule(mechanism: "STDPMechanism", values: Mapping[str, float]) -> LearningRule:
    """Compile a mechanism with these parameter values.

    The trace `before` counts presynaptic spikes and `after` postsynaptic ones. Each decays with its time constant,
    and changes the weight at a spike on the other side.
    """
    if values["dendritic_delay_fraction"]:
        raise NotImplementedError("hhstream's delays are axonal. Give STDPMechanism dendritic_delay_fraction=0")
    rise, fall = WEIGHT_DEPENDENCES[mechanism.weight_dependence.form]
    if "eta" in values:  # Vogels et al. 2011
        taus = (values["tau"], values["tau"])
        on_pre = "weight + eta * (after - rho)"
        on_post = "weight + eta * before"
    else:
        taus = values["tau_plus"], values["tau_minus"]
        on_pre = f"weight - A_minus * after * {fall}"
        on_post = f"weight + A_plus * before * {rise}"
    learning = {
        "traces": dict(zip(("before", "after"), taus, strict=True)),
        "on_pre": {"before": "before + 1", "weight": _bounded(on_pre)},
        "on_post": {"after": "after + 1", "weight": _bounded(on_post)},
    }
    parameters = {name: value for name, value in values.items() if name != "tau"}
    keys = {"kind": "exponential", "tau": 1, "reversal": 0, "parameters": parameters, "learning": learning}
    document = from_python(keys, "STDPMechanism")
    rule = compile_synapse("rule", validate(Synapse, document), document.root).learning
    assert rule
    return rule
