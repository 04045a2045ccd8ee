"""Reading and writing one variable in all instances of a mechanism at once."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.capture.sections import Floats, HocObject, Indices, Tree
from hhstream.plugins.neuron.internals.events import inner_address
from hhstream.plugins.neuron.internals.structures import Handle


class Instances:
    """The instances of one mechanism or ion, and the node of each. A key may name an entry of an array, as in "x[2]".

    Pointers to a variable are slow to make and quick to use, so they are kept. They keep nothing alive.
    """

    def __init__(self, name: str, nodes: Indices) -> None:
        self.name = name
        self.nodes = nodes
        self._pointers: dict[str, HocObject] = {}
        self._by_row: dict[int, int] | None = None

    def __len__(self) -> int:
        return len(self.nodes)

    def owners(self, chosen: Indices | slice = slice(None)) -> list[HocObject]:
        """Return the segments or the point processes that have the variables."""
        raise NotImplementedError

    def _attribute(self, name: str) -> str:
        return f"_ref_{name}"

    def pointers_to(self, key: str, owners: list[HocObject]) -> list[HocObject]:
        name, _, index = key.partition("[")
        attribute = self._attribute(name)
        pointers = [getattr(owner, attribute) for owner in owners]
        return [array[int(index[:-1])] for array in pointers] if index else pointers

    def has(self, key: str, owner: HocObject) -> bool:
        return hasattr(owner, self._attribute(key.partition("[")[0]))

    def _column(self, key: str) -> HocObject:
        if key not in self._pointers:
            column = hoc().PtrVector(len(self))
            point = column.pset
            for number, pointer in enumerate(self.pointers_to(key, self.owners())):
                point(number, pointer)
            self._pointers[key] = column
        return self._pointers[key]

    def read(self, key: str) -> Floats:
        values = hoc().Vector(len(self))
        self._column(key).gather(values)
        return np.array(values.as_numpy())

    def write(self, key: str, values: Floats) -> None:
        vector = hoc().Vector(len(self))
        vector.as_numpy()[:] = values
        self._column(key).scatter(vector)

    def read_all(self) -> list[Floats]:
        """Return every variable that has been read before."""
        return [self.read(key) for key in self._pointers]

    def find(self, variable: Handle, keys: Iterable[str]) -> tuple[int, str] | None:
        """Return which instance a variable belongs to, and which of these keys it has."""
        keys = list(keys)
        if not keys:
            return None
        if self._by_row is None:
            pointers = self.pointers_to(keys[0], self.owners())
            self._by_row = {Handle.of(pointer).row: number for number, pointer in enumerate(pointers)}
        number = self._by_row.get(variable.row)
        if number is None:
            return None
        owner = self.owners(np.array([number]))
        for key in keys:
            if Handle.of(self.pointers_to(key, owner)[0]).identity == variable.identity:
                return number, key
        return None


class InSegments(Instances):
    """A density mechanism, whose variables end in `suffix`; or an ion, or the nodes themselves."""

    def __init__(self, name: str, nodes: Indices, tree: Tree, suffix: str = "") -> None:
        super().__init__(name, nodes)
        self._tree = tree
        self._suffix = suffix

    def owners(self, chosen: Indices | slice = slice(None)) -> list[HocObject]:
        return self._tree.segments(self.nodes[chosen])

    def _attribute(self, name: str) -> str:
        return f"_ref_{name}{self._suffix}"


class PointProcesses(Instances):
    """Those of one kind that are in a section, in the order in which they were made."""

    def __init__(self, name: str, tree: Tree) -> None:
        self.name = name
        super().__init__(name, np.array([tree.node_of(each.get_segment()) for each in self._located()], np.int64))

    def _located(self) -> list[HocObject]:
        return [each for each in hoc().List(self.name) if each.has_loc()]

    def owners(self, chosen: Indices | slice = slice(None)) -> list[HocObject]:
        listed = hoc().List(self.name)
        if listed.count() != len(self):
            listed = self._located()
        return [listed[number] for number in np.arange(len(self))[chosen].tolist()]

    @cached_property
    def addresses(self) -> Indices:
        """By which NetCons and events name them."""
        return np.array([inner_address(each) for each in self.owners()], np.int64)
