"""Starting a built network afresh for the next run, which is far quicker than building it again.

That works if only the membranes' values, the electrodes' courses and the given spikes have changed.
"""

import pickle

import numpy as np

from hhstream.config import schema
from hhstream.config.document import from_python
from hhstream.config.loading import validate
from hhstream.engine.live import LiveNetwork
from hhstream.model.diagram import VOLTAGE
from hhstream.network.cells.spike_sources import GivenTrains
from hhstream.network.forest.changing import by_id, has_parameter, plan_change
from hhstream.network.inputs.attaching import add_input, refuse_overlaps
from hhstream.network.parts import SpikeSource
from hhstream.network.randomness import Stream
from hhstream.network.values import as_one_number
from hhstream.plugins.neuron.capture.groups import MembraneValues, values_of
from hhstream.plugins.neuron.capture.layout import SOURCES, Keys
from hhstream.plugins.neuron.capture.sections import Floats
from hhstream.plugins.neuron.capture.wiring import Wiring
from hhstream.plugins.neuron.serving.built import Built, Wanted
from hhstream.program.state import padded_row


def _fixed_parts(wiring: Wiring, run: Keys, wanted: Wanted) -> bytes:
    """Return all of a network that cannot be changed once it is built."""
    capture = wiring.capture
    settings = {key: value for key, value in run.items() if key not in ("duration", "seed")}
    populations = [(each.cells, each.detectors) for each in wiring.layout.populations]
    groups = [group.outline() for group in capture.groups]
    electrodes = [(each.node, each.resistance is None) for each in capture.electrodes]
    traces = sorted((sampled, sorted(nodes)) for sampled, nodes in wanted.items())
    connections = wiring.synapses, wiring.projections, capture.couplings, len(capture.spikes.given)
    return pickle.dumps((settings, capture.tree.digest, populations, groups, electrodes, traces, connections))


class Kept:
    """A network that has just been built, with what it takes to start it again."""

    def __init__(self, built: Built, wiring: Wiring, run: Keys, wanted: Wanted) -> None:
        self.built = built
        self._fixed_parts = _fixed_parts(wiring, run, wanted)
        self._mechanisms = [part.live.mechanism for part in wiring.capture.mechanisms.parts]  # so their ids stay theirs
        self._values = values_of(wiring.capture.groups)
        state = built.stepper.state
        arrays = [row for rows in state.rows.values() for row in rows.values()]
        arrays += [*state.by_source.values(), built.stepper.program.ballot]
        self._at_the_start = [(array, array.copy()) for array in arrays]

    @staticmethod
    def is_possible(wiring: Wiring, run: Keys) -> bool:
        """A GPU holds copies of more values, and a random input has its seed built in."""
        return run["backend"] == "cpu" and all(group.has_only_plain_values() for group in wiring.capture.groups)

    def restart(self, wiring: Wiring, run: Keys, wanted: Wanted) -> bool:
        """Go back to the start, with a new capture's values. If that fails, the network is of no further use."""
        if _fixed_parts(wiring, run, wanted) != self._fixed_parts:
            return False
        values = values_of(wiring.capture.groups)
        if not self._change_parameters(values):
            return False
        self._values = values
        self._replace_inputs(wiring)
        self._set_initial_states(values.starts)
        self._rewind()
        return True

    def _change_parameters(self, values: MembraneValues) -> bool:
        built = self.built
        live = LiveNetwork(self.built.stepper)
        program = built.stepper.program
        before = self._values.parameters
        changed = {name: row for name, row in values.parameters.items() if row.tobytes() != before[name].tobytes()}
        for population, nodes in zip(built.populations, built.compartments, strict=True):
            own = {name: row[nodes] for name, row in changed.items() if not np.isnan(row[nodes]).all()}
            own = {name: np.where(np.isnan(row), np.nanmax(row), row) for name, row in own.items()}
            if branched := population.branched:
                by_node = {name: by_id(branched, row) for name, row in own.items() if has_parameter(branched, name)}
                change = plan_change(branched, by_node)
                if change.revives_a_channel:
                    return False
                live.change_branched(change)
            else:
                new = {name: as_one_number(row) for name, row in own.items() if name in population.parameters}
                live.change_parameters(population.name, new)
        return built.stepper.program is program  # or else it has other kernels now, and other rows

    def _replace_inputs(self, wiring: Wiring) -> None:
        network = self.built.network
        for population in network.populations.values():
            population.inputs.clear()
        for keys in wiring.inputs():
            document = from_python(keys, "an electrode")
            target = network.populations[keys["target"]]
            add_input(validate(schema.Input, document), target, Stream((0,)), document.root, wiring.capture.span.dt)
        for population in network.populations.values():
            refuse_overlaps(population.inputs)
        if SOURCES in network.sources:
            trains = wiring.spike_times()
            cells = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
            network.sources[SOURCES] = SpikeSource(SOURCES, len(trains), GivenTrains(np.concatenate(trains), cells))

    def _set_initial_states(self, starts: dict[str, Floats]) -> None:
        built = self.built
        for site in built.sites:
            if site.sampled.state in starts:
                population = built.network.populations[site.trace.population]
                values = starts[site.sampled.state]
                row = np.full(population.size, values[site.nodes[0]])  # the padding too has to compute harmlessly
                row[site.entries] = values[site.nodes]
                population.initial[site.sampled.state] = row
        for forest in built.network.forests:  # whose ends and detectors have a voltage too
            voltages = np.empty(forest.first_ids[-1])
            for population, nodes in zip(built.populations, built.compartments, strict=True):
                if population.branched and population.branched.forest is forest:
                    own = by_id(population.branched, starts[VOLTAGE][nodes])
                    voltages[population.branched.first_id :][: len(own)] = own
            solved = forest.solved_ids()
            forest.nodes.population.initial[VOLTAGE][forest.slots_of(solved)] = voltages[solved]
            for detector in forest.detectors:
                detector.population.initial[VOLTAGE] = voltages[detector.ids]

    def _rewind(self) -> None:
        stepper = self.built.stepper
        stepper.backend.synchronise()  # which empties a CPU's inboxes into the rings
        for array, start in self._at_the_start:
            array[...] = start
        for ring in stepper.state.rings.values():
            ring.fill(0)
        for name, cell in stepper.plan.cells.items():
            for key, row in stepper.state.rows[name].items():
                initial = cell.population.initial.get(cell.update.copies.get(key, key))
                if initial is not None:
                    row[:] = padded_row(initial, len(cell.population.owned), row.dtype)
            stepper.notice_parameters(name, cell.population.parameters)  # the first step has constants of its own
        stepper.state.step = 0
        stepper.backend.reload()
