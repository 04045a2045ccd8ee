"""From a PyNN script's objects to our network."""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.config.cell_schema import ShortTerm
from hhstream.config.document import from_python
from hhstream.config.loading import Config, load_config, validate
from hhstream.network.build import build_network
from hhstream.network.parts import Network, Pathway, SpikeSource, Trains, extent
from hhstream.network.quadrature import in_steps
from hhstream.network.randomness import Stream
from hhstream.network.recording import Recording
from hhstream.network.rows import sort_into_rows
from hhstream.network.sources import GivenTrains, PoissonTrains, Spikes
from hhstream.network.traces import TraceSpec

# Our per-area units are PyNN's own on a cell of 1e5 um2: uS, nF and nA. So numbers carry over unchanged.
_PARAMETERS = {
    "gbar_Na": "na.conductance",
    "gbar_K": "k.conductance",
    "g_leak": "leak.conductance",
    "cm": "capacitance",
}
_PARAMETERS |= {"v_offset": "vt", "e_rev_Na": "na.reversal", "e_rev_K": "k.reversal", "e_rev_leak": "leak.reversal"}
STATES = {"v": "v", "m": "na.m", "h": "na.h", "n": "k.n", "gsyn_exc": "excitatory.g", "gsyn_inh": "inhibitory.g"}
_THRESHOLD = -40.0  # mV, as in PyNN's Brian2 back end
PYNN_NAMES = {ours: name for name, ours in STATES.items()}
_RESOURCE_NUMBERS = itertools.count()
_RECEPTORS = ("excitatory", "inhibitory")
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


def _same(values: Any) -> Any:
    return float(values[0]) if np.all(values == values[0]) else values


@dataclass(frozen=True)
class _Windowed:
    """Trains that are silent outside each cell's own time window."""

    trains: Trains
    start: Any
    stop: Any

    @property
    def density(self) -> float:
        return self.trains.density

    def between(self, start: float, stop: float) -> Spikes:
        times, cells = self.trains.between(start, stop)
        keep = (times >= self.start[cells]) & (times < self.stop[cells])
        return times[keep], cells[keep]


@dataclass(frozen=True)
class _Late:
    """Trains one step later. The engine delivers a source's spikes a step ahead, so with delays one step
    shorter to match, nothing beyond the present is in flight when a script changes the source."""

    trains: Trains
    dt: float
    edge: float  # ms; a spike here is new, and must not fall in the step that was already delivered
    delivered: Any  # the cells whose spike at `edge` is not new

    @property
    def density(self) -> float:
        return self.trains.density

    def _shifted(self, times: NDArray[np.float64], cells: NDArray[np.int64]) -> NDArray[np.float64]:
        new = (np.abs(times - self.edge) < 1e-7 * self.dt) & ~np.isin(cells, self.delivered)
        return times + self.dt * np.where(new, 1 + 1e-6, 1)

    def between(self, start: float, stop: float) -> Spikes:
        times, cells = self.trains.between(start - self.dt, stop - self.dt)
        times = self._shifted(times, cells)
        order = np.argsort(times, kind="stable")
        return times[order], cells[order]

    def sent(self, first: int, last: int) -> Spikes:
        """Return, at their own times, the spikes that the engine delivers from step `first` up to step `last`."""
        times, cells = self.trains.between((first - 1) * self.dt, (last + 1) * self.dt)
        late = in_steps(self._shifted(times, cells), self.dt)
        keep = (late > first + 1) & (late <= last + 1)
        return times[keep], cells[keep]


def _trains(population: Any, stream: Stream) -> Trains:
    values = population.values
    if "rate" in values:
        trains = PoissonTrains(values["rate"], population.size, stream / population.name)
        return _Windowed(trains, values["start"], values["start"] + values["duration"])
    times = [np.asarray(train.value, float).ravel() for train in values["spike_times"]]
    return GivenTrains(np.concatenate(times), np.repeat(np.arange(population.size), [len(train) for train in times]))


def _cells(population: Any) -> dict[str, Any]:
    parameters = {ours: _same(population.values[name]) for name, ours in _PARAMETERS.items()}
    for synapse, side in zip(_RECEPTORS, "EI", strict=True):
        parameters |= {
            f"{synapse}.{key}": _same(population.values[f"{name}_{side}"])
            for key, name in [("tau", "tau_syn"), ("reversal", "e_rev")]
        }
    initial = {ours: _same(population.start_values(name)) for name, ours in STATES.items()}
    return {
        "size": population.size,
        "cell": "traub_miles",
        "parameters": parameters,
        "initial": initial,
        "spike": {"threshold": _THRESHOLD},
    }


