"""The live NEURON model, read for one stretch of time."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.capture.anatomy import Anatomy
from hhstream.plugins.neuron.capture.electrodes import Electrodes, Span
from hhstream.plugins.neuron.capture.groups import Group, groups_of
from hhstream.plugins.neuron.capture.mechanisms import Mechanisms
from hhstream.plugins.neuron.capture.obstacles import Obstacles, outside_the_sections
from hhstream.plugins.neuron.capture.spikes import Spikes
from hhstream.plugins.neuron.capture.synapses import Bundle, Coupling, Synapses
from hhstream.plugins.neuron.internals import events, library
from hhstream.plugins.neuron.internals.copying import on_a_copy


def _send_waiting_spikes() -> None:
    """A detector that is above its threshold and has not fired yet would do so as NEURON's next step begins."""
    solver = hoc().CVode()
    interpolates = solver.active() and solver.condition_order() == 2
    if not interpolates and not any(sender.callback for sender in events.senders()):
        events.check_thresholds()


class Capture:
    """Whatever stands in the way is added to `obstacles`. If nothing does, `connect` completes the capture."""

    def __init__(self, anatomy: Anatomy, span: Span, most_synapse_types: float = math.inf) -> None:
        self.anatomy = anatomy
        self.tree = anatomy.tree
        self.span = span
        self.obstacles = obstacles = Obstacles()
        obstacles.messages += outside_the_sections()
        if library.has_step_callbacks():
            obstacles.of_serving.append("CVode.extra_scatter_gather: the script's code runs in every step")
        _send_waiting_spikes()
        self.queue = events.queued_events()
        self.mechanisms = Mechanisms(self.anatomy, obstacles)
        self.electrodes = Electrodes(self.anatomy, self.queue, span.start, obstacles)
        self.spikes = Spikes(self.anatomy, self.queue, obstacles)
        self.synapses: list[Synapses] = []
        self.bundles: list[Bundle] = []
        self.couplings: list[Coupling] = []
        for live in self.mechanisms.synapses:
            with obstacles.collect():
                synapses = Synapses(live, self.mechanisms, self.spikes)
                synapses.most_types = most_synapse_types
                if not synapses.releases:  # which adds their detectors
                    self.couplings += synapses.couplings()
                self.synapses.append(synapses)

    def _used_nodes(self) -> Iterator[int]:
        yield from (detector.node for detector in self.spikes.detectors)
        yield from (electrode.node for electrode in self.electrodes)
        yield from (coupling.source for coupling in self.couplings)
        for synapses in self.synapses:
            yield from np.unique(synapses.nodes).tolist()

    @cached_property
    def groups(self) -> list[Group]:
        ends = [node for node in self._used_nodes() if self.tree.is_an_end(node)]
        return groups_of(self.mechanisms, np.array(ends, np.int64))

    def outline(self) -> object:
        """Return what tells one model from another. Its values and its electrodes are no part of that."""
        mechanisms = [(part.label, id(part.live.mechanism), len(part.members)) for part in self.mechanisms.parts]
        mechanisms += [(each.name, id(each.mechanism), each.count) for each in self.synapses]
        return len(self.tree.cells), self.tree.size, tuple(mechanisms)

    def _values_in_use(self) -> bytes:
        """Return every value that we have read, as it is now."""
        rows = [row for instances in self.anatomy.everything() for row in instances.read_all()]
        rows += [events.read_weights(self.spikes.netcons, 0), np.array([hoc().celsius])]
        for live in [*(part.live for part in self.mechanisms.parts), *self.mechanisms.synapses]:
            rows += live.read_globals()
        return b"".join(row.tobytes() for row in rows)

    def _has_random_play(self) -> bool:
        """This is for a copy of the process. A distribution may well give the same value a few times over."""
        before = self._values_in_use()
        for _ in range(20):
            library.play_random_numbers()
        return self._values_in_use() != before

    def connect(self) -> None:
        """Work out the spikes of the artificial cells, and the connections. Raises all that stands in the way."""
        if self.tree.cells and hoc().List("Random").count():
            for group in self.groups:
                _ = group.membrane  # so that its values are in use
            if on_a_copy(self._has_random_play, "playing its random numbers"):
                self.obstacles.add("Random.play: this is not supported")
        self.obstacles.report()
        links = self.spikes.link(self.span.stop)
        at_the_start = self.spikes.add_train(np.array([self.span.start]))
        for synapses in self.synapses:
            with self.obstacles.collect():
                synapses.take_links(links)
                self.bundles += synapses.bundles(at_the_start)
        self.obstacles.report()
