"""PyNN's standard cell and synapse types. Parameters keep PyNN's names and units until `translation`."""

from types import ModuleType
from typing import Any

from pyNN.standardmodels import ModelNotAvailable, StandardModelType, build_translations, cells, receptors, synapses

from hhstream.pynn import simulator
from hhstream.pynn.cell_models import MODELS, SIDES
from hhstream.pynn.learning_rules import WEIGHT_DEPENDENCES


def unchanged(model: type[StandardModelType]) -> dict[str, Any]:
    """Return PyNN's table of translations for a type whose parameters keep their names and units."""
    return build_translations(*((name, name) for name in model.default_parameters))


def _adopted(module: ModuleType, name: str, **more: object) -> type:
    """Return our own form of one of PyNN's types. `form` names it, in a user's subclass too."""
    model = getattr(module, name)
    own = {"translations": unchanged(model), "form": name, "__module__": __name__, "__doc__": model.__doc__}
    return type(name, (model,), own | more)


_SOURCES = ("SpikeSourceArray", "SpikeSourcePoisson", "SpikeSourcePoissonRefractory", "SpikeSourceGamma")
CELL_TYPES = {name: _adopted(cells, name, receptor_types=tuple(SIDES)) for name in MODELS}
CELL_TYPES |= {name: _adopted(cells, name) for name in _SOURCES}
RULE_PARTS = {name: _adopted(synapses, name) for name in (*WEIGHT_DEPENDENCES, "SpikePairRule", "Vogels2011Rule")}
globals().update(CELL_TYPES | RULE_PARTS)


class _Delayed:
    def _get_minimum_delay(self) -> float:
        return simulator.state.min_delay


class StaticSynapse(_Delayed, synapses.StaticSynapse):
    translations = unchanged(synapses.StaticSynapse)


class TsodyksMarkramSynapse(_Delayed, synapses.TsodyksMarkramSynapse):
    translations = unchanged(synapses.TsodyksMarkramSynapse)


class STDPMechanism(_Delayed, synapses.STDPMechanism):
    base_translations = build_translations(*((name, name) for name in ("weight", "delay", "dendritic_delay_fraction")))

    def _build_translations(self) -> None:
        """PyNN's own adds to a dict that all mechanisms share."""
        if self.voltage_dependence or not (self.timing_dependence and self.weight_dependence):
            raise NotImplementedError("hhstream's STDPMechanism takes a timing and a weight dependence, and no other")
        self.translations = (
            self.base_translations | self.timing_dependence.translations | self.weight_dependence.translations
        )


UNAVAILABLE = {
    name: type(name, (ModelNotAvailable,), {"__module__": __name__})
    for module in (cells, synapses, receptors)
    for name, model in vars(module).items()
    if isinstance(model, type)
    and issubclass(model, StandardModelType)
    and model.__module__ == module.__name__
    and name not in globals()
}
