"""Changing a network between two steps. Closed loops and PyNN both go through here."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from hhstream.config import schema
from hhstream.config.loading import Config
from hhstream.engine import checkpoint
from hhstream.engine.stepper import Stepper
from hhstream.errors import collected_warnings
from hhstream.ir.records import Array
from hhstream.model.stepping.update import remainder_of
from hhstream.morphology.shape import Indices
from hhstream.network.build import rebuild_network
from hhstream.network.forest.changing import Change, compartment_ids
from hhstream.network.forest.pools import ABSENT
from hhstream.network.parts import Drive, Network, Population
from hhstream.network.recording.selection import Recording, plan_recording
from hhstream.network.values import Numbers
from hhstream.results.stretch import Stretch


class LiveNetwork:
    """A network in one process, whose parameters, inputs, states and whole structure can change as it runs."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper = stepper
        self._attached: list[tuple[Population, Drive]] = []
        self._added_inputs: list[schema.Input] = []  # where the forests have grown instances since the start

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

    def change_branched(self, change: Change) -> None:
        """Make a change to branched cells. If it revives a channel, `regrow` has to follow."""
        for branched, values in change.values.items():
            for name, value in values.items():
                branched.values.change(name, value)
        for pool, numbers in change.pools:
            self.change_parameters(pool.population.name, numbers)

    def regrow(self, config: Config, inputs: Iterable[schema.Input] = ()) -> None:
        """Build the forests again, with their present values and with instances for some further inputs."""
        added = [*self._added_inputs, *inputs]
        old = self.stepper
        with collected_warnings():  # the user has had them
            network = rebuild_network(config, self.network, added)
        recording = plan_recording(config, network)
        saved = dict(checkpoint.save(old, []))
        old.close()
        self.stepper = Stepper(network, config.run, recording)
        checkpoint.load_state(self.stepper, saved, partial=True, weights=True)
        self.stepper.backend.reload()
        self.stepper.carry_on_from(old)
        self._added_inputs = added
        self._attached = [(population, drive) for population, drive in self._attached if population.pool is None]

    def _rows_by_compartment(self, population: str, name: str) -> Iterator[tuple[Array, Indices, Indices]]:
        """Yield each row that holds a branched state, with its entries and their places in `compartment_ids`."""
        branched = self.network.populations[population].branched
        assert branched is not None
        ids = branched.first_id + compartment_ids(branched)
        for pool in [branched.forest.nodes, *branched.forest.pools]:
            if (row := self.stepper.state.rows[pool.population.name].get(name)) is not None:
                entries = pool.entries_at(ids)
                yield row, entries[entries != ABSENT], np.flatnonzero(entries != ABSENT)

    def read_compartments(self, population: str, name: str) -> Array:
        """Return a state in the order of `compartment_ids`, NaN where it is absent. Gates are half a step behind."""
        self.stepper.backend.synchronise()
        branched = self.network.populations[population].branched
        assert branched is not None
        values = np.full(len(compartment_ids(branched)), np.nan)
        for row, entries, places in self._rows_by_compartment(population, name):
            values[places] = row[entries]
        return values

    def write_compartments(self, population: str, name: str, values: Array) -> None:
        """Set a state, in the order of `compartment_ids`. Of several synapses on one node, that is the first."""
        self.stepper.backend.synchronise()
        for row, entries, places in self._rows_by_compartment(population, name):
            row[entries] = values[places]
        for row, entries, _ in self._rows_by_compartment(population, remainder_of(name)):
            row[entries] = 0
        self.stepper.backend.reload()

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
