"""How each of NEURON's variables follows from the states that our engine samples."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from hhstream.errors import InputError
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.formats.nmodl.membranes import CellWriter, Inserted
from hhstream.formats.synapses.equations import CLOCK
from hhstream.model.diagram import VOLTAGE
from hhstream.model.symbolic.expression import Expr, Symbol, bind, lift, names_in
from hhstream.plugins.neuron.capture.capturing import Capture
from hhstream.plugins.neuron.capture.electrodes import Electrode
from hhstream.plugins.neuron.capture.groups import Group
from hhstream.plugins.neuron.capture.mechanisms import MembranePart
from hhstream.plugins.neuron.capture.sections import Floats
from hhstream.plugins.neuron.capture.synapses import Synapses, evaluate_for
from hhstream.plugins.neuron.internals.structures import Handle


class Frames(Protocol):
    """Some moments of a run, and what is known at those."""

    @property
    def times(self) -> Floats: ...

    @property
    def middles(self) -> Floats:
        """The middle of the step before each, which is when NEURON evaluates an electrode."""

    def state(self, name: str, node: int) -> Floats: ...

    def synapse(self, kind: str, instance: int) -> dict[str, Floats]: ...


Reading = Callable[[Frames], Floats]


class Readings:
    def __init__(self, capture: Capture) -> None:
        self.capture = capture
        self.anatomy = capture.anatomy
        self.tree = capture.tree
        self._writers: dict[int, CellWriter] = {}

    @cached_property
    def _electrodes(self) -> dict[int, list[Electrode]]:
        by_node: dict[int, list[Electrode]] = {}
        for electrode in self.capture.electrodes:
            by_node.setdefault(electrode.node, []).append(electrode)
        return by_node

    @cached_property
    def _groups(self) -> dict[int, Group]:
        return {cell: group for group in self.capture.groups for cell in group.cells}

    def voltage(self, node: int, frames: Frames) -> Floats:
        """An end with nothing on it has the mean of its neighbours, weighted by the conductances to them."""
        if not self.tree.is_an_end(node) or self.anatomy.is_loaded[node]:
            return frames.state(VOLTAGE, node)
        neighbours, conductances = self.tree.neighbours(node)
        return conductances / conductances.sum() @ [frames.state(VOLTAGE, each) for each in neighbours.tolist()]

    def _electrode_current(self, electrode: Electrode, frames: Frames) -> Floats:
        if electrode.resistance is None:
            return electrode.current(frames.middles, frames.times)
        return electrode.current(
            frames.times - 1e-9 * (frames.middles < frames.times), self.voltage(electrode.node, frames)
        )

    def _membrane_current(self, node: int, frames: Frames) -> Floats:
        """All that flows into a node, along the cable or from an electrode, leaves through its membrane. In nA."""
        own = self.voltage(node, frames)
        current = np.zeros(len(own))
        for neighbour, conductance in zip(*self.tree.neighbours(node), strict=True):
            current += conductance * (self.voltage(int(neighbour), frames) - own)
        for electrode in self._electrodes.get(node, ()):
            current += self._electrode_current(electrode, frames)
        return current

    def _in_the_membrane(self, node: int, formula: Callable[[CellWriter], Expr]) -> Reading:
        """The parameters are put in first, which drops the mechanisms that this compartment lacks."""
        group = self._groups[self.tree.cell_of[node]]
        if id(group) not in self._writers:
            self._writers[id(group)] = CellWriter(group.membrane)
        writer = self._writers[id(group)]
        place = int(np.searchsorted(group.nodes, node))
        general = formula(writer)

        def number(symbol: Symbol) -> Expr | None:
            return lift(float(writer.values[symbol.name][place])) if symbol.role == "parameter" else None

        expr = bind(general, number)
        clocks = {part.our_name(CLOCK) for part in group.parts}

        def reading(frames: Frames) -> Floats:
            known = {x.name: frames.times if x.name in clocks else frames.state(x.name, node) for x in expr.symbols}
            return evaluate_for([expr], known, len(frames.times))[0]

        return reading

    def of_part(self, part: MembranePart, node: int, expr: Expr) -> Reading:
        """Return the reading of a formula that is in a mechanism's own names."""

        def formula(writer: CellWriter) -> Expr:
            inserted: Inserted = next(each for each in writer.membrane.inserted if each.label == part.label)
            missing = names_in(expr, "parameter") - inserted.values.keys() - writer.membrane.values.keys()
            nodes = self._groups[self.tree.cell_of[node]].nodes
            inserted.values.update({key: part.by_node(key)[nodes] for key in missing})
            return writer.bound(inserted, expr)

        return self._in_the_membrane(node, formula)

    def _of_ion(self, node: int, key: str) -> Reading:
        for synapses in self.capture.synapses:
            if key in synapses.mechanism.currents and node in synapses.nodes:
                raise InputError(f"it records {key}, to which the synapse {synapses.name} adds")
        return self._in_the_membrane(node, lambda writer: writer.ion(key))

    def _of_synapse(self, synapses: Synapses, instance: int, key: str) -> Reading:
        expr = synapses.mechanism.variables[key]
        node = int(synapses.nodes[instance])
        if synapses.mechanism.pointer and instance not in synapses.releases:
            raise InputError(f"it records {key} of {synapses.name}, a graded synapse or a gap junction")
        more = {
            name: synapses.live.value(name)[instance] for name in names_in(expr, "parameter") - synapses.values.keys()
        }

        def reading(frames: Frames) -> Floats:
            known = more | frames.synapse(synapses.name, instance)
            if VOLTAGE in names_in(expr, "state"):
                known[VOLTAGE] = self.voltage(node, frames)
            return evaluate_for([expr], known, len(frames.times))[0]

        return reading

    def _of_node(self, variable: Handle) -> Reading | None:
        node = self.tree.by_row.get(variable.row)
        if node is not None and variable.column == self.anatomy.voltage_column:
            return partial(self.voltage, node)
        if node is None or not hoc().CVode().use_fast_imem():
            return None
        if Handle.of(self.tree.segments(np.array([node]))[0]._ref_i_membrane_).identity != variable.identity:
            return None
        for live in [*(part.live for part in self.capture.mechanisms.parts), *self.capture.mechanisms.synapses]:
            if live.mechanism.is_electrode and node in live.instances.nodes:
                raise InputError(f"it records i_membrane_ where {live.name} passes an ELECTRODE_CURRENT")
        return partial(self._membrane_current, node)

    def find(self, variable: Handle) -> Reading:
        """Raises InputError for a variable that we cannot give."""
        if reading := self._of_node(variable):
            return reading
        for kind, electrodes in self.capture.electrodes.by_kind.items():
            if electrodes and (found := self.anatomy.points[kind].find(variable, ["i"])):
                return partial(self._electrode_current, electrodes[found[0]])
        if (clamps := self.anatomy.points.get("IClamp")) and (found := clamps.find(variable, ["amp"])):
            waveform = self.capture.electrodes.by_kind["IClamp"][found[0]].levels[0].waveform
            return lambda frames: waveform.at(frames.times - 1e-9)
        for symbol, ion in self.anatomy.ions.items():
            if found := ion.find(variable, [f"{symbol}i", f"{symbol}o", f"e{symbol}", f"i{symbol}"]):
                return self._of_ion(int(ion.nodes[found[0]]), found[1])
        for part in self.capture.mechanisms.parts:
            instances = part.live.instances
            variables = part.live.mechanism.variables
            if (found := instances.find(variable, part.live.shown_keys)) and found[0] in part.members:
                return self.of_part(part, int(instances.nodes[found[0]]), variables[found[1]])
        for synapses in self.capture.synapses:
            if found := synapses.live.instances.find(variable, synapses.live.shown_keys):
                return self._of_synapse(synapses, *found)
        raise InputError("it records a variable that we cannot give, such as a GLOBAL or one of an artificial cell")
