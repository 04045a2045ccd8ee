"""From a config's population to one of branched cells, with its names checked. Its place in a forest comes later."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hhstream.config import schema, units
from hhstream.config.morphology_schema import Location
from hhstream.config.places import Place
from hhstream.errors import suggest
from hhstream.model.assembly import SpikeSettings, Wiring
from hhstream.model.diagram import THRESHOLD
from hhstream.model.mechanisms import attached_mechanism
from hhstream.model.scope import Shared
from hhstream.model.synapses.synapse_types import SynapseType
from hhstream.morphology.branches import Floats
from hhstream.network.cells.populations import set_area, set_threshold
from hhstream.network.cells.positions import AXES, Positions
from hhstream.network.cells.rosters import Part
from hhstream.network.forest.cells import BranchedCells, require_places
from hhstream.network.forest.node_values import Given, NodeValues
from hhstream.network.forest.population import Branched, whole_diagrams
from hhstream.network.parts import Population, shown_name
from hhstream.network.randomness import Stream
from hhstream.network.values import Values


def _watching(name: str, part: Part, spike: schema.Spike, place: Place, positions: Positions | None) -> Population:
    """Return a population that has nothing but the voltage at one node of each cell, and its spikes."""
    assert part.branched is not None
    if spike.reset:
        what = "parameters for each connection, or detectors" if part.are_points else "a morphology"
        advice = (
            "Give each value a synapse type of its own"
            if part.are_points
            else "Its neighbours would feel it a step late. Give the cell channels that end a spike"
        )
        raise (place / "spike" / "reset").error(f"a reset cannot be combined with {what}. {advice}")
    bare = attached_mechanism(Wiring(spike=SpikeSettings(spike.direction == "down", {}, place / "spike")), place)
    population = Population(
        name, part.branched.size, range(0), place, part.cell, bare.wiring, bare.diagram, bare.schedule
    )
    population.positions = positions
    population.members = part.members
    return population


def _rotations(population: Population, spec: schema.Population, stream: Stream) -> Floats | None:
    if spec.rotations is None:
        return None
    angles = np.zeros((population.size, 3))
    for number, axis in enumerate(AXES):
        if (written := getattr(spec.rotations, axis)) is not None:
            degrees = Values(written, units.PLAIN, population.place / "rotations" / axis)
            if degrees.unit.name:
                raise degrees.place.error("expected degrees, as plain numbers")
            angles[:, number] = np.radians(degrees.for_each(population.recipients(), stream / "rotations" / axis))
    return angles


def _check_regions(branched: Branched, name: str) -> None:
    """Refuse a region that a type's shapes lack, and a parameter that the type lacks."""
    values = branched.values
    for number, kind in enumerate(branched.cells.types):
        if kind.spec is None:
            continue
        written = [(key, kind.place / "by_compartment" / key) for key in kind.spec.by_compartment]
        for region, settings in kind.spec.regions.items():
            place = kind.place / "regions" / region
            require_places([Location(region, None)], [BranchedCells([kind], np.arange(0))], place)
            written += [(key, place / key) for key in settings]
        for key, place in written:
            if values.parameter(number, key) is None:
                hint = suggest(key, values.known[number])
                raise place.error(f"no compartment of '{shown_name(name)}' has a parameter '{key}'. {hint}")
        for key in values.given:
            if values.is_listed(number, key):
                raise values.given[key].place.error("the cell lists this under 'by_compartment'. Change it there")


def plant(
    part: Part,
    spec: schema.Population,
    *,
    synapses: Mapping[str, SynapseType],
    shared: Shared,
    positions: Positions | None,
    stream: Stream,
    place: Place,
) -> Population:
    """Return the population of a part's cells. It takes those of `spec`'s parameters and states that it has."""
    cells = part.branched
    assert cells is not None
    population = _watching(part.name, part, spec.spike, place, positions)
    wiring = replace(part.demands.wiring(synapses), shared=shared)
    diagrams = whole_diagrams(cells, wiring)
    if part.are_points:
        set_area(population, spec, stream)
    set_threshold(population, spec, stream)
    given = {
        name: Given(value, place / "parameters" / name, stream / "parameters" / name)
        for name, value in spec.parameters.items()
    }
    known = [diagram.parameters for diagram in diagrams]
    values = NodeValues(cells, known, given, population.recipients(), part.are_points, stream)
    detected = cells.find_or_root(None if part.are_points else spec.spike.at, place / "spike" / "at")
    part.demands.observed.append(cells.where(np.isin(np.arange(cells.row_count), detected)))
    population.branched = Branched(
        cells=cells,
        values=values,
        demands=part.demands,
        wiring=wiring,
        diagrams=diagrams,
        initial=spec.initial,
        stream=stream,
        detected_rows=detected,
        rotations=_rotations(population, spec, stream),
    )
    _check_regions(population.branched, part.name)
    return population


def add_detector(
    owner: Population, part: Part, name: str, spec: schema.Detector, stream: Stream, place: Place
) -> Population:
    """Return the population that fires at a further detector of a part's cells. One that lacks its place never does."""
    assert owner.branched is not None
    cells = owner.branched.cells
    spike = schema.Spike.model_construct(**dict(spec))
    population = _watching(name, part, spike, place, owner.positions)
    set_threshold(population, schema.Population.model_construct(spike=spike), stream, place)
    at = None if part.are_points else spec.at
    found = cells.find(at and [at], place / "at", one=True)
    has_place = (np.diff(found.starts) > 0)[cells.anatomy_of]
    if not has_place.all():
        never = -1e30 if spec.direction == "down" else 1e30  # mV
        population.parameters[THRESHOLD] = np.where(has_place, population.parameters[THRESHOLD], never)
    part.demands.observed.append(found)
    owner.branched.detectors.append((population, cells.find_or_root(at, place / "at")))
    return population
