"""PyNN's projections. PyNN's own connectors draw the connections, which are kept here as columns."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyNN import common
from pyNN.parameters import ParameterSpace
from pyNN.space import Space

from hhstream.pynn import simulator
from hhstream.pynn.models import StaticSynapse, STDPMechanism, TsodyksMarkramSynapse
from hhstream.pynn.translation import Part

_ENDS = ("presynaptic_index", "postsynaptic_index")
_PLASTICITY = ("U", "tau_rec", "tau_facil")


class Connection(common.Connection):
    """One row of a projection's columns, as attributes."""

    def __init__(self, columns: dict[str, Any], row: int) -> None:
        self.__dict__.update(_columns=columns, _row=row)

    def __getattr__(self, name: str) -> Any:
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

    def as_tuple(self, *names: str) -> tuple[Any, ...]:
        return tuple(getattr(self, name) for name in names)


def _for_one_source(connector: Any) -> Any:
    """With one source cell, PyNN's connectors make 0-d masks, which numpy 2 refuses to search."""

    def connect(projection: Any, masks: Any, *rest: Any) -> None:
        def flat(*which: Any) -> Iterator[Any]:
            return (mask if mask is True else np.atleast_1d(mask) for mask in masks(*which))

        connector._standard_connect(projection, flat, *rest)

    mended = copy.copy(connector)
    mended._standard_connect = connect
    return mended


class Projection(common.Projection):
    _simulator, _static_synapse_class = simulator, StaticSynapse

    def __init__(
        self,
        presynaptic_neurons: Any,
        postsynaptic_neurons: Any,
        connector: Any,
        synapse_type: Any = None,
        source: Any = None,
        receptor_type: str | None = None,
        space: Any = None,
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
        self._pieces: dict[str, list[Any]] = {
            name: [np.empty(0, np.int64 if name in _ENDS else float)]
            for name in (*_ENDS, *self.synapse_type.get_parameter_names())
        }
        (_for_one_source(connector) if self.pre.size == 1 else connector).connect(self)
        self._columns = {name: np.concatenate(self._pieces.pop(name)) for name in list(self._pieces)}
        self.resources = np.full(len(self), -1)  # each connection's short-term state in the running network
        simulator.state.projections.append(self)
        simulator.state.session.stale = True

    def _convergent_connect(
        self, presynaptic_indices: Any, postsynaptic_index: int, location_selector: Any = None, **values: Any
    ) -> None:
        if location_selector is not None:
            raise NotImplementedError("hhstream's cells have one compartment")
        for name, value in (values | dict(zip(_ENDS, (presynaptic_indices, postsynaptic_index), strict=True))).items():
            self._pieces[name].append(
                np.broadcast_to(value, np.size(presynaptic_indices)).astype(self._pieces[name][0].dtype)
            )

    def __len__(self) -> int:
        return len(self._columns["weight"])

    def __getitem__(self, index: Any) -> Any:
        rows = range(len(self))[index]
        return Connection(self._columns, rows) if isinstance(rows, int) else [self[row] for row in rows]

    @property
    def connections(self) -> Iterator[Connection]:
        return iter(self)

    def _get_attributes_as_list(self, names: list[str]) -> list[tuple[Any, ...]]:
        return list(zip(*(self._columns[name].tolist() for name in names), strict=True))

    def _value_list_to_array(self, attributes: dict[str, Any]) -> dict[str, Any]:
        """PyNN's own builds a dense matrix, which only a list of values needs."""
        listed = any(isinstance(value, list | np.ndarray) for value in attributes.values())
        return super()._value_list_to_array(attributes) if listed else attributes

    def _set_attributes(self, parameter_space: ParameterSpace) -> None:
        sources, targets = (self._columns[name] for name in _ENDS)
        order = np.argsort(targets, kind="stable")
        for name, values in parameter_space.items():
            if values.is_homogeneous:
                self._columns[name][:] = values.evaluate(simplify=True)
                continue
            for rows in np.split(order, np.flatnonzero(np.diff(targets[order])) + 1) if len(order) else ():
                self._columns[name][rows] = values[sources[rows], int(targets[rows[0]])]
        simulator.state.session.stale = True

    def _set_initial_value_array(self, variable: str, values: Any) -> None:
        raise NotImplementedError("hhstream's synapses start at rest")

    @property
    def delays(self) -> NDArray[np.float64]:
        return self._columns["delay"]

    def take_weights(self, rows: NDArray[np.int64], learned: NDArray[np.float32]) -> None:
        """Weights that have not learned keep the digits that float32 lacks."""
        weights = self._columns["weight"]
        weights[rows] = np.where(weights[rows].astype(np.float32) == learned, weights[rows], learned)

    def _short_term_columns(self, populations: list[Any], target_ids: NDArray[np.int64]) -> list[NDArray[Any]]:
        """In PyNN's model, used resources stay active for the time constant of the target's conductance."""
        if "U" not in self._columns:
            return []
        name = "tau_syn_E" if self.receptor_type == "excitatory" else "tau_syn_I"
        taus = np.concatenate([cells.values.get(name, np.zeros(cells.size)) for cells in populations])
        return [*(self._columns[name] for name in _PLASTICITY), taus[target_ids], self.resources]

    def parts(self, populations: list[Any]) -> Iterator[Part]:
        """Yield the connections in groups that join one pair of populations, and adapt alike."""
        firsts = np.array([int(population.first_id) for population in populations])
        ids = [
            side.all_cells.astype(np.int64)[self._columns[name]]
            for side, name in zip((self.pre, self.post), _ENDS, strict=True)
        ]
        keys = [np.searchsorted(firsts, cells, side="right") - 1 for cells in ids]
        keys += self._short_term_columns(populations, ids[1])
        learns = isinstance(self.synapse_type, STDPMechanism)
        rule_names = [name for name in self._columns if learns and name not in (*_ENDS, "weight", "delay")]
        if any(np.ptp(self._columns[name]) for name in rule_names if len(self)):
            raise NotImplementedError("hhstream takes one set of STDP parameters for a whole projection")
        if not len(self):
            return
        learning = {name: float(self._columns[name][0]) for name in rule_names}
        order = np.lexsort(keys)
        for rows in np.split(order, np.flatnonzero(np.any([np.diff(key[order]) for key in keys], axis=0)) + 1):
            source, target, *rule = (key[rows[0]].item() for key in keys)
            cells = ids[0][rows] - firsts[source], ids[1][rows] - firsts[target]
            values = self._columns["weight"][rows], self.delays[rows]
            yield Part(
                populations[source].name, populations[target].name, *cells, *values, rows, tuple(rule[:4]), learning
            )
