"""PyNN's standard cell and synapse types. Parameters keep PyNN's names and units until `translation`."""

from typing import Any

from pyNN.standardmodels import ModelNotAvailable, StandardModelType, build_translations, cells, receptors, synapses

from hhstream.pynn import simulator


def unchanged(model: Any) -> dict[str, Any]:
    return build_translations(*((name, name) for name in model.default_parameters))


class HH_cond_exp(cells.HH_cond_exp):
    """A Traub-Miles cell with exponential conductances. It spikes when it passes -40 mV."""

    translations = unchanged(cells.HH_cond_exp)
    receptor_types = ("excitatory", "inhibitory")


class SpikeSourceArray(cells.SpikeSourceArray):
    translations = unchanged(cells.SpikeSourceArray)


class SpikeSourcePoisson(cells.SpikeSourcePoisson):
    translations = unchanged(cells.SpikeSourcePoisson)


class _Delayed:
    def _get_minimum_delay(self) -> float:
        return simulator.state.min_delay


class StaticSynapse(_Delayed, synapses.StaticSynapse):
    translations = unchanged(synapses.StaticSynapse)


class TsodyksMarkramSynapse(_Delayed, synapses.TsodyksMarkramSynapse):
    translations = unchanged(synapses.TsodyksMarkramSynapse)


UNAVAILABLE = {
    name: type(name, (ModelNotAvailable,), {"__module__": __name__})
    for module in (cells, synapses, receptors)
    for name, model in vars(module).items()
    if isinstance(model, type)
    and issubclass(model, StandardModelType)
    and model.__module__ == module.__name__
    and name not in globals()
}
