"""A NeuroML model as one of our networks."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, cast

from hhstream.errors import InputError, warn
from hhstream.formats.neuroml import stand_ins, written
from hhstream.formats.neuroml.cells import CELLS
from hhstream.formats.neuroml.channels import CHANNELS
from hhstream.formats.neuroml.connections import LONE_CONNECTIONS, PROJECTIONS, Connections
from hhstream.formats.neuroml.elements import Element, Model
from hhstream.formats.neuroml.inputs import INPUTS, SOURCES, convert_input
from hhstream.formats.neuroml.lems import OwnType
from hhstream.formats.neuroml.pools import POOLS
from hhstream.formats.neuroml.populations import ALL_CELLS, Member, Populations
from hhstream.formats.neuroml.quantities import KELVIN
from hhstream.formats.neuroml.synapses import SYNAPSES

_COMPONENTS = (
    *(*CHANNELS, *POOLS, *ALL_CELLS, *SYNAPSES, *INPUTS, *SOURCES),
    *("morphology", "biophysicalProperties", "silentSynapse", "doubleSynapse"),
)
# The model's own definition of one of these would not be read. That of any other standard type is.
_FIXED_TYPES = (*CHANNELS, *CELLS, *INPUTS, *SOURCES, "pointCellCondBased", "expThreeSynapse", "doubleSynapse")


class _Stimulus(NamedTuple):
    """What the cells that share one of our inputs have in common."""

    source: Element
    weight: float
    population: str
    at: str | None
    repeat: int = 0  # a cell that is listed twice gets the input twice


def _rename_synapses(network: written.Network) -> None:
    """NeuroML lets a synapse share its id with a channel density. Our variables need the two apart."""
    channels = {name for cell in network["cells"].values() for name in cell.get("channels", ())}
    for old in channels & network["synapses"].keys():
        new = f"{old}_synapse"
        while new in channels or new in network["synapses"]:
            new += "_"
        network["synapses"] = {new if name == old else name: keys for name, keys in network["synapses"].items()}
        for projection in network["projections"]:
            if projection["synapse"] == old:
                projection["synapse"] = new
        for entry in network["inputs"]:
            if "poisson" in entry and entry["poisson"]["synapse"] == old:
                entry["poisson"]["synapse"] = new


def _refuse_redefinitions(model: Model) -> None:
    """Refuse a ComponentType with the name of a standard one, where the standard equations would stand in for it."""
    used = {component.tag for component in model.known.values()}
    for name, definition in model.types.items():
        if name not in used:
            continue
        is_a_cell_with_events = name in ALL_CELLS and OwnType(name, model.types).dynamics.all("OnCondition", "Regime")
        if name in _FIXED_TYPES or is_a_cell_with_events:
            raise definition.error(
                f"this redefines NeuroML's own <{name}>, and hhstream can only use the standard one. "
                "If that is what the model means, remove this definition"
            )


class NetworkWriter:
    """Writes the network that a `simulation` runs, or else the file's own. `celsius` replaces its temperature."""

    def __init__(
        self, path: Path, elements: list[Element], celsius: float | None, simulation: Element | None = None
    ) -> None:
        self.model = Model.of(elements)
        _refuse_redefinitions(self.model)
        self.unsupported: list[Element] = []  # whatever uses one of these is refused
        for name, component in list(self.model.known.items()):
            if component.tag == "pointCellCondBased":
                self.model.known[name] = stand_ins.for_point_cell(component)
            elif component.tag == "expThreeSynapse":
                parts = stand_ins.for_three_exponentials(component, self.model.known)
                self.model.known |= {part["id"]: part for part in parts}
            elif component.tag not in _COMPONENTS and component.kind not in (*self.model.types, *POOLS):
                self.unsupported.append(component)
        self.network = self._chosen_network(path, elements, simulation)
        if celsius is not None:
            if not -KELVIN < celsius < KELVIN:
                raise InputError(f"expected a temperature in degrees Celsius, but got {celsius:g}")
            self.model.temperature = celsius + KELVIN
        elif "temperature" in self.network.attributes:
            self.model.temperature = self.network.number("temperature", "degC")
        self.populations = Populations(self.model)
        self.connections = Connections(self.model, self.populations)

    def _components(self, *tags: str) -> list[Element]:
        return [component for component in self.model.known.values() if component.tag in tags]

    def _chosen_network(self, path: Path, elements: list[Element], simulation: Element | None) -> Element:
        networks = [element for element in elements if element.tag == "network"]
        if simulation is not None:
            return simulation.target("target", {network["id"]: network for network in networks})
        # One that a file includes, for the sake of its cells, gives way to the file's own.
        networks = [network for network in networks if network.where.startswith(f"{path}:")] or networks
        if len(networks) > 1:
            raise networks[1].refuse("a model can have only one network, unless a LEMS simulation chooses one")
        return networks[0] if networks else self._each_cell_alone(path)

    def _each_cell_alone(self, path: Path) -> Element:
        """Return a network with a population of one for each cell, or else for each channel."""
        cells = [cell for cell in self._components(*ALL_CELLS) if cell.tag != "spikeGenerator"]
        channels = self._components(*CHANNELS)
        if channels and not cells:
            warn(f"{path}: this holds no cell, so each channel gets one of its own, with a conductance of 1 mS/cm2")
            cells = [stand_ins.for_channel(channel) for channel in channels]
            self.model.known |= {each["id"]: each for each in [*cells, stand_ins.CALCIUM_AT_REST]}
        if not cells:
            if self.unsupported:
                raise self.unsupported[0].refuse()
            raise InputError(f"{path}: this holds no cell and no network. Import the file that includes it")
        network = Element("network", {}, str(path))
        for cell in cells:
            attributes = {"id": cell["id"], "component": cell["id"], "size": "1"}
            network.children.append(Element("population", attributes, cell.where))
        return network

    def _uses_of_inputs(self) -> Iterator[tuple[Element, Element, Member]]:
        """Yield each element that applies an input, with that input and the cell that gets it."""
        for use in self.network.all("explicitInput"):
            yield use, use.target("input", self.model.known), self.populations.member(use, "target")
        for listed in self.network.all("inputList"):
            # LEMS goes by each input's own path, so published lists may name a population that does not exist.
            population = listed["population"] if listed["population"] in self.populations.numbers else None
            for use in listed.only("input", "inputW"):
                source = listed.target("component", self.model.known)
                yield use, source, self.populations.member(use, "target", population)

    def _inputs(self) -> list[written.Input]:
        cells_of: dict[_Stimulus, list[int]] = defaultdict(list)
        times_listed = Counter[tuple[_Stimulus, int]]()
        for use, source, cell in self._uses_of_inputs():
            weight = use.number("weight", default=1.0)
            at = self.populations.place(cell.population, use)
            if source.tag == "timedSynapticInput":
                self.connections.play(source, weight, cell, at)
                continue
            stimulus = _Stimulus(source, weight, cell.population, at)
            cells_of[stimulus._replace(repeat=times_listed[stimulus, cell.number])].append(cell.number)
            times_listed[stimulus, cell.number] += 1
        inputs = []
        for stimulus, cells in cells_of.items():
            where = written.Input(target=stimulus.population)
            if stimulus.at:
                where["at"] = stimulus.at
            if len(cells) < len(self.populations.numbers[stimulus.population]):
                where["cells"] = sorted(cells)
            if self.connections.needs_own_sources(stimulus.source):
                self.connections.fire(stimulus.source, stimulus.weight, stimulus.population, cells, stimulus.at)
                continue
            inputs += [where | what for what in convert_input(stimulus.source, stimulus.weight, self.model)]
        return inputs

    def _add_unused_cells(self) -> None:
        for cell in self._components(*ALL_CELLS):
            try:
                self.populations.cell_type(cell)
            except InputError:
                self.unsupported.append(cell)

    def _place_detectors(self) -> None:
        """A branched cell's spikes are detected where its connections start, or else in the middle of segment 0."""
        no_place = Element("population", {}, self.network.where)
        for name, imported in self.populations.cell_of.items():
            if at := self.connections.detected_at.get(name) or imported.place(no_place):
                self.populations.written[name].setdefault("spike", {})["at"] = at

    def write(self) -> written.Network:
        self.network.only("population", *PROJECTIONS, *LONE_CONNECTIONS, "explicitInput", "inputList")
        for population in self.network.all("population"):
            self.populations.add(population)
        self._add_unused_cells()
        self.connections.read(self.network)
        inputs = self._inputs()
        self._place_detectors()
        network = written.Network(
            cells={name: imported.cell for name, imported in self.populations.cell_types.items()},
            populations=self.populations.written,
            synapses=self.connections.synapse_types(),
            projections=self.connections.projections(),
            inputs=inputs,
        )
        _rename_synapses(network)
        for element in self.unsupported:
            warn(element.message("hhstream cannot import this, but nothing uses it, so it is left out"))
        return cast("written.Network", {key: part for key, part in network.items() if part or key == "populations"})
