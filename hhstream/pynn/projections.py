"""PyNN's projections. PyNN's own connectors draw the connections, which are kept here as columns."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pyNN import common
from pyNN.connectors import Connector
from pyNN.parameters import LazyArray, ParameterSpace
from pyNN.space import Space
from pyNN.standardmodels import StandardSynapseType

from hhstream.pynn import simulator
from hhstream.pynn.models import StaticSynapse, STDPMechanism, TsodyksMarkramSynapse
from hhstream.pynn.populations import Population
from hhstream.pynn.translation import Part

_ENDS = ("presynaptic_index", "postsynaptic_index")
_PLASTICITY = ("U", "tau_rec", "tau_facil")
_Masks = Callable[..., Iterator[bool | np.ndarray]]  # yields, for each target, which sources connect to it


class Connection(common.Connection):
    """One row of a projection's columns, as attributes."""

    _columns: dict[str, np.ndarray]
    _row: int

    def __init__(self, columns: dict[str, np.ndarray], row: int) -> None:
        self.__dict__.update(_columns=columns, _row=row)

    def __getattr__(self, name: str) -> float:
        if f"{name}s" in vars(self).get("_columns", ()):  # PyNN takes A_plus for a plural, and asks for A_plu
            name += "s"
        if name not in vars(self).get("_columns", ()):
            raise AttributeError(name)
        return self._columns[name][self._row].item()

    def __setattr__(self, name: str, value: float) -> None:
        if name in _ENDS or name not in self._columns:
            raise AttributeError(f"cannot set {name}")
        self._columns[name][self._row] = value
        simulator.state.session.stale = True

    def as_tuple(self, *names: str) -> tuple[float, ...]:
        return tuple(getattr(self, name) for name in names)


def _equal_runs(keys: list[np.ndarray]) -> list[NDArray[np.int64]]:
    """Group the rows that agree in all these columns. The groups are sorted, by the last column first."""
    order = np.lexsort(keys)
    changes = np.any([np.diff(key[order]) for key in keys], axis=0)
    return np.split(order, np.flatnonzero(changes) + 1) if len(order) else []


def _for_one_source(connector: Connector) -> Connector:
    """With one source cell, PyNN's connectors make 0-d masks, which numpy 2 refuses to search."""

    def connect(projection: "Projection", masks: _Masks, *rest: object) -> None:
        def flat(*which: np.ndarray) -> Iterator[bool | np.ndarray]:
            return (mask if mask is True else np.atleast_1d(mask) for mask in masks(*which))

        connector._standard_connect(projection, flat, *rest)

    mended = copy.copy(connector)
    mended._standard_connect = connect
    return mended


