"""What there is in a NEURON model and where, without any values. It is read again only when NEURON says it changed."""

from collections.abc import Iterator

import numpy as np

from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.capture.instances import InSegments, Instances, PointProcesses
from hhstream.plugins.neuron.capture.sections import Floats, Tree
from hhstream.plugins.neuron.internals.library import settle_structure
from hhstream.plugins.neuron.internals.structures import Handle

_IN_EVERY_SECTION = ("morphology", "capacitance")
_FOLLOWS = 1 << 6  # the bit of NEURON's ion_style that has the reversal potential computed in every step


def mechanism_kinds(*, point_processes: bool) -> Iterator[tuple[str, bool]]:
    """Yield the name of each kind that NEURON knows, and whether it is an artificial cell."""
    h = hoc()
    kinds = h.MechanismType(int(point_processes))
    if not hasattr(h, "hhstream_kind"):
        h("strdef hhstream_kind")  # and not h.ref(""), since a script may have a variable called ref
    for number in range(int(kinds.count())):
        kinds.select(number)
        kinds.selected(h._ref_hhstream_kind)
        yield h.hhstream_kind, point_processes and bool(kinds.is_artificial(number))


class Anatomy:
    """Every kind that NEURON knows is looked for, since a segment does not list Channel Builder's channels."""

    def __init__(self, *, keeps_names: bool = False) -> None:
        self.version = settle_structure()
        self.tree = tree = Tree(keeps_names=keeps_names)
        self.nodes = InSegments("v", np.arange(tree.size), tree)
        self.compartments = InSegments("cm", np.arange(tree.compartment_count), tree)
        self.ions: dict[str, InSegments] = {}  # by their symbol, such as "ca"
        self.densities: dict[str, InSegments] = {}
        self.points: dict[str, PointProcesses] = {}

        sections = list(hoc().allsec())
        self.voltage_column = Handle.of(sections[0](0.5)._ref_v).column if sections else 0
        for name, _ in mechanism_kinds(point_processes=False):
            is_there = np.array([section.has_membrane(name) for section in sections], bool)
            if name in _IN_EVERY_SECTION or not is_there.any():
                continue
            nodes = np.flatnonzero(is_there[tree.section_of[: tree.compartment_count]])
            if name.endswith("_ion") and hasattr(tree.segments(nodes[:1])[0], f"di{name[:-4]}_dv_"):
                self.ions[name[:-4]] = InSegments(name, nodes, tree)
            else:
                self.densities[name] = InSegments(name, nodes, tree, f"_{name}")
        for name, is_artificial in mechanism_kinds(point_processes=True):
            if not is_artificial and len(found := PointProcesses(name, tree)):
                self.points[name] = found

        self.is_loaded = np.zeros(tree.size, bool)  # whether a node has a point process that can pass a current
        for name, each in self.points.items():
            self.is_loaded[each.nodes] |= name not in ("APCount", "PointProcessMark")

    def everything(self) -> list[Instances]:
        return [self.nodes, self.compartments, *self.ions.values(), *self.densities.values(), *self.points.values()]

    def by_node(self, instances: Instances, values: Floats) -> Floats:
        """Spread one value for each instance over all nodes, with NaN where there is none."""
        row = np.full(self.tree.size, np.nan)
        row[instances.nodes] = values
        return row

    def follows_concentrations(self, ion: str) -> Floats:
        """Return, for each node that has the ion, 1 if NEURON computes its reversal potential in every step."""
        style = hoc().ion_style
        name = f"{ion}_ion"
        sections = list(hoc().allsec())
        numbers, back = np.unique(self.tree.section_of[self.ions[ion].nodes], return_inverse=True)
        styles = np.array([int(style(name, sec=sections[number])) for number in numbers.tolist()])
        return (styles & _FOLLOWS != 0)[back].astype(float)

    def same_voltage(self, node: int) -> int:
        """Return the compartment next to a sealed end into which no current flows, or else the node itself."""
        neighbours, _ = self.tree.neighbours(node)
        is_sealed = self.tree.is_an_end(node) and len(neighbours) == 1 and not self.is_loaded[node]
        return int(neighbours[0]) if is_sealed else node


_last: list[Anatomy] = []


def present_anatomy() -> Anatomy:
    if not _last or _last[0].version != settle_structure():
        _last[:] = [Anatomy()]
    return _last[0]
