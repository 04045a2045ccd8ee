"""Changing a network between two steps. Closed loops and PyNN both go through here."""

from collections.abc import Iterator, Mapping

import numpy as np

from hhstream.config import schema
from hhstream.engine import checkpoint
from hhstream.engine.stepper import Stepper
from hhstream.ir.records import Array
from hhstream.model.stepping.update import remainder_of
from hhstream.network.parts import Drive, Network, Population
from hhstream.network.recording.selection import Recording
from hhstream.network.values import Numbers
from hhstream.results.stretch import Stretch


class LiveNetwork:
    """A network in one process, whose parameters, inputs, states and whole structure can change as it runs."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper = stepper
        self._attached: list[tuple[Population, Drive]] = []

    @classmethod
    def taking_over(
        cls,
        old: "LiveNetwork | None",
        network: Network,
        run: schema.Run,
        recording: Recording,
        resources: Mapping[tuple[str, str], str],
    ) -> "LiveNetwork":
        """Start a network where `old` has come to, and close that. What both have keeps its state and its arrivals.

        `resources` names, by source and Pathway.resources, the short-term state of the old network that each takes.
        """
        if old is None:
            return cls(Stepper(network, run, recording))
        saved = dict(checkpoint.save(old.stepper, []))
        old.close()
        stepper = Stepper(network, run, recording, least_slots=old.stepper.plan.slots)
        checkpoint.load_state(stepper, saved, partial=True)
        for (source, name), values in stepper.state.by_source.items():
            own, _, part = name.rpartition(" ")
            values[:] = old.stepper.state.by_source.get((source, f"{resources.get((source, own), own)} {part}"), values)
        stepper.backend.reload()
        return cls(stepper)

    @property
    def network(self) -> Network:
        return self.stepper.plan.network

    @property
    def step(self) -> int:
        return self.stepper.state.step

    def advance(self, steps: int) -> Iterator[Stretch]:
        return self.stepper.advance(steps)

    def change_parameters(self, name: str, values: Mapping[str, Numbers]) -> None:
        stepper, parameters = self.stepper, self.network.populations[name].parameters
        before = dict(parameters)
        parameters.update(values)
        if stepper.plan.needs_another_kernel(name) or ("capacitance" in values and "gap" in stepper.plan.stages):
            stepper.recompile(name)
        stepper.notice_parameters(name, before)

    def attach(self, drives: list[tuple[Population, Drive]]) -> None:
        """Add inputs, and drop those added earlier that are over. The half grid still looks half a step back."""
        horizon = (self.step - 0.5) * self.stepper.plan.dt
        expired = {id(drive) for _, drive in self._attached if drive.stop < horizon}
        for population, _ in self._attached:
            population.inputs[:] = [each for each in population.inputs if id(each) not in expired]
        self._attached = [entry for entry in self._attached if id(entry[1]) not in expired] + drives
        for population, drive in drives:
            population.inputs.append(drive)
            if drive.port not in population.wiring.driven:
                population.add_port(drive.port)
                self.stepper.recompile(population.name)

    def read_state(self, population: str, name: str) -> Array:
        """Return a state of every cell, as it is now."""
        self.stepper.backend.synchronise()
        return self.stepper.state.rows[population][name][: self.network.sizes[population]].copy()

    def restart_states(self, states: list[tuple[str, str, Array]]) -> None:
        """Put states back to their initial values. Each entry has a population, a state and some cells."""
        self.stepper.backend.synchronise()
        for name, key, cells in states:
            rows, population = self.stepper.state.rows[name], self.network.populations[name]
            rows[key][cells] = np.broadcast_to(population.initial[key], population.size)[cells]
            if remainder_of(key) in rows:
                rows[remainder_of(key)][cells] = 0
        self.stepper.backend.reload()

    def close(self) -> None:
        """The states can still be read afterwards."""
        self.stepper.backend.synchronise()
        self.stepper.close()
