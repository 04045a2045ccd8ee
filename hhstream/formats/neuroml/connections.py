"""A network's connections, gathered into our projections, and the synapse types that they use."""

from collections import defaultdict
from typing import NamedTuple, cast

from hhstream.formats.formulas import unused_name
from hhstream.formats.neuroml import written
from hhstream.formats.neuroml.elements import Element, Model
from hhstream.formats.neuroml.inputs import POISSON_INPUTS, convert_source
from hhstream.formats.neuroml.own_synapses import OwnSynapse
from hhstream.formats.neuroml.populations import Member, Populations
from hhstream.formats.neuroml.quantities import number_text
from hhstream.formats.neuroml.synapses import SYNAPSES, convert_synapse, strength

PROJECTIONS = {  # with the tags of their connections
    "projection": ("connection", "connectionWD"),
    "electricalProjection": ("electricalConnection", "electricalConnectionInstance", "electricalConnectionInstanceW"),
    "continuousProjection": ("continuousConnection", "continuousConnectionInstance", "continuousConnectionInstanceW"),
}
LONE_CONNECTIONS = ("synapticConnection", "synapticConnectionWD")
_CARRIED_BY = {"gapJunction": "electricalProjection", "gradedSynapse": "continuousProjection"}
_NO_DELAY = "0 ms"
_DEEPEST_DOUBLE = 4


class _Way(NamedTuple):
    """One of our synapse types that a connection needs, and its weight there."""

    synapse: str
    weight: str


class _Route(NamedTuple):
    """What the connections of one of our projections have in common."""

    source: str
    target: str
    synapse: str
    source_at: str | None
    at: str | None


class _Connection(NamedTuple):
    sender: int
    receiver: int
    weight: str
    delay: str


def _one_or_each(values: list[str]) -> str | list[str]:
    return values[0] if len(set(values)) == 1 else values


def _projection(route: _Route, connections: list[_Connection]) -> written.Projection:
    projection = written.Projection(source=route.source, target=route.target, synapse=route.synapse)
    if route.source_at is not None:
        projection["source_at"] = route.source_at
    if route.at is not None:
        projection["at"] = route.at
    projection["connect"] = written.Pairs(pairs=[[each.sender, each.receiver] for each in connections])
    projection["weight"] = _one_or_each([each.weight for each in connections])
    delay = _one_or_each([each.delay for each in connections])
    if delay != _NO_DELAY:
        projection["delay"] = delay
    return projection


