"""From a PyNN script's objects to our network."""

import itertools
import math
from collections import defaultdict
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.config.cell_schema import ShortTerm
from hhstream.config.document import from_python
from hhstream.config.loading import Config, load_config, validate
from hhstream.model.synapses.synapse_types import SynapseType
from hhstream.network.build import build_network
from hhstream.network.connections.pathways import plastic_pathway
from hhstream.network.connections.projections import Block
from hhstream.network.connections.rows import sort_into_rows
from hhstream.network.parts import Network, Pathway, SpikeSource, extent
from hhstream.network.randomness import Stream
from hhstream.network.recording.samples import TraceSpec
from hhstream.network.recording.selection import Recording
from hhstream.network.values import Numbers
from hhstream.pynn.cell_models import CELLS, MODELS, SYNAPSES
from hhstream.pynn.learning_rules import learning_rule
from hhstream.pynn.trains import Late, trains_of
from hhstream.quadrature import Floats

if TYPE_CHECKING:
    from hhstream.pynn.populations import Population
    from hhstream.pynn.projections import Projection
    from hhstream.pynn.simulator import State

_RESOURCE_NUMBERS = itertools.count()
_MOST_PLASTIC_RULES = 16


class Part(NamedTuple):
    """Connections of one projection between two populations."""

    source: str
    target: str
    sources: NDArray[np.int64]
    targets: NDArray[np.int64]
    weights: NDArray[np.float64]
    delays: NDArray[np.float64]
    rows: NDArray[np.int64]  # their places in the projection
    short_term: tuple[float, ...]  # use, depression, facilitation and inactivation; empty if they are static
    learning: dict[str, float]  # the parameters of their STDPMechanism, if they have one


def _same(values: Floats) -> Numbers:
    """Return one float if all the values are equal, and else the array."""
    return float(values[0]) if np.all(values == values[0]) else values


def _cells(population: "Population") -> dict[str, Any]:
    """Return a population's entry in the config."""
    model = MODELS[population.celltype.form]
    values = population.values
    given = {name: population.start_values(name) for name in population.celltype.default_initial_values}
    spike = {"threshold": _same(np.atleast_1d(model.threshold(values))), "reset": model.reset}
    return {
        "size": population.size,
        "cell": model.cell,
        "parameters": {name: _same(np.atleast_1d(value)) for name, value in model.parameters(values).items()},
        "initial": {ours: _same(given[name]) if name in given else 0 for name, ours in model.states.items()},
        "spike": spike | {"refractory": _same(values.get("tau_refrac", np.zeros(1)))},
    }


def _synapse(network: Network, part: Part, receptor: str) -> SynapseType:
    """Return the synapse type that the part's target has for this receptor."""
    return next(each for each in network.populations[part.target].wiring.incoming if each.name.startswith(receptor))


def _engine_delays(network: Network, source: str, weights: Floats, delays: Floats, dt: float) -> Floats:
    """Check the connections, and return their delays in ms. A spike source's are a step shorter; see `Late`."""
    if not (np.all(np.isfinite(weights)) and np.all((delays >= dt * (1 - 1e-9)) & np.isfinite(delays))):
        from pyNN.errors import ConnectionError

        raise ConnectionError(f"weights and delays must be finite, and delays at least the time step ({dt} ms)")
    return np.maximum(delays - dt, 0) if source in network.sources else delays


def _add_learner(network: Network, projection: "Projection", part: Part, dt: float) -> NDArray[np.int64]:
    """Return the projection's rows in the order of the pathway's weights."""
    rule = learning_rule(projection.synapse_type, part.learning)
    order = np.lexsort((part.sources, part.targets))
    synapse = replace(_synapse(network, part, projection.receptor_type), learning=rule)
    delays = _engine_delays(network, part.source, part.weights, part.delays, dt)
    edges = Block(
        sources=part.sources,
        targets=part.targets,
        entries=part.targets,
        weights=part.weights,
        delays=delays,
        areas=None,
        nodes=None,
        serials=None,
    ).part(order)
    shared_delay = None if np.ndim(_same(delays)) else _same(delays)
    network.plastic.append(
        plastic_pathway(part.source, network.populations[part.target], synapse, edges, (None, shared_delay), network)
    )
    return part.rows[order]