class Projection(common.Projection):
    _simulator = simulator
    _static_synapse_class = StaticSynapse

    def __init__(
        self,
        presynaptic_neurons: common.BasePopulation | common.Assembly,
        postsynaptic_neurons: common.BasePopulation | common.Assembly,
        connector: Connector,
        synapse_type: StandardSynapseType | None = None,
        source: str | None = None,
        receptor_type: str | None = None,
        space: Space | None = None,
        label: str | None = None,
    ) -> None:
        super().__init__(
            presynaptic_neurons,
            postsynaptic_neurons,
            connector,
            synapse_type,
            source,
            receptor_type,
            space or Space(),
            label,
        )
        if not isinstance(self.synapse_type, StaticSynapse | TsodyksMarkramSynapse | STDPMechanism):
            raise NotImplementedError(
                f"The {type(self.synapse_type).__name__} model is not available for this simulator."
            )
        self._pieces: dict[str, list[np.ndarray]] = {
            name: [np.empty(0, np.int64 if name in _ENDS else float)]
            for name in (*_ENDS, *self.synapse_type.get_parameter_names())
        }
        if self.pre.size == 1:
            connector = _for_one_source(connector)
        connector.connect(self)
        self._columns = {name: np.concatenate(self._pieces.pop(name)) for name in list(self._pieces)}
        self.resources = np.full(len(self), -1)  # each connection's short-term state in the running network
        simulator.state.projections.append(self)
        simulator.state.session.stale = True

    def _convergent_connect(
        self,
        presynaptic_indices: ArrayLike,
        postsynaptic_index: int,
        location_selector: object = None,
        **values: ArrayLike,
    ) -> None:
        """Keep the connections to one target. PyNN's connectors call this."""
        if location_selector is not None:
            raise NotImplementedError("hhstream's cells have one compartment")
        ends = {"presynaptic_index": presynaptic_indices, "postsynaptic_index": postsynaptic_index}
        for name, value in (values | ends).items():
            pieces = self._pieces[name]
            pieces.append(np.broadcast_to(value, np.size(presynaptic_indices)).astype(pieces[0].dtype))

    def __len__(self) -> int:
        return len(self._columns["weight"])

    def __getitem__(self, index: int | slice) -> Connection | list[Connection]:
        rows = range(len(self))[index]
        if isinstance(rows, int):
            return Connection(self._columns, rows)
        return [Connection(self._columns, row) for row in rows]

    @property
    def connections(self) -> Iterator[Connection]:
        return iter(self)

    def _get_attributes_as_list(self, names: list[str]) -> list[tuple[float, ...]]:
        return list(zip(*(self._columns[name].tolist() for name in names), strict=True))

    def _value_list_to_array(self, attributes: dict[str, Any]) -> dict[str, Any]:
        """PyNN's own builds a dense matrix, which only a list of values needs."""
        listed = any(isinstance(value, list | np.ndarray) for value in attributes.values())
        return super()._value_list_to_array(attributes) if listed else attributes

    def _set_attributes(self, parameter_space: ParameterSpace) -> None:
        """Set columns from values [sources, targets], which are evaluated for one target at a time."""
        sources, targets = (self._columns[name] for name in _ENDS)

        for name, values in parameter_space.items():
            if values.is_homogeneous:
                self._columns[name][:] = values.evaluate(simplify=True)
                continue
            for rows in _equal_runs([targets]):
                self._columns[name][rows] = values[sources[rows], int(targets[rows[0]])]
        simulator.state.session.stale = True

    def _set_initial_value_array(self, variable: str, values: LazyArray) -> None:
        raise NotImplementedError("hhstream's synapses start at rest")

    @property
    def delays(self) -> NDArray[np.float64]:
        return self._columns["delay"]

    def take_weights(self, rows: NDArray[np.int64], learned: NDArray[np.float32]) -> None:
        """Weights that have not learned keep the digits that float32 lacks."""
        weights = self._columns["weight"]
        weights[rows] = np.where(weights[rows].astype(np.float32) == learned, weights[rows], learned)

    def _short_term_columns(self, populations: list[Population], target_ids: NDArray[np.int64]) -> list[np.ndarray]:
        """Return U, tau_rec, tau_facil, the inactivation time and the resources. Static synapses have none.

        In PyNN's model, used resources stay active for the time constant of the target's conductance.
        """
        if "U" not in self._columns:
            return []
        name = "tau_syn_E" if self.receptor_type == "excitatory" else "tau_syn_I"
        taus = np.concatenate([cells.values.get(name, np.zeros(cells.size)) for cells in populations])
        return [*(self._columns[name] for name in _PLASTICITY), taus[target_ids], self.resources]

    def _learning_parameters(self) -> dict[str, float]:
        """Return the parameters of the STDPMechanism, if there is one. All connections have to share them."""
        if not isinstance(self.synapse_type, STDPMechanism):
            return {}
        parameters = {}
        for name, column in self._columns.items():
            if name not in (*_ENDS, "weight", "delay"):
                if np.ptp(column):
                    raise NotImplementedError("hhstream takes one set of STDP parameters for a whole projection")
                parameters[name] = float(column[0])
        return parameters

    def parts(self, populations: list[Population]) -> Iterator[Part]:
        """Yield the connections in groups that join one pair of populations, and adapt alike."""
        if not len(self):
            return
        firsts = np.array([int(population.first_id) for population in populations])
        source_ids = self.pre.all_cells.astype(np.int64)[self._columns["presynaptic_index"]]
        target_ids = self.post.all_cells.astype(np.int64)[self._columns["postsynaptic_index"]]
        source_populations = np.searchsorted(firsts, source_ids, side="right") - 1
        target_populations = np.searchsorted(firsts, target_ids, side="right") - 1
        short_term = self._short_term_columns(populations, target_ids)
        learning = self._learning_parameters()
        for rows in _equal_runs([source_populations, target_populations, *short_term]):
            source = source_populations[rows[0]]
            target = target_populations[rows[0]]
            yield Part(
                source=populations[source].name,
                target=populations[target].name,
                sources=source_ids[rows] - firsts[source],
                targets=target_ids[rows] - firsts[target],
                weights=self._columns["weight"][rows],
                delays=self.delays[rows],
                rows=rows,
                short_term=tuple(column[rows[0]].item() for column in short_term[:4]),
                learning=learning,
            )
