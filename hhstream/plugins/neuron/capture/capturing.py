"""The live NEURON model as one of our networks."""

from typing import Any

from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.capture.connections import SOURCES, Connections
from hhstream.plugins.neuron.capture.groups import Cells
from hhstream.plugins.neuron.capture.obstacles import Obstacles, outside_the_sections
from hhstream.plugins.neuron.capture.sections import STOCK_INPUTS, kind_of, mechanism_named
from hhstream.plugins.neuron.capture.stimuli import electrode_inputs, played_amplitudes
from hhstream.plugins.neuron.capture.vectors import find_spike_recorders


class Capture:
    """The model from NEURON's present time to `until`, in ms. In the network, time starts again at 0."""

    def __init__(self, until: float) -> None:
        h = hoc()
        mechanism_named.cache_clear()
        self.now, self.obstacles = float(h.t), Obstacles()
        self.obstacles.messages += outside_the_sections()
        netcons = [each for each in h.List("NetCon") if each.syn() is not None]
        self.spike_recorders = find_spike_recorders()
        self.counters = [each for each in h.List("APCount") if each.has_loc()]
        self.electrodes = [each for kind in STOCK_INPUTS for each in h.List(kind) if each.has_loc()]
        self.cells = Cells([*netcons, *self.spike_recorders], self.counters, self.obstacles)
        self.connections = Connections(netcons, self.cells, until, self.obstacles)

    def _inputs(self) -> list[dict[str, Any]]:
        plays, inputs = played_amplitudes(self.electrodes), []
        for electrode in self.electrodes:
            group, cell, compartment = self.cells.locate(electrode.get_segment(), electrode.hname())
            for written in electrode_inputs(kind_of(electrode), electrode, plays[electrode.hname()], self.now):
                inputs.append({"target": group.name, "cells": [cell], **group.at(compartment), **written})
        return inputs

    def write(self) -> dict[str, Any]:
        """Return the network, or raise all that stands in its way."""
        network: dict[str, Any] = {"cells": {}, "populations": {}}
        for group in self.cells.groups:
            with self.obstacles.collect():
                network["cells"][group.name], network["populations"][group.name] = group.write()
        for name, starts in self.connections.starts.items():
            network["populations"].get(name, {})["initial"] = starts
        if self.connections.spike_times:
            network["populations"][SOURCES] = {"spike_times": self.connections.spike_times}
        network |= {"synapses": self.connections.synapses, "projections": self.connections.projections()}
        with self.obstacles.collect():
            network["inputs"] = self._inputs()
        self.obstacles.report()
        return {key: part for key, part in network.items() if part}
