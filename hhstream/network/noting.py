"""The first look at a config's projections, inputs and traces: what each population has to be ready for."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from hhstream.config import schema
from hhstream.config.places import Place
from hhstream.errors import InputError, suggest
from hhstream.model.diagram import CLAMP_PORTS, INJECTED
from hhstream.model.synapses.synapse_types import SynapseType
from hhstream.network.cells.rosters import NO_PLACES, Part, Roster
from hhstream.network.forest.cells import Places
from hhstream.network.inputs.random import Needs, random_input_class
from hhstream.network.values import select_cells

Known = TypeVar("Known")


def look_up(name: str, known: Mapping[str, Known], what: str, place: Place) -> Known:
    if name not in known:
        raise place.error(f"unknown {what} '{name}'. {suggest(name, known)}")
    return known[name]


def _refuse_ends(part: Part, places: Places, what: str, place: Place) -> None:
    if part.branched and not part.branched.is_compartment[places.rows].all():
        raise place.error(
            f"{what} needs a membrane, and the node at a section's end has none. "
            "Name the compartment beside it, as in dend(1)"
        )


def _require_reached(spec: schema.Input, roster: Roster, found: list[tuple[Part, Places]], place: Place) -> None:
    """Refuse an input whose `cells` are all among those that lack its place."""
    chosen = select_cells(spec.cells, roster.size, roster.name, place / "cells") if spec.at else None
    if chosen is None or not len(chosen):
        return
    for part, places in found:
        own = part.members.own_numbers(chosen) if part.members else chosen
        own = own[own >= 0]
        if len(part.branched.on_cells(places, own)[0] if part.branched else own):
            return
    raise (place / "at").error("none of the chosen 'cells' has this place")


@dataclass
class Noter:
    """Fills in the Demands of each part of each population."""

    spec: schema.Network
    rosters: Mapping[str, Roster]
    synapses: Mapping[str, SynapseType]

    def roster_of(self, name: str, place: Place, *, needs_voltage: bool = True) -> Roster:
        look_up(name, self.spec.populations, "population", place)
        if name not in self.rosters:
            raise place.error(f"'{name}' only emits spikes: it has no membrane. Use a population of cells here")
        if needs_voltage and not self.rosters[name].parts[0].cell.has_voltage:
            raise place.error(
                f"the cells of '{name}' have no channels, so no voltage. Only their parameters take input"
            )
        return self.rosters[name]

    def _source(self, spec: schema.Projection, synapse: SynapseType, place: Place) -> None:
        source = look_up(spec.source, self.spec.populations, "population", place / "source")
        if not synapse.spec.spiking or spec.source in self.rosters:
            self.roster_of(spec.source, place / "source")
        if spec.detector is not None:
            if not synapse.spec.spiking:
                raise (place / "detector").error("this synapse follows a voltage, and not spikes. Use 'source_at'")
            look_up(spec.detector, source.detectors, "detector", place / "detector")
        if synapse.spec.spiking:
            if spec.source_at:
                raise (place / "source_at").error(
                    "spikes leave from the place that the source names under 'spike: {at: ...}', or from a 'detector'"
                )
            return
        at = spec.source_at and [spec.source_at]
        for part, places in self.rosters[spec.source].find(at, place / "source_at", one=True):
            if synapse.spec.kind == "gap":
                _refuse_ends(part, places, "a gap junction", place / "source_at")
                part.demands.incoming[spec.synapse].append(places)
            else:
                part.demands.outgoing[spec.synapse].append(places)

    def projection(self, spec: schema.Projection, place: Place) -> None:
        synapse = look_up(spec.synapse, self.synapses, "synapse", place / "synapse")
        self._source(spec, synapse, place)
        if spec.scatter and not spec.at:
            raise (place / "scatter").error("say over which sections or regions with 'at', such as 'at: all'")
        for target in spec.target:
            found = self.roster_of(target, place / "target").find(spec.at, place / "at")
            found = [(part, places) for part, places in found if spec.may_reach(points=part.are_points)]
            if spec.edges and not found:
                raise (place / "connect" / "edges").error(f"these are onto {spec.edges.onto}, which '{target}' lacks")
            for part, places in found:
                if synapse.spec.kind == "gap":
                    _refuse_ends(part, places, "a gap junction", place / "at")
                part.demands.incoming[spec.synapse].append(places)

    def _check_drive(self, name: str, place: Place) -> None:
        synapse = look_up(name, self.synapses, "synapse", place).spec
        if not synapse.spiking or synapse.short_term or synapse.learning:
            raise place.error(
                "Poisson drive needs a synapse that carries spikes, such as an exponential one, with no short_term "
                "or learning. For plastic input, project from a 'poisson' population"
            )

    def _instances(
        self, name: str, spec: schema.Input, roster: Roster, part: Part, places: Places, place: Place
    ) -> None:
        """Ask for an instance wherever an input reaches a branched cell."""
        if part.branched:
            cells = select_cells(spec.cells, roster.size, roster.name, place / "cells")
            cells = np.arange(roster.size) if cells is None else cells
            cells = part.members.own_numbers(cells) if part.members else cells
            part.demands.instances[name].append(part.branched.on_cells(places, cells[cells >= 0])[0])

    def input(self, spec: schema.Input, place: Place) -> None:
        needs = Needs(port=INJECTED)
        if spec.is_random:
            needs = random_input_class(spec.kind).needs(getattr(spec, spec.kind))
        for target in spec.target:
            roster = self.roster_of(target, place / "target", needs_voltage=spec.parameter is None)
            found = roster.find(spec.at, place / "at")
            _require_reached(spec, roster, found, place)
            if needs.synapse is not None:
                self._check_drive(needs.synapse, place / spec.kind / "synapse")
            if spec.parameter is not None:
                known = {name: None for cell in roster.cell_types for name in cell.diagram.parameters}
                look_up(spec.parameter, known, "parameter", place / "parameter")
            for part, places in found:
                if needs.synapse is not None:
                    part.demands.incoming[needs.synapse].append(places)
                    self._instances(needs.synapse, spec, roster, part, places, place)
                if spec.clamp or spec.parameter:
                    _refuse_ends(part, places, "a clamp" if spec.clamp else "a parameter", place / "at")
                    if spec.clamp or part.branched or spec.parameter in part.cell.diagram.parameters:
                        for port in [spec.parameter] if spec.parameter else CLAMP_PORTS:
                            part.demands.driven[port].append(places)
                elif needs.port is not None:
                    part.demands.driven[needs.port].append(places)
                    self._instances(needs.port, spec, roster, part, places, place)

    def trace(self, spec: schema.Trace, place: Place) -> None:
        """What is wrong with a trace is reported when it is built."""
        if spec.at and spec.population in self.rosters:
            with suppress(InputError):
                for part, places in self.rosters[spec.population].find(spec.at, place / "at"):
                    part.demands.observed.append(places)

    def initial_synapses(self, roster: Roster, place: Place) -> None:
        """A synapse that `initial` names acts on the cells even if nothing projects to it."""
        for key in sorted({key.rpartition(".")[0] for key in self.spec.populations[roster.name].initial}):
            if key not in self.synapses or not self.synapses[key].adds_up:
                continue
            for part in roster.parts:
                if not part.cell.has_voltage or key in {*part.cell.channels, *part.cell.currents}:
                    continue
                places = part.demands.incoming.setdefault(key, [part.find(None, place) or NO_PLACES])
                if cells := part.branched:
                    ids, _ = cells.on_cells(cells.where(cells.mask(places)), np.arange(cells.size))
                    part.demands.instances[key].append(ids)
