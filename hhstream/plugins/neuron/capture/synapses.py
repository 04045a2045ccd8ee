"""The live synapses of one kind: their values, their NetCons, and the connections of ours that they come to."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hhstream.errors import InputError
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.formats.nmodl.synapses import Synapse, convert_synapse, parts_of
from hhstream.formats.synapses.equations import CLOCK, WEIGHT
from hhstream.formats.synapses.replaying import TIMER_FLAG
from hhstream.model.diagram import TIMER, VOLTAGE
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import ZERO, Expr, names_in
from hhstream.plugins.neuron.capture.decays import Decay, decays_of
from hhstream.plugins.neuron.capture.instances import PointProcesses
from hhstream.plugins.neuron.capture.mechanisms import LiveMechanism, Mechanisms
from hhstream.plugins.neuron.capture.sections import Floats, Indices
from hhstream.plugins.neuron.capture.spikes import Links, Spikes
from hhstream.plugins.neuron.internals.events import read_weights
from hhstream.plugins.neuron.internals.structures import Handle

Spec = dict[str, object]  # a type of synapse, as a config has it


@dataclass
class Bundle:
    """Connections through one type of synapse. Weights are in uS, or in nA if it is current-based."""

    kind: str  # NEURON's name of the point process
    spec: Spec
    trains: Indices
    nodes: Indices
    weights: Floats
    delays: Floats
    parameters: dict[str, Floats] = field(default_factory=dict)  # keys of the spec that differ by connection


class Coupling(NamedTuple):
    """A graded synapse, whose open share is at `start`, or one half of a gap junction."""

    kind: str
    instance: int
    spec: Spec
    source: int  # nodes
    target: int
    weight: float
    start: float


def evaluate_for(formulas: list[Expr], values: Mapping[str, Floats], count: int) -> list[Floats]:
    """Return formulas for `count` instances or connections. `values` has their symbols, by name."""
    known = {each: values[each.name] for formula in formulas for each in formula.symbols}
    return [np.broadcast_to(result, count).copy() for result in evaluate(formulas, known)]


class Synapses:
    """`values` has a number for each instance, and `arguments` one for each NetCon."""

    def __init__(self, live: LiveMechanism, mechanisms: Mechanisms, spikes: Spikes) -> None:
        assert isinstance(live.instances, PointProcesses)
        self.live = live
        self.mechanism = live.mechanism
        self.name = live.name
        self.nodes = live.instances.nodes
        self.count = len(live.instances)
        self._spikes = spikes
        self.states = [key for key in self.mechanism.rates if key not in (*self.mechanism.arguments, TIMER_FLAG)]
        self.hidden = [key for key in self.states if key not in self.mechanism.per_place and key != CLOCK]
        self.values = self._ion_values(mechanisms) | self._parameters()
        self.values |= self._present_states(mechanisms.voltages[self.nodes])

        addresses = live.instances.addresses.astype(np.uint64)
        self._own_netcons = np.flatnonzero(np.isin(spikes.netcons["target"], addresses))
        self.netcons = spikes.netcons[self._own_netcons]
        order = np.argsort(addresses)
        self.targets: Indices = order[np.searchsorted(addresses[order], self.netcons["target"])]
        self.weights = read_weights(self.netcons, 0)
        self.arguments = {key: read_weights(self.netcons, n) for n, key in enumerate(self.mechanism.arguments, start=1)}
        self.links = Links.none()
        self._converted: dict[tuple[float, ...], Synapse] = {}
        self.most_types = np.inf  # each of which takes seconds to compile

    def _ion_values(self, mechanisms: Mechanisms) -> dict[str, Floats]:
        """A synapse's current joins no ion's, and it sees only what stays fixed."""
        read = {name for expr in self.mechanism.equations for name in names_in(expr, "ion")}
        changing = {f"i{ion}" for ion in self.mechanism.ions}
        changing |= {f"e{x}" for x in self.mechanism.ions if (mechanisms.ions[x].follows[self.nodes] != 0).any()}
        for part in mechanisms.parts if self.mechanism.ions else ():
            if np.isin(part.nodes, self.nodes).any():
                other = part.live.mechanism
                changing |= other.concentrations.keys()
                read_there = {name for expr in other.equations for name in names_in(expr, "ion")}
                if summed := read_there & self.mechanism.currents.keys():
                    raise InputError(f"{self.name}: {part.live.name} reads the {min(summed)} of this synapse")
        if read & changing:
            raise InputError(f"{self.name}: this synapse reads a changing {min(read & changing)}")
        return {name: self.live.read_ion(name) for name in read}

    def _parameters(self) -> dict[str, Floats]:
        formulas = [*self.mechanism.equations, *(self.mechanism.starts.get(key, ZERO) for key in self.hidden)]
        keys = {name for formula in formulas for name in names_in(formula, "parameter")}
        return {key: self.live.value(key) for key in sorted(keys)}

    def _present_states(self, voltages: Floats) -> dict[str, Floats]:
        """A variable that NEURON does not show is known only as INITIAL has left it."""
        values = {key: self.live.value(key) for key in self.states if key not in self.hidden}
        if self.hidden and hoc().t:
            raise InputError(f"{self.name}: its {self.hidden[0]} is not RANGE, so it is known only at t = 0")
        starts = [self.mechanism.starts.get(key, ZERO) for key in self.hidden]
        unset = {each.name: np.zeros(1) for start in starts for each in start.symbols}
        known = unset | self.values | {VOLTAGE: voltages}
        return values | dict(zip(self.hidden, evaluate_for(starts, known, self.count), strict=True))

    def take_links(self, links: Links) -> None:
        own = np.isin(links.netcons, self._own_netcons)
        if not self.decays:  # where each connection counts
            own &= self._spikes.can_fire()[links.trains]
        self.links = Links(links.trains[own], np.searchsorted(self._own_netcons, links.netcons[own]), links.delays[own])

    @cached_property
    def decays(self) -> tuple[Decay, ...]:
        """Its states, if they all decay and act through a conductance with these parameters."""
        decays = decays_of(self.mechanism)
        for decay in decays:
            rate, reversal = evaluate_for([decay.rate, decay.reversal], self.values, self.count)
            if not (np.isfinite(rate + reversal).all() and (rate > 0).all()):
                return ()
        return decays

    def jumps(self, decay: Decay) -> Floats:
        """Return what a spike adds to a state, for each NetCon."""
        known = {key: values[self.targets] for key, values in self.values.items()}
        return evaluate_for([decay.jump], known | {WEIGHT.value.name: self.weights}, len(self.targets))[0]

    def _rise_and_decay(self) -> Bundle | None:
        """Return the NetCons as biexponential synapses, which take half the work, if the two decays make up such."""
        if len(self.decays) != 2:
            return None
        first, second = self.decays
        if first.jump is not second.jump or first.reversal is not second.reversal:
            return None
        instances = self.targets[self.links.netcons]
        formulas = [first.rate, second.rate, first.conductance, second.conductance, first.reversal]
        rates, other_rates, sizes, other_sizes, reversals = (
            row[instances] for row in evaluate_for(formulas, self.values, self.count)
        )
        if (sizes != -other_sizes).any() or (rates == other_rates).any():
            return None
        fast = np.maximum(rates, other_rates)
        slow = np.minimum(rates, other_rates)
        time_to_peak = np.log(fast / slow) / (fast - slow)
        peaks = sizes * (np.exp(-rates * time_to_peak) - np.exp(-other_rates * time_to_peak))
        return Bundle(
            kind=self.name,
            spec={"kind": "biexponential"},
            trains=self.links.trains,
            nodes=self.nodes[instances],
            weights=peaks * self.jumps(first)[self.links.netcons],
            delays=self.links.delays,
            parameters={"rise": 1 / fast, "decay": 1 / slow, "reversal": reversals},
        )

    def _as_decays(self, at_the_start: int) -> Iterator[Bundle]:
        links = self.links
        if both := self._rise_and_decay():
            yield both
            links = Links.none()
        for decay in self.decays:
            formulas = [decay.rate, decay.conductance, decay.reversal]
            rates, conductances, reversals = evaluate_for(formulas, self.values, self.count)
            running = np.flatnonzero(self.values[decay.state])
            instances = np.append(self.targets[links.netcons], running)
            sizes = np.append(self.jumps(decay)[links.netcons], self.values[decay.state][running])
            yield Bundle(
                kind=self.name,
                spec={"kind": "exponential"},
                trains=np.append(links.trains, np.full(len(running), at_the_start)),
                nodes=self.nodes[instances],
                weights=sizes * conductances[instances],
                delays=np.append(links.delays, np.zeros(len(running))),
                parameters={"tau": 1 / rates[instances], "reversal": reversals[instances]},
            )

    def converted(self, instance: int, netcon: int | None = None) -> Synapse:
        values = {key: float(numbers[instance]) for key, numbers in self.values.items()} | {TIMER_FLAG: 0.0}
        values |= {key: 0.0 if netcon is None else float(x[netcon]) for key, x in self.arguments.items()}
        key = tuple(values.values())
        if key not in self._converted:
            if len(self._converted) >= self.most_types:
                raise InputError(f"{self.name}: these synapses have over {self.most_types} different sets of values")
            self._converted[key] = convert_synapse(self.mechanism, values)
        return self._converted[key]

    def _as_kinetic_types(self, rows: Iterator[tuple[int, int | None, int, float]]) -> Iterator[Bundle]:
        """Each row has an instance, its NetCon if it has one, a train and a delay."""
        specs: dict[int, Spec] = {}
        connections: dict[int, list[tuple[int, int, float, float]]] = {}
        for instance, netcon, train, delay in rows:
            weight = 1.0 if netcon is None else float(self.weights[netcon])
            for part in parts_of(self.converted(instance, netcon), self.mechanism, weight):
                specs[id(part.spec)] = part.spec
                connections.setdefault(id(part.spec), []).append((train, self.nodes[instance], part.weight, delay))
            if len(specs) > 2 * self.most_types:
                raise InputError(f"{self.name}: this synapse is not linear in its weight, and has too many weights")
        for key, listed in connections.items():
            trains, nodes, weights, delays = map(np.array, zip(*listed, strict=True))
            yield Bundle(self.name, specs[key], trains, nodes, weights, delays)

    def _check_connections(self) -> None:
        instances = self.targets[self.links.netcons]
        netcons = self.links.netcons
        counts = np.bincount(instances, minlength=self.count)
        for instance, netcon in zip(instances.tolist(), netcons.tolist(), strict=True):
            if counts[instance] > 1 and not self.converted(instance, netcon).adds_up:
                raise InputError(f"{self.name}: several NetCons share a synapse that is not linear, or not at rest")
        if len(np.unique(netcons)) < len(netcons) and (self.arguments or self.mechanism.on_timer):
            raise InputError(f"{self.name}: a NetCon to this synapse has both a source and events under way")
        if not all(self.converted(instance).rests for instance in np.flatnonzero(counts == 0).tolist()):
            raise InputError(f"{self.name}: this synapse acts, though no spike is to reach it")

    def bundles(self, at_the_start: int) -> list[Bundle]:
        """`at_the_start` is a train with one spike, at the present time."""
        if self.decays:
            return [bundle for bundle in self._as_decays(at_the_start) if len(bundle.nodes)]
        if self.mechanism.pointer:
            return list(self._as_kinetic_types((number, None, train, 0.0) for number, train in self.releases.items()))
        self._check_connections()
        columns = self.targets[self.links.netcons], self.links.netcons, self.links.trains, self.links.delays
        return list(self._as_kinetic_types(zip(*(column.tolist() for column in columns), strict=True)))

    @cached_property
    def pointed_at(self) -> list[int]:
        """The node whose voltage each instance points at."""
        if not self.mechanism.pointer:
            return []
        anatomy = self.live.anatomy
        try:
            pointers = self.live.instances.pointers_to(self.mechanism.pointer, self.live.instances.owners())
        except (AttributeError, RuntimeError, ValueError):
            raise InputError(f"{self.name}: its POINTER is not set") from None
        handles = [Handle.of(pointer) for pointer in pointers]
        if any(each.column != anatomy.voltage_column or each.row not in anatomy.tree.by_row for each in handles):
            raise InputError(f"{self.name}: its POINTER points at something other than a voltage")
        return [anatomy.same_voltage(anatomy.tree.by_row[each.row]) for each in handles]

    @cached_property
    def releases(self) -> dict[int, int]:
        """The detector of each instance that releases transmitter when its POINTER passes a threshold."""
        thresholds = {number: self.converted(number).threshold for number in range(len(self.pointed_at))}
        return {n: self._spikes.detector(self.pointed_at[n], x) for n, x in thresholds.items() if x is not None}

    def couplings(self) -> Iterator[Coupling]:
        for number, source in enumerate(self.pointed_at):
            synapse = self.converted(number)
            for part in synapse.parts:
                yield Coupling(
                    self.name, number, part.spec, source, int(self.nodes[number]), part.weight, synapse.start
                )

    @cached_property
    def not_by_events_alone(self) -> set[str]:
        """The states, arguments and timer that move between events, or that events compute from such ones."""
        mechanism = self.mechanism
        found = {key for key, rate in mechanism.rates.items() if rate is not ZERO and key != CLOCK} | {VOLTAGE}
        assignments = [*(mechanism.on_spike or {}).items(), *mechanism.on_timer.items()]
        while more := {key for key, value in assignments if names_in(value, "state") & found} - found:
            found |= more
        return found - {VOLTAGE}

    def check_write_back(self) -> None:
        """NEURON delivers a run's events itself, and we set all that this alone does not leave right."""
        mechanism = self.mechanism
        beyond_reach = (
            self.hidden if mechanism.pointer else {*self.hidden, TIMER, TIMER_FLAG} & self.not_by_events_alone
        )
        if beyond_reach:
            raise InputError(f"{self.name}: we could not set its {min(beyond_reach)} after the run. Declare it RANGE")
        formulas = [*mechanism.rates.values(), *(mechanism.on_spike or {}).values(), *mechanism.on_timer.values()]
        if any(VOLTAGE in names_in(formula, "state") for formula in formulas):
            raise InputError(f"{self.name}: the states of this synapse depend on its voltage")
