"""From a PyNN script's objects to our network."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from hhstream.config.loading import Config, load_config
from hhstream.network.build import build_network
from hhstream.network.parts import Network, Pathway, SpikeSource, Trains, extent
from hhstream.network.randomness import Stream
from hhstream.network.recording import Recording, TraceSpec
from hhstream.network.rows import sort_into_rows
from hhstream.network.sources import GivenTrains, PoissonTrains, Spikes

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
_MOST_PLASTIC_RULES = 16


def pynn_name(state: str) -> str | None:
    """Each plasticity rule has a conductance of its own, such as "excitatory 0.5 100 0.g", and they add up."""
    plain = f"{state.partition(' ')[0]}.g" if state.endswith(".g") and " " in state else state
    return next((name for name, ours in STATES.items() if ours == plain), None)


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

    def between(self, start: float, stop: float) -> Spikes:
        times, cells = self.trains.between(start - self.dt, stop - self.dt)
        new = (np.abs(times - self.edge) < 1e-7 * self.dt) & ~np.isin(cells, self.delivered)
        times = times + self.dt * np.where(new, 1 + 1e-6, 1)
        order = np.argsort(times, kind="stable")
        return times[order], cells[order]


def _trains(population: Any, stream: Stream) -> Trains:
    values = population.values
    if "rate" in values:
        trains = PoissonTrains(values["rate"], population.size, stream / population.name)
        return _Windowed(trains, values["start"], values["start"] + values["duration"])
    times = [np.asarray(train.value, float).ravel() for train in values["spike_times"]]
    return GivenTrains(np.concatenate(times), np.repeat(np.arange(population.size), [len(train) for train in times]))


def _bundles(script: Any) -> tuple[dict[tuple[str, str], list[Any]], dict[str, Any]]:
    """Group all connections by source population and synapse type, and describe those types."""
    bundles, synapses = defaultdict(list), dict.fromkeys(("excitatory", "inhibitory"))
    for projection in script.projections:
        for source, target, rule, columns in projection.parts(script.populations):
            name = " ".join([projection.receptor_type, *map(repr, rule)])
            synapses[name] = rule and dict(zip(("use", "depression", "facilitation"), rule, strict=True))
            bundles[source.name, name].append((target.name, *columns))
            if len(synapses) > 2 + _MOST_PLASTIC_RULES:
                raise NotImplementedError(
                    f"hhstream takes at most {_MOST_PLASTIC_RULES} different sets of U, tau_rec and tau_facil"
                )
    return bundles, {
        name: {"kind": "exponential", "tau": 1, "reversal": 0, "short_term": rule or None}
        for name, rule in synapses.items()
    }


def _cells(population: Any, synapses: list[str]) -> dict[str, Any]:
    parameters = {ours: _same(population.values[name]) for name, ours in _PARAMETERS.items()}
    for synapse in synapses:
        side = "E" if synapse.startswith("excitatory") else "I"
        parameters |= {
            f"{synapse}.{key}": _same(population.values[f"{name}_{side}"])
            for key, name in [("tau", "tau_syn"), ("reversal", "e_rev")]
        }
    initial = {f"{synapse}.g": 0.0 for synapse in synapses} | {
        ours: _same(population.start_values(name)) for name, ours in STATES.items()
    }
    return {
        "size": population.size,
        "cell": "traub_miles",
        "parameters": parameters,
        "initial": initial,
        "spike": {"threshold": _THRESHOLD},
    }


def _pathway(network: Network, source: str, synapse: str, parts: list[Any], dt: float) -> Pathway:
    receptors = network.receptors(synapse)
    columns = [(sources, targets + receptors[name].start, *rest) for name, sources, targets, *rest in parts]
    sources, targets, weights, delays = map(np.concatenate, zip(*columns, strict=True))
    if not (np.all(np.isfinite(weights)) and np.all((delays >= dt * (1 - 1e-9)) & np.isfinite(delays))):
        from pyNN.errors import ConnectionError

        raise ConnectionError(f"weights and delays must be finite, and delays at least the time step ({dt} ms)")
    delays = np.maximum(delays - dt, 0) if source in network.sources else delays
    order, values = np.argsort(targets, kind="stable"), [_same(weights), _same(delays)]
    own = [x[order] for x in values if np.ndim(x)]
    shape = (network.sizes[source], extent(receptors))
    starts, packed, own = sort_into_rows(iter([[sources[order], targets[order], *own]]), shape, len(order), len(own))
    kind = next(found for found in network.populations[parts[0][0]].incoming if found.name == synapse)
    return Pathway(source, kind, starts, packed, *(own.pop(0) if np.ndim(x) else x for x in values))


def build(script: Any, previous: Network | None) -> tuple[Config, Network]:
    """Cells go through a config like any user's. Connections and currents are arrays already, and join after."""
    bundles, synapses = _bundles(script)
    populations: dict[str, Any] = {"none": {"spike_times": []}}
    inputs = []
    for population in script.populations:
        if population.celltype.injectable:
            used = {
                synapse for (_, synapse), parts in bundles.items() if any(part[0] == population.name for part in parts)
            }
            populations[population.name] = _cells(
                population, [name for name in synapses if name in used or " " not in name]
            )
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
        population.trains = _trains(population, stream)
        network.sources[name] = SpikeSource(
            name, population.size, _Late(population.trains, script.dt, script.t, delivered)
        )
    network.pathways = [_pathway(network, *key, parts, script.dt) for key, parts in bundles.items()]
    return config, network


def recording(script: Any, network: Network) -> Recording:
    spikes, traces = [], []
    for population in (found for found in script.populations if found.name in network.populations):
        recorder = population.recorder
        for variable, ids in recorder.recorded.items():
            cells = np.array(sorted(ids), np.int64) - population.first_id
            if variable.name == "spikes":
                spikes.append(population.name)
            stride = math.gcd(recorder.stride, recorder.first_step)
            states = [
                key for key in network.populations[population.name].diagram.filters if pynn_name(key) == variable.name
            ]
            traces += [TraceSpec(population.name, key, cells, stride, "") for key in states]
    return Recording(tuple(spikes), tuple(traces), "float64")
