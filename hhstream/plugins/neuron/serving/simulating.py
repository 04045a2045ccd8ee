"""Running a capture on our engine. Nothing in NEURON changes here."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hhstream.config.loading import load_config
from hhstream.engine.simulation import prepare
from hhstream.errors import collected_warnings
from hhstream.model.diagram import VOLTAGE
from hhstream.plugins.neuron.capture.capturing import Capture
from hhstream.plugins.neuron.capture.layout import Keys, Layout
from hhstream.plugins.neuron.capture.sections import Floats, Indices
from hhstream.plugins.neuron.serving.settings import Settings
from hhstream.program.team import Team
from hhstream.results.memory import collect
from hhstream.results.result import Result


class Sampled(NamedTuple):
    """One of our states, taken every `stride` steps from the start on."""

    state: str
    stride: int


@dataclass
class Outcome:
    finals: dict[str, Floats] = field(default_factory=dict)  # by our state, for all nodes; NaN where it has not moved
    traces: dict[tuple[Sampled, int], Floats] = field(default_factory=dict)  # with the node
    trains: list[Floats] = field(default_factory=list)  # all of the capture's, in NEURON's time
    too_coarse: str | None = None  # what showed that the step is
    notes: list[str] = field(default_factory=list)


class Simulator:
    def __init__(self, capture: Capture, settings: Settings) -> None:
        self.capture, self.settings, self.layout = capture, settings, Layout(capture)
        self.network = self.layout.network()

    def _all_states(self) -> dict[str, Indices]:
        """Return the nodes that have each of our states."""
        states = defaultdict[str, list[Indices]](list)
        for group in self.capture.groups:
            states[VOLTAGE].append(group.nodes)
            for inserted in group.membrane.inserted:
                for key in group.moving_states(inserted):
                    states[inserted.name(key)].append(group.nodes[inserted.present])
        for _, _, name, node in self.layout.graded:
            states[name].append(np.array([node]))
        return {name: np.unique(np.concatenate(parts)) for name, parts in states.items()}

    def _trace_keys(self, name: str, sampled: Sampled, nodes: Indices) -> list[Keys]:
        cells, places = defaultdict[str, set[int]](set), defaultdict[str, set[str]](set)
        for population, cell, place in map(self.layout.address, nodes.tolist()):
            cells[population].add(cell)
            places[population] |= {place} if place else set()
        common = {"define": {name: sampled.state}, "every": sampled.stride * self.capture.span.dt}
        return [
            {"population": population, "cells": sorted(own), **common}
            | ({"at": sorted(places[population])} if places[population] else {})
            for population, own in cells.items()
        ]

    def _columns(self, result: Result, name: str, nodes: Indices) -> list[Floats]:
        """Return a trace's values at each of these nodes."""
        columns: dict[str, dict[tuple[int, str | None], Floats]] = {}
        found = []
        for population, cell, place in map(self.layout.address, nodes.tolist()):
            if population not in columns:
                trace = result.trace(population, name)
                places = [place] * len(trace.cells) if trace.places is None else trace.places.tolist()
                columns[population] = dict(
                    zip(zip(trace.cells.tolist(), places, strict=True), trace.values.T, strict=True)
                )
            found.append(columns[population][cell, place])
        return found

    def run(self, steps: int, wanted: dict[Sampled, set[int]], seed: int = 0) -> Outcome:
        """Take this many steps from the captured state. `wanted` has the nodes at which each state is to be traced."""
        span, outcome = self.capture.span, Outcome()
        finals = {Sampled(name, steps): nodes for name, nodes in self._all_states().items()}
        traced = [*finals.items(), *((sampled, np.array(sorted(nodes))) for sampled, nodes in wanted.items())]
        traces = [keys for n, each in enumerate(traced) for keys in self._trace_keys(f"traced_{n}", *each)]
        has_clamps = any(each.resistance is not None for each in self.capture.electrodes)
        # A sample is taken at the start of a step, so the one at the end needs a step more.
        run = self.settings.run_keys(may_refine=not has_clamps) | {"duration": (steps + 1) * span.dt, "dt": span.dt}
        run["seed"] = seed
        config = {"network": self.network, "run": run, "record": {"traces": traces, "precision": "float64"}}
        with collected_warnings() as outcome.notes:
            stepper, description = prepare(load_config(config), Team())
            stepper.warn = False
            try:
                result = collect(description, 0, steps + 1, stepper.advance(steps + 1))
            finally:
                stepper.close()
        outcome.too_coarse = stepper.too_coarse

        for number, (sampled, nodes) in enumerate(traced):
            columns = self._columns(result, f"traced_{number}", nodes)
            if number < len(finals):
                outcome.finals[sampled.state] = np.full(self.capture.tree.size, np.nan)
                outcome.finals[sampled.state][nodes] = [column[1] for column in columns]
            else:
                outcome.traces |= {(sampled, node): x for node, x in zip(nodes.tolist(), columns, strict=True)}
        detected = self.layout.senders[: len(self.capture.spikes.detectors)]
        trains = {name: result.spikes(name).trains() for name in {name for name, _ in detected}}
        for name, cell in detected:
            times = trains[name][cell]
            outcome.trains.append(np.minimum(span.start + times[times <= steps * span.dt], span.stop))
        outcome.trains += self.capture.spikes.given
        return outcome