def _pathway(network: Network, kind: SynapseType, parts: list[Part], resources: str, dt: float) -> Pathway:
    """Join parts that have one source, synapse type and short-term rule into rows by source cell."""
    receptors = network.receptors(kind.name)
    source = parts[0].source
    columns = [(part.sources, part.targets + receptors[part.target].start, part.weights, part.delays) for part in parts]
    sources, targets, weights, delays = map(np.concatenate, zip(*columns, strict=True))
    delays = _engine_delays(network, source, weights, delays, dt)
    order = np.argsort(targets, kind="stable")
    values = [_same(weights), _same(delays)]
    varying = [value[order] for value in values if np.ndim(value)]  # only these need a column
    shape = (network.sizes[source], extent(receptors))
    blocks = iter([[sources[order], targets[order], *varying]])
    starts, packed, varying = sort_into_rows(blocks, shape, len(order), len(varying))
    weight, delay = (varying.pop(0) if np.ndim(value) else value for value in values)
    rule = dict(zip(("use", "depression", "facilitation", "inactivation"), parts[0].short_term, strict=False))
    short_term = validate(ShortTerm, from_python(rule, "TsodyksMarkramSynapse")) if rule else None
    return Pathway(
        source=source,
        synapse=kind,
        starts=starts,
        targets=packed,
        weight=weight,
        delay=delay,
        short_term=short_term,
        resources=resources,
    )


Ancestors = dict[tuple[str, str], str]  # by source and Pathway.resources: whose short-term state it takes over


def _connect(script: "State", network: Network) -> Ancestors:
    """Static connections share a pathway where they can. Plastic ones keep to their projection, and to their past."""
    static = defaultdict(list)
    ancestors = {}
    rules = set()
    labels = []
    script.learners = []
    for projection in script.projections:
        for part in projection.parts(script.populations):
            synapse = _synapse(network, part, projection.receptor_type)
            if part.learning:
                script.learners.append((projection, _add_learner(network, projection, part, script.dt)))
                continue
            if not part.short_term:
                static[part.source, synapse.name, projection.receptor_type].append(part)
                continue
            rules.add((projection.receptor_type, *part.short_term[:3]))
            if len(rules) > _MOST_PLASTIC_RULES:
                raise NotImplementedError(
                    f"hhstream takes at most {_MOST_PLASTIC_RULES} different sets of U, tau_rec and tau_facil"
                )
            number = next(_RESOURCE_NUMBERS)
            ancestors[part.source, str(number)] = str(projection.resources[part.rows[0]])
            labels.append((projection, part.rows, number))
            network.pathways.append(_pathway(network, synapse, [part], str(number), script.dt))
    for (_, _, receptor), parts in static.items():
        network.pathways.append(_pathway(network, _synapse(network, parts[0], receptor), parts, "", script.dt))
    for projection, rows, number in labels:
        projection.resources[rows] = number
    return ancestors


def build(script: "State", previous: Network | None) -> tuple[Config, Network, Ancestors]:
    """Cells go through a config like any user's. Connections and currents are arrays already, and join after."""
    populations: dict[str, Any] = {"none": {"spike_times": []}}
    inputs = []
    for population in script.populations:
        if population.celltype.injectable:
            populations[population.name] = _cells(population)
            injected = any(source.cells_in(population).size for source in script.currents)
            if injected or population.values["i_offset"].any():
                inputs.append({"target": population.name, "current": _same(population.values["i_offset"])})
    needed = any(spec.get("cell") in CELLS for spec in populations.values())
    keys = {"cells": CELLS if needed else {}, "populations": populations, "synapses": SYNAPSES, "inputs": inputs}
    config = load_config({"network": keys, "run": script.run_settings})
    network = build_network(config)
    stream = Stream((config.run.seed, script.segment_counter))
    for number, source in enumerate(script.currents):
        source.prepare(stream / number)
    for population in script.populations:
        name = population.name
        if population.celltype.injectable:
            for source in script.currents:
                network.populations[name].inputs += source.drives(population)
            continue
        delivered: NDArray[np.int64] = np.arange(0)
        if previous and name in previous.sources:
            edge = script.t + script.dt
            near = 1e-7 * script.dt
            _, delivered = previous.sources[name].trains.between(edge - near, edge + near)
        population.trains = Late(trains_of(population, stream), dt=script.dt, edge=script.t, delivered=delivered)
        network.sources[name] = SpikeSource(name, population.size, population.trains)
    return config, network, _connect(script, network)


def recording(script: "State", network: Network) -> Recording:
    """Return what the engine has to record. A stride that began off its own grid needs a finer one."""
    spikes = []
    traces = []
    for population in script.populations:
        if population.name not in network.populations:
            continue
        recorder = population.recorder
        for variable, ids in recorder.recorded.items():
            cells = np.array(sorted(ids), np.int64) - population.first_id
            if variable.name == "spikes":
                spikes.append(population.name)
            else:
                stride = math.gcd(recorder.stride, recorder.first_step)
                traces.append(TraceSpec(population.name, population.states[variable.name], cells, stride, ""))
    return Recording(tuple(spikes), tuple(traces), "float64")