def _pathway(network: Network, synapse: str, parts: list[Part], resources: str, dt: float) -> Pathway:
    receptors, source = network.receptors(synapse), parts[0].source
    columns = [(part.sources, part.targets + receptors[part.target].start, part.weights, part.delays) for part in parts]
    sources, targets, weights, delays = map(np.concatenate, zip(*columns, strict=True))
    if not (np.all(np.isfinite(weights)) and np.all((delays >= dt * (1 - 1e-9)) & np.isfinite(delays))):
        from pyNN.errors import ConnectionError

        raise ConnectionError(f"weights and delays must be finite, and delays at least the time step ({dt} ms)")
    delays = np.maximum(delays - dt, 0) if source in network.sources else delays
    order, values = np.argsort(targets, kind="stable"), [_same(weights), _same(delays)]
    own = [x[order] for x in values if np.ndim(x)]
    shape = (network.sizes[source], extent(receptors))
    starts, packed, own = sort_into_rows(iter([[sources[order], targets[order], *own]]), shape, len(order), len(own))
    kind = next(each for each in network.populations[parts[0].target].wiring.incoming if each.name == synapse)
    weight, delay = (own.pop(0) if np.ndim(x) else x for x in values)
    rule = dict(zip(("use", "depression", "facilitation", "inactivation"), parts[0].short_term, strict=False))
    short_term = validate(ShortTerm, from_python(rule, "TsodyksMarkramSynapse")) if rule else None
    return Pathway(source, kind, starts, packed, weight, delay, short_term, resources)


Ancestors = dict[tuple[str, str], str]  # by source and Pathway.resources: whose short-term state it takes over


def _connect(script: Any, network: Network) -> Ancestors:
    """Static connections share a pathway where they can. Plastic ones keep to their projection, and to their past."""
    static, ancestors, rules, labels = defaultdict(list), {}, set(), []
    for projection in script.projections:
        for part in projection.parts(script.populations):
            if not part.short_term:
                static[part.source, projection.receptor_type].append(part)
                continue
            rules.add((projection.receptor_type, *part.short_term[:3]))
            if len(rules) > _MOST_PLASTIC_RULES:
                raise NotImplementedError(
                    f"hhstream takes at most {_MOST_PLASTIC_RULES} different sets of U, tau_rec and tau_facil"
                )
            number = next(_RESOURCE_NUMBERS)
            ancestors[part.source, str(number)] = str(projection.resources[part.rows[0]])
            labels.append((projection, part.rows, number))
            network.pathways.append(_pathway(network, projection.receptor_type, [part], str(number), script.dt))
    network.pathways += [_pathway(network, synapse, parts, "", script.dt) for (_, synapse), parts in static.items()]
    for projection, rows, number in labels:
        projection.resources[rows] = number
    return ancestors


def build(script: Any, previous: Network | None) -> tuple[Config, Network, Ancestors]:
    """Cells go through a config like any user's. Connections and currents are arrays already, and join after."""
    synapses = {name: {"kind": "exponential", "tau": 1, "reversal": 0} for name in _RECEPTORS}
    populations: dict[str, Any] = {"none": {"spike_times": []}}
    inputs = []
    for population in script.populations:
        if population.celltype.injectable:
            populations[population.name] = _cells(population)
            if population.values["i_offset"].any() or any(
                source.cells_in(population).size for source in script.currents
            ):
                inputs.append({"target": population.name, "current": _same(population.values["i_offset"])})
    config = load_config(
        {"network": {"populations": populations, "synapses": synapses, "inputs": inputs}, "run": script.run_settings}
    )
    network, stream = build_network(config), Stream((config.run.seed, script.segment_counter))
    for number, source in enumerate(script.currents):
        source.prepare(stream / number)
    for population in script.populations:
        name = population.name
        if population.celltype.injectable:
            network.populations[name].inputs += [
                drive for source in script.currents for drive in source.drives(population)
            ]
            continue
        old, near = previous and previous.sources.get(name), 1e-7 * script.dt
        delivered: Any = old.trains.between(script.t + script.dt - near, script.t + script.dt + near)[1] if old else []
        population.trains = _Late(_trains(population, stream), script.dt, script.t, delivered)
        network.sources[name] = SpikeSource(name, population.size, population.trains)
    return config, network, _connect(script, network)


def recording(script: Any, network: Network) -> Recording:
    spikes, traces = [], []
    for population in (each for each in script.populations if each.name in network.populations):
        recorder = population.recorder
        for variable, ids in recorder.recorded.items():
            cells = np.array(sorted(ids), np.int64) - population.first_id
            if variable.name == "spikes":
                spikes.append(population.name)
            else:
                stride = math.gcd(recorder.stride, recorder.first_step)
                traces.append(TraceSpec(population.name, STATES[variable.name], cells, stride, ""))
    return Recording(tuple(spikes), tuple(traces), "float64")
