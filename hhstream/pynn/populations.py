"""PyNN's populations, views and assemblies."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pyNN import common, errors
from pyNN.parameters import ArrayParameter, LazyArray, ParameterSpace, simplify
from pyNN.standardmodels import StandardCellType

from hhstream.pynn import simulator
from hhstream.pynn.cell_models import MODELS
from hhstream.pynn.models import CELL_TYPES
from hhstream.pynn.recording import Recorder
from hhstream.quadrature import Floats


class ID(int, common.IDMixin):
    pass


class Assembly(common.Assembly):
    _simulator = simulator

    @property
    def receptor_types(self) -> list[str]:
        """In their own order, on which the choice of a default depends."""
        shared = super().receptor_types
        return [name for name in self.populations[0].receptor_types if name in shared]

    @property
    def position_generator(self) -> Callable[[NDArray[np.int64]], Floats]:
        """With the axes last, as populations have them and distance expressions need."""
        return lambda cells: self.positions.T[cells]


def _as_array(value: ArrayLike | ArrayParameter, size: int) -> np.ndarray:
    """Return a value for each cell: floats, or objects where each has a sequence, such as its spike times."""
    if isinstance(value, ArrayParameter):
        return np.array([value] * size + [None], dtype=object)[:-1]  # None keeps numpy from unpacking them
    return np.array(np.broadcast_to(value, size), dtype=object if np.asarray(value).dtype == object else float)


class _Cells:
    """What a population and a view share: both read and write the arrays of the whole population."""

    _simulator = simulator
    _assembly_class = Assembly
    all_cells: np.ndarray  # of ID objects
    celltype: StandardCellType
    size: int

    @property
    def _home(self) -> tuple["Population", NDArray[np.int64]]:
        """The whole population, and the indices of these cells in it."""
        whole = self.all_cells[0].parent
        return whole, self.all_cells.astype(np.int64) - int(whole.all_cells[0])

    def _get_view(self, selector: slice | ArrayLike, label: str | None = None) -> "PopulationView":
        return PopulationView(self, selector, label)

    def _get_parameters(self, *names: str) -> ParameterSpace:
        whole, cells = self._home
        if unknown := sorted(set(names) - set(whole.values)):
            name = unknown[0]
            raise errors.NonExistentParameterError(
                name, type(self.celltype).__name__, self.celltype.get_parameter_names()
            )
        return ParameterSpace(
            {name: simplify(whole.values[name][cells]) for name in names}, self.celltype.get_schema(), (self.size,)
        )

    _get_native_parameters = _get_parameters

    def _set_parameters(self, parameter_space: ParameterSpace) -> None:
        whole, cells = self._home
        parameter_space.evaluate(simplify=True)
        for name, value in parameter_space.items():
            values = _as_array(value, self.size)
            if name == "spike_times" and any(np.any(np.diff(np.ravel(train.value)) < 0) for train in values):
                raise errors.InvalidParameterValueError("the spike times of each cell must be in rising order")
            whole.values.setdefault(name, values)[cells] = values
        simulator.state.session.stale = True

    def initialize(self, **initial_values: Any) -> None:
        """Set state variables now, and for the start after each `reset`."""
        whole, cells = self._home
        for name, value in initial_values.items():
            if name not in self.celltype.default_initial_values:
                raise errors.NonExistentParameterError(
                    name, type(self.celltype).__name__, list(self.celltype.default_initial_values)
                )
            values = whole.start_values(name).copy() if name in whole.initial_values else np.zeros(whole.size)
            values[cells] = LazyArray(value, shape=(self.size,), dtype=float).evaluate(simplify=False)
            whole.initial_values[name] = LazyArray(simplify(values), shape=(whole.size,))
            simulator.state.session.assigned.append((whole.name, whole.states[name], cells))
        simulator.state.session.stale = True

    def _set_cell_initial_value(self, cell: ID, variable: str, value: float) -> None:
        cell.as_view().initialize(**{variable: value})


class PopulationView(_Cells, common.PopulationView):
    pass


class Population(_Cells, common.Population):
    _recorder_class = Recorder

    def _create_cells(self) -> None:
        """Give the cells their ids and parameters. A population that is refused leaves no recorder behind."""
        state = simulator.state
        if not issubclass(type(self.celltype), tuple(CELL_TYPES.values())):
            state.recorders.discard(self.recorder)
            raise NotImplementedError(f"The {type(self.celltype).__name__} model is not available for this simulator.")
        self.name = f"population {len(state.populations)}"  # labels need not be unique
        self.all_cells = np.array([ID(state.next_id + n) for n in range(self.size)], dtype=ID)
        self._mask_local = np.ones(self.size, bool)
        for cell in self.all_cells:
            cell.parent = self
        self.values: dict[str, np.ndarray] = {}  # each cell's parameters, by PyNN's names
        parameters = copy.copy(self.celltype.native_parameters)
        parameters.shape = (self.size,)
        try:
            self._set_parameters(parameters)
        except errors.InvalidParameterValueError:
            state.recorders.discard(self.recorder)
            raise
        state.next_id += self.size
        state.populations.append(self)

    @property
    def states(self) -> dict[str, str]:
        """Our name for each of PyNN's state variables."""
        return MODELS[self.celltype.form].states

    def start_values(self, name: str) -> Floats:
        """Return each cell's initial value of one of PyNN's state variables."""
        return np.array(np.broadcast_to(self.initial_values[name].evaluate(simplify=False), self.size), float)
