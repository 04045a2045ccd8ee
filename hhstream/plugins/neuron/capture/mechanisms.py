"""The mechanisms of the live model: their equations, and the values that they have now."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hhstream.errors import InputError
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.formats.nmodl.mechanisms import Mechanism
from hhstream.formats.nmodl.membranes import Inserted, Ion
from hhstream.formats.synapses.equations import CLOCK
from hhstream.plugins.neuron.capture.anatomy import Anatomy
from hhstream.plugins.neuron.capture.instances import Instances, PointProcesses
from hhstream.plugins.neuron.capture.obstacles import Obstacles
from hhstream.plugins.neuron.capture.sections import Floats, Indices
from hhstream.plugins.neuron.capture.translations import mechanism_named

STOCK_POINT_PROCESSES = ("IClamp", "SEClamp", "VClamp", "APCount", "PointProcessMark")  # which need no translation


@dataclass
class LiveMechanism:
    mechanism: Mechanism
    instances: Instances
    anatomy: Anatomy
    _values: dict[str, Floats] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.instances.name

    def _ion_of(self, key: str) -> Instances:
        """Return the ion that has a concentration or a reversal potential."""
        (ion,) = (x for x in self.mechanism.ions if key in (f"{x}i", f"{x}o", f"e{x}"))
        return self.anatomy.ions[ion]

    def read_ion(self, key: str) -> Floats:
        ion = self._ion_of(key)
        return self.anatomy.by_node(ion, ion.read(key))[self.instances.nodes]

    def read(self, key: str) -> Floats:
        if key in self.mechanism.concentrations:
            return self.read_ion(key)
        if key in self.mechanism.per_place or key in self.mechanism.currents:
            return self.instances.read(key)
        if key in ("area", "diam"):
            tree = self.anatomy.tree
            if tree.is_an_end(self.instances.nodes.max()):
                raise InputError(f"{self.name}: it reads its {key}, and is at the very end of a section")
            return (tree.areas if key == "area" else tree.diameters)[self.instances.nodes]
        name, _, index = key.partition("[")
        value = getattr(hoc(), name if name in (CLOCK, "celsius") else f"{name}_{self.name}")
        return np.full(len(self.instances), float(value[int(index[:-1])] if index else value))

    def value(self, key: str) -> Floats:
        """Return a parameter or a state of each instance, as it was when it was first asked for."""
        if key not in self._values:
            self._values[key] = self.read(key)
        return self._values[key]

    def read_globals(self) -> list[Floats]:
        """Return the GLOBAL parameters that have been asked for, as they are now."""
        return [self.read(key)[:1] for key in self._values if key not in self.mechanism.per_place]

    def write(self, key: str, values: Floats) -> None:
        if key in self.mechanism.concentrations:
            ion = self._ion_of(key)
            row = self.anatomy.by_node(ion, ion.read(key))
            row[self.instances.nodes] = values
            ion.write(key, row[ion.nodes])
        else:
            self.instances.write(key, values)

    @cached_property
    def shown_keys(self) -> list[str]:
        """The variables that a script can point at, and that we have a formula for."""
        mechanism = self.mechanism
        ionic = {*mechanism.concentrations, *(f"i{ion}" for ion in mechanism.ions)}
        is_range = mechanism.per_place - mechanism.concentrations.keys()
        keys = [
            key for key in mechanism.variables if key in is_range or (key in mechanism.currents and key not in ionic)
        ]
        (owner,) = self.instances.owners(np.array([0]))
        return [key for key in keys if self.instances.has(key, owner)]


@dataclass
class MembranePart:
    """Some instances of a mechanism, no two in one compartment. `label` tells the parts of one kind apart."""

    label: str
    live: LiveMechanism
    members: Indices

    @property
    def nodes(self) -> Indices:
        return self.live.instances.nodes[self.members]

    @property
    def states(self) -> list[str]:
        return [*self.live.mechanism.rates, *self.live.mechanism.scheme_states]

    def our_name(self, key: str) -> str:
        """Return the name that one of its states has in our cell types."""
        return Inserted(self.live.mechanism, self.label, np.ones(1, bool), {}).name(key)

    def by_node(self, key: str) -> Floats:
        row = np.full(self.live.anatomy.tree.size, np.nan)
        row[self.nodes] = self.live.value(key)[self.members]
        return row


def _parts_of(live: LiveMechanism) -> list[MembranePart]:
    parts = list[MembranePart]()
    left = np.arange(len(live.instances))
    while len(left):
        _, firsts = np.unique(live.instances.nodes[left], return_index=True)
        label = f"{live.name}_{len(parts) + 1}" if parts else live.name
        parts.append(MembranePart(label, live, left[firsts]))
        left = np.delete(left, firsts)
    return parts


class Mechanisms:
    """All that have a translation, sorted into the parts of the membranes and the synapses."""

    def __init__(self, anatomy: Anatomy, obstacles: Obstacles) -> None:
        self.anatomy = anatomy
        self.parts: list[MembranePart] = []
        self.synapses: list[LiveMechanism] = []
        if not anatomy.tree.cells:
            obstacles.add("NEURON has no sections, so there is no membrane to simulate")
        if anatomy.tree.has_rall_branches:
            obstacles.add("rallbranch: only 1 is supported")
        for name, instances in (anatomy.densities | anatomy.points).items():
            if name not in STOCK_POINT_PROCESSES:
                with obstacles.collect():
                    mechanism = mechanism_named(name, is_point_process=isinstance(instances, PointProcesses))
                    self._add(LiveMechanism(mechanism, instances, anatomy), obstacles)

    def _add(self, live: LiveMechanism, obstacles: Obstacles) -> None:
        mechanism = live.mechanism
        tree = self.anatomy.tree
        nodes = live.instances.nodes
        if mechanism.unfollowed:
            names = ", ".join(mechanism.unfollowed)
            obstacles.of_serving.append(f"{live.name}: {names} builds up from step to step, and is no STATE")
        if mechanism.needs_one_instance and len(nodes) > 1:
            obstacles.add(f"{live.name}: its instances share {mechanism.needs_one_instance[0]}, which is not RANGE")
        for key in sorted(mechanism.uniform):
            if np.ptp(live.value(key)):
                obstacles.add(f"{live.name}: {key} differs from place to place, but NEURON has one TABLE for all")
        if mechanism.is_synapse and (mechanism.extremes or mechanism.is_random):
            obstacles.add(f"{live.name}: this synapse keeps an extreme, or draws random numbers")
        elif mechanism.is_synapse:
            self.synapses.append(live)
        elif not (mechanism.equations or mechanism.extremes) and mechanism.is_point_process:
            return
        elif tree.is_an_end(nodes.max()):
            obstacles.add(f"{live.name}: only synapses and the stock electrodes can be at the very end of a section")
        elif mechanism.diffuses and any(len(tree.cells[cell].compartments) > 1 for cell in set(tree.cell_of[nodes])):
            obstacles.add(f"{live.name}: LONGITUDINAL_DIFFUSION between compartments is not supported")
        else:
            self.parts += _parts_of(live)

    @cached_property
    def voltages(self) -> Floats:
        return self.anatomy.nodes.read("v")

    @cached_property
    def capacitances(self) -> Floats:
        return self.anatomy.compartments.read("cm")

    @cached_property
    def ions(self) -> dict[str, Ion]:
        """With values for all nodes."""
        anatomy = self.anatomy
        ions = {}
        for symbol, found in anatomy.ions.items():
            names = (f"{symbol}i", f"{symbol}o", f"e{symbol}")
            values = {name: anatomy.by_node(found, found.read(name)) for name in names}
            follows = anatomy.by_node(found, anatomy.follows_concentrations(symbol))
            ions[symbol] = Ion(hoc().ion_charge(found.name), values, follows)
        return ions