class Connections:
    def __init__(self, model: Model, populations: Populations) -> None:
        self.model = model
        self.populations = populations
        self.detected_at: dict[str, str] = {}  # by population: the place from which its connections start
        self._routes: dict[_Route, list[_Connection]] = defaultdict(list)
        self._own_synapses: dict[str, OwnSynapse] = {}  # by id
        self._own_types: dict[str, written.Synapse] = {}  # what those become, by our name

    def projections(self) -> list[written.Projection]:
        return [_projection(route, connections) for route, connections in self._routes.items()]

    def synapse_types(self) -> dict[str, written.Synapse]:
        standard = {name: convert_synapse(each) for name, each in self.model.known.items() if each.tag in SYNAPSES}
        return standard | self._own_types

    def _name_for(self, own_type: written.Synapse, synapse: Element) -> str:
        """Synapses of the model's own that come to the same keys share one of our types."""
        for name, earlier in self._own_types.items():
            if earlier == own_type:
                return name
        taken = self._own_types.keys() | (self.model.known.keys() - {synapse["id"]})
        name = unused_name(synapse["id"], taken)
        self._own_types[name] = own_type
        return name

    def _ways_through(
        self, synapse: Element, weight: float = 1.0, gain: float = 1.0, holders: tuple[Element, ...] = ()
    ) -> list[_Way]:
        """The synapse's own equations know its `weight`, and may ignore it. `gain` multiplies its current.

        The weight of a double synapse is a gain on both of its halves. `holders` are those that this one lies inside.
        """
        if synapse.tag == "doubleSynapse":
            if synapse in holders or len(holders) == _DEEPEST_DOUBLE:
                raise synapse.refuse(f"double synapses can lie {_DEEPEST_DOUBLE} deep, and none inside itself")
            ways = []
            for attribute in ("synapse1", "synapse2"):
                half = synapse.target(attribute, self.model.known)
                if half.tag in _CARRIED_BY:
                    raise synapse.error(f"its {attribute} is a <{half.tag}>, which takes no spikes")
                ways += self._ways_through(half, gain=gain * weight, holders=(*holders, synapse))
            return ways
        if synapse.kind not in self.model.types:
            return [_Way(synapse["id"], strength(synapse, weight * gain))]
        own = self._own_synapses.setdefault(synapse["id"], OwnSynapse(synapse, self.model))
        ways = []
        for part in own.parts(weight):
            name = self._name_for(cast("written.Synapse", part.spec), synapse)
            ways.append(_Way(name, part._replace(weight=part.weight * gain).written_weight))
        return ways

    def _detect_spikes_at(self, place: str, population: str, connection: Element) -> None:
        if self.detected_at.setdefault(population, place) != place:
            raise connection.refuse(
                f"a population's spikes are detected in one place, but '{population}' has connections from both "
                f"{self.detected_at[population]} and {place}"
            )

    def _connect(self, connection: Element, sender: Member, receiver: Member, synapse: Element, kind: str) -> None:
        """`kind` is the tag of the projection."""
        connection.only()
        ways = self._ways_through(synapse, connection.number("weight", default=1.0))
        if kind != _CARRIED_BY.get(synapse.tag, "projection"):
            raise connection.error(f"this kind of connection cannot use the <{synapse.tag}> '{synapse['id']}'")
        suffix = "Id" if kind == "projection" else ""
        source_at = self.populations.place(sender.population, connection, f"preSegment{suffix}", "preFractionAlong")
        at = self.populations.place(receiver.population, connection, f"postSegment{suffix}", "postFractionAlong")
        if kind == "projection" and source_at:
            self._detect_spikes_at(source_at, sender.population, connection)
            source_at = None
        delay = f"{number_text(connection.number('delay', 'ms', default=0.0))} ms"
        for way in ways:
            route = _Route(sender.population, receiver.population, way.synapse, source_at, at)
            self._routes[route].append(_Connection(sender.number, receiver.number, way.weight, delay))

    def _synapse_of(self, connection: Element, projection: Element) -> Element:
        known = self.model.known
        if projection.tag == "projection":
            return projection.target("synapse", known)
        if projection.tag == "electricalProjection":
            return connection.target("synapse", known)
        if connection.target("preComponent", known).tag != "silentSynapse":
            raise connection.refuse("its preComponent has to be a <silentSynapse>")
        return connection.target("postComponent", known)

    def read(self, network: Element) -> None:
        member = self.populations.member
        for projection in network.all(*PROJECTIONS):
            suffix = "Id" if projection.tag == "projection" else ""
            for connection in projection.only(*PROJECTIONS[projection.tag]):
                sender = member(connection, f"preCell{suffix}", projection["presynapticPopulation"])
                receiver = member(connection, f"postCell{suffix}", projection["postsynapticPopulation"])
                self._connect(connection, sender, receiver, self._synapse_of(connection, projection), projection.tag)
        for connection in network.all(*LONE_CONNECTIONS):
            sender = member(connection, "from")
            receiver = member(connection, "to")
            self._connect(connection, sender, receiver, connection.target("synapse", self.model.known), "projection")

    def play(self, source: Element, weight: float, receiver: Member, at: str | None) -> None:
        """A <timedSynapticInput> becomes a spike source of its own, with a connection to each cell that gets it."""
        name = f"{source['id']}_spikes"
        if name in self.populations.numbers:
            raise source.error(f"its spikes need the name '{name}', which a population has")
        self.populations.written[name] = convert_source(source, 1)
        for way in self._ways_through(source.target("synapse", self.model.known), gain=weight):
            route = _Route(name, receiver.population, way.synapse, None, at)
            self._routes[route].append(_Connection(0, receiver.number, way.weight, _NO_DELAY))

    def needs_own_sources(self, source: Element) -> bool:
        """Our Poisson input drives one synapse type, but a double synapse or the model's own may need several."""
        if source.tag not in POISSON_INPUTS:
            return False
        return source.target("synapse", self.model.known).tag not in SYNAPSES

    def fire(self, source: Element, weight: float, population: str, cells: list[int], at: str | None) -> None:
        """Give each of these cells a Poisson source of its own, whose spikes reach all parts of the synapse."""
        name = unused_name(f"{source['id']}_spikes", self.populations.written)
        self.populations.written[name] = convert_source(source, len(cells))
        for way in self._ways_through(source.target("synapse", self.model.known), gain=weight):
            route = _Route(name, population, way.synapse, None, at)
            self._routes[route] += [
                _Connection(sender, cell, way.weight, _NO_DELAY) for sender, cell in enumerate(cells)
            ]
