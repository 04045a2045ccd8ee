"""A capture's network as our engine holds it, and where each of NEURON's nodes is in that."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hhstream.config.loading import load_config
from hhstream.config.morphology_schema import Location
from hhstream.engine.stepper import Stepper
from hhstream.model.diagram import VOLTAGE, state
from hhstream.network.build import build_network
from hhstream.network.forest.changing import compartment_ids
from hhstream.network.forest.pools import ABSENT
from hhstream.network.recording.samples import TraceSpec
from hhstream.network.recording.selection import Recording
from hhstream.plugins.neuron.capture.layout import Keys, Layout
from hhstream.plugins.neuron.capture.sections import Floats, Indices
from hhstream.plugins.neuron.capture.wiring import Wiring

_ONLY_AT_THE_START = 10**9  # a stride, in steps


class Sampled(NamedTuple):
    """One of our states, taken every `stride` steps from the start on."""

    state: str
    stride: int


Wanted = dict[Sampled, set[int]]  # the nodes at which each is to be traced


class Site(NamedTuple):
    """The entries of one of the engine's rows that hold a state, and the node of each."""

    trace: TraceSpec
    sampled: Sampled
    entries: Indices
    nodes: Indices


def _observing(layout: Layout, ends: list[int]) -> Keys:
    """The engine keeps the voltage at an end up to date only if the config has a trace there."""
    places = defaultdict[str, set[str]](set)
    for population, _, place in map(layout.address, ends):
        places[population].add(str(place))
    return {"traces": [{"population": name, "at": sorted(own)} for name, own in places.items()]}


def _all_states(wiring: Wiring) -> Iterator[tuple[str, Indices]]:
    """Yield each of our states, with the nodes that have it."""
    yield VOLTAGE, wiring.capture.anatomy.compartments.nodes
    for part in wiring.capture.mechanisms.parts:
        for key in part.states:
            yield part.our_name(key), part.nodes
    for name in dict.fromkeys(each.state for each in wiring.graded):
        yield name, np.unique([each.node for each in wiring.graded if each.state == name])


class Built:
    """`traced` has the sites of what is wanted, and `sites` those of all states. `run` has the config's keys."""

    def __init__(self, wiring: Wiring, run: Keys, wanted: Wanted) -> None:
        layout = wiring.layout
        tree = wiring.layout.tree
        ends = sorted({node for nodes in wanted.values() for node in nodes if tree.is_an_end(node)})
        config = load_config({"network": wiring.network(), "run": run, "record": _observing(layout, ends)})
        self.network = build_network(config)
        self.populations = [self.network.populations[each.name] for each in layout.populations]
        self.compartments = [tree.compartments_of(each.cells) for each in layout.populations]
        self._homes = layout.population_of[tree.cell_of]  # by node
        self._numbers = self._number_nodes(layout, ends)

        self.traced = [x for sampled, nodes in wanted.items() for x in self._sites(sampled, np.array(sorted(nodes)))]
        self.sites = [x for name, nodes in _all_states(wiring) for x in self._sites(Sampled(name, 0), nodes)]
        senders = tuple(dict.fromkeys(name for name, _ in layout.detected))
        traces = tuple(site.trace for site in self.traced + self.sites)
        self.stepper = Stepper(self.network, config.run, Recording(senders, traces, "float64"))
        self.stepper.warn = False

    def _number_nodes(self, layout: Layout, ends: list[int]) -> Indices:
        """Return each node's id in its forest, or the number of its cell if that is a plain point cell."""
        numbers = layout.index_of[layout.tree.cell_of]
        for population, nodes in zip(self.populations, self.compartments, strict=True):
            if population.branched:
                numbers[nodes] = population.branched.first_id + compartment_ids(population.branched)
        for node in ends:
            name, cell, place = layout.address(node)
            population = self.network.populations[name]
            assert population.branched and place
            cells = population.branched.cells
            (row,) = cells.shapes[cells.anatomy_of[cell]].find(Location(place, None), population.place, one=True)
            numbers[node] = population.branched.first_id + cells.first_ids[cell] + row
        return numbers

    def _holders(self, name: str, nodes: Indices) -> Iterator[tuple[str, Indices, Indices]]:
        """Yield each of the engine's populations that has a state at some of these nodes: its name, entries, nodes."""
        homes = self._homes[nodes]
        for number in np.unique(homes).tolist():
            population = self.populations[number]
            own = nodes[homes == number]
            if not population.branched and name in population.diagram.filters:
                yield population.name, self._numbers[own], own
        for forest in self.network.forests:
            members = [n for n, each in enumerate(self.populations) if each.branched and each.branched.forest is forest]
            own = nodes[np.isin(homes, members)]
            for pool in [forest.nodes] if name == VOLTAGE else forest.pools:
                if name in pool.population.diagram.filters:
                    entries = pool.entries_at(self._numbers[own])
                    yield pool.population.name, entries[entries != ABSENT], own[entries != ABSENT]

    def _sites(self, sampled: Sampled, nodes: Indices) -> Iterator[Site]:
        """A state with a stride of 0 is read from its rows. Its trace only makes the engine keep those ready."""
        for population, entries, own in self._holders(sampled.state, nodes):
            if len(order := np.argsort(entries)):
                trace = TraceSpec(
                    population=population,
                    variable=f"{sampled.state} every {sampled.stride}",
                    cells=entries[order] if sampled.stride else entries[:1],
                    stride=sampled.stride or _ONLY_AT_THE_START,
                    unit="",
                    meaning=lambda _: state(sampled.state),
                )
                yield Site(trace, sampled, entries[order], own[order])

    def rows(self, *, after: bool) -> Iterator[tuple[int, Floats]]:
        """Yield what the samplers would take before or after a step, each with the number of its site."""
        self.stepper.backend.synchronise()
        for number, site in enumerate(self.sites):
            population = site.trace.population
            for probe in self.stepper.plan.cells[population].probes:
                if probe.trace is site.trace and probe.after == after:
                    yield number, self.stepper.state.rows[population][probe.row.name][site.entries].astype(float)
