"""The live point processes that are synapses: their values, and the voltages that they point at."""

from typing import Any

from hhstream.errors import InputError
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.formats.nmodl.mechanisms import Mechanism, start_of
from hhstream.formats.nmodl.synapses import Synapse, convert_synapse
from hhstream.formats.synapses.equations import CLOCK
from hhstream.model.symbolic.expression import names_in
from hhstream.plugins.neuron.capture.obstacles import Obstacles
from hhstream.plugins.neuron.capture.sections import (
    LiveCell,
    Variable,
    follows_concentrations,
    kind_of,
    mechanism_named,
    variable,
)
from hhstream.plugins.neuron.capture.vectors import marked


def _ion_values(mechanism: Mechanism, segment: Any) -> dict[str, float]:
    """A synapse's current joins no ion's, and it sees only what stays fixed."""
    inside = [mechanism_named(each.name(), False) for each in segment if not each.is_ion()]
    read_there = {name for other in inside for expr in other.equations for name in names_in(expr, "ion")}
    if summed := sorted(read_there & mechanism.currents.keys()):
        raise InputError(f"{mechanism.name}: a synapse whose {summed[0]} another mechanism reads is not supported")
    changing = {name for other in inside for name in other.concentrations} | {f"i{ion}" for ion in mechanism.ions}
    changing |= {f"e{ion}" for ion in mechanism.ions if follows_concentrations(segment.sec, ion)}
    read = {name for expr in mechanism.equations for name in names_in(expr, "ion")}
    if read & changing:
        raise InputError(f"{mechanism.name}: a synapse that reads a changing {min(read & changing)} is not supported")
    return {name: getattr(segment, name) for name in read}


def _values(mechanism: Mechanism, point_process: Any, netcon: Any) -> dict[str, float]:
    segment = point_process.get_segment()
    values = _ion_values(mechanism, segment) if mechanism.ions else {}
    of_the_place = {"diam": segment.diam, "area": segment.area(), "celsius": hoc().celsius}
    starting = {name for start in mechanism.starts.values() for name in names_in(start, "parameter")}
    for key in sorted({*mechanism.parameters, *starting}):
        is_own = key in mechanism.per_place or key not in of_the_place
        values[key] = variable(mechanism, point_process, key).get() if is_own else of_the_place[key]
    known = values | {"v": segment.v, CLOCK: hoc().t}
    for key in mechanism.rates:
        if key in mechanism.arguments and netcon is not None:
            values[key] = netcon.weight[1 + mechanism.arguments.index(key)]
        elif key in mechanism.per_place or key == CLOCK:
            values[key] = variable(mechanism, point_process, key).get()
        else:
            values[key] = start_of(mechanism, key, known)
    return values


class PointSynapses:
    def __init__(self, cells: list[LiveCell], obstacles: Obstacles) -> None:
        self.all = [each for cell in cells for each in cell.synapses]
        self._converted: dict[tuple[object, ...], Synapse] = {}
        self.watchers: list[tuple[Any, Synapse, Any]] = []  # those with a POINTER, and the segment that it points at
        if pointing := [each for each in self.all if self.mechanism_of(each).pointer]:
            segments = [segment for cell in cells for segment in cell.segments]
            with marked([Variable(segment, "v") for segment in segments]) as origin:
                numbers = [origin(self._pointed_at(each)) for each in pointing]
            for each, number in zip(pointing, numbers, strict=True):
                with obstacles.collect():
                    if number is None:
                        raise InputError(f"{kind_of(each)}: its POINTER has to point at the voltage of a segment")
                    self.watchers.append((each, self.convert(each), segments[number]))

    @staticmethod
    def mechanism_of(point_process: Any) -> Mechanism:
        return mechanism_named(kind_of(point_process), True)

    def _pointed_at(self, point_process: Any) -> float:
        try:
            return float(getattr(point_process, self.mechanism_of(point_process).pointer or ""))
        except (AttributeError, RuntimeError):  # it was never set
            return 0.0

    def convert(self, point_process: Any, netcon: Any = None) -> Synapse:
        mechanism = self.mechanism_of(point_process)
        values = _values(mechanism, point_process, netcon)
        if (key := (mechanism.name, *values.values())) not in self._converted:
            self._converted[key] = convert_synapse(mechanism, values)
        return self._converted[key]
