"""NEURON's live sections as cells: their trees, and the mechanisms, ions and values in each compartment."""

from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from hhstream.errors import InputError, warn
from hhstream.formats.formulas import plain_name, unused_name
from hhstream.formats.nmodl.function_tables import read_table
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.formats.nmodl.mechanisms import Mechanism
from hhstream.formats.nmodl.membranes import Inserted, Ion, Membrane
from hhstream.formats.nmodl.syntax import Source
from hhstream.formats.nmodl.translating import table_names, translate
from hhstream.formats.synapses.equations import CLOCK

Owners = dict[str, tuple[Mechanism, dict[int, Any]]]  # by label: a mechanism, and its segment or point process by place
STOCK_INPUTS = ("IClamp", "SEClamp")
_FOLLOWS = 1 << 6  # the bit of NEURON's ion_style that has the reversal potential computed in every step
_PASSIVE = Source(
    "pas",
    "NEURON { SUFFIX pas NONSPECIFIC_CURRENT i RANGE g, e } PARAMETER { g e } ASSIGNED { v i } "
    "BREAKPOINT { i = g*(v - e) }",
)


@cache
def mechanism_named(name: str, is_point_process: bool) -> Mechanism:
    """Each capture clears this cache, since a script may fill a table anew."""
    if name == "pas":  # which NEURON writes in C
        return translate(_PASSIVE)
    kinds = hoc().MechanismType(int(is_point_process))
    kinds.select(name)
    if not (code := kinds.code()):
        raise InputError(f"{name}: this is built into NEURON, and has no mod file to translate")
    try:
        source = Source(kinds.file() or name, code)
        tables = table_names(source.parse()) if "FUNCTION_TABLE" in source.code else []
        mechanism = translate(source, tuple(read_table(table, name) for table in tables))
        if mechanism.unfollowed and not mechanism.is_synapse:
            warn(f"{name}: no current depends on {', '.join(mechanism.unfollowed)}, which will not be updated")
        return mechanism
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def kind_of(point_process: Any) -> str:
    return str(point_process.hname().partition("[")[0])


@dataclass(frozen=True)
class Variable:
    """One number that NEURON holds. `key` may name an entry of an array, as in "x[2]"."""

    owner: Any
    key: str

    def get(self) -> float:
        name, _, index = self.key.partition("[")
        value = getattr(self.owner, name)
        return float(value[int(index[:-1])] if index else value)

    def set(self, value: float) -> None:
        name, _, index = self.key.partition("[")
        if index:
            getattr(self.owner, name)[int(index[:-1])] = value
        else:
            setattr(self.owner, name, value)


def variable(mechanism: Mechanism, owner: Any, key: str) -> Variable:
    """`owner` is a point process, or the segment of any other mechanism."""
    name, bracket, index = key.partition("[")
    suffixed = f"{name}_{mechanism.name}{bracket}{index}"
    if key == CLOCK or key == "celsius":
        return Variable(hoc(), key)
    if key in mechanism.concentrations:
        return Variable(owner.get_segment() if mechanism.is_point_process else owner, key)
    if key not in mechanism.per_place and key not in mechanism.currents:
        return Variable(hoc(), suffixed)
    return Variable(owner, key if mechanism.is_point_process else suffixed)


@dataclass
class LiveCell:
    """A tree of sections. A section that hangs by its 1 end is turned round, so that ours all start at their parent."""

    names: dict[Any, str] = field(default_factory=dict)  # ours, for each section
    segments: list[Any] = field(default_factory=list)
    places: list[str] = field(default_factory=list)  # of each compartment, as `at` names it
    firsts: dict[Any, int] = field(default_factory=dict)  # each section's first compartment
    sections: dict[str, Any] = field(default_factory=dict)  # as our morphology has them
    synapses: list[Any] = field(default_factory=list)

    @classmethod
    def of(cls, root: Any) -> "LiveCell":
        cell, waiting = cls(), [root]
        while waiting:
            cell.add(section := waiting.pop())
            waiting += section.children()
        return cell

    @staticmethod
    def _share(section: Any, x: float) -> float:
        return 1 - x if section.orientation() else x

    def add(self, section: Any) -> None:
        stem = plain_name(section.name().rpartition(".")[2])
        name = unused_name("all_" if stem == "all" else stem, self.sections)
        segments = list(section)[:: -1 if section.orientation() else 1]
        self.names[section], self.firsts[section] = name, len(self.segments)
        self.segments += segments
        self.places += [f"{name}({(n + 0.5) / len(segments):.6g})" for n in range(len(segments))]
        written: dict[str, Any] = {}
        if (joint := section.parentseg()) is not None:
            share = self._share(joint.sec, joint.x)
            if 0 < share < 1:
                share = (self.compartment(joint) - self.firsts[joint.sec] + 0.5) / joint.sec.nseg
            written["parent"] = f"{self.names[joint.sec]}({share:.6g})"
        self.sections[name] = written | {
            "length": section.L,
            "diameter": float(np.mean([segment.diam for segment in segments])),
            "areas": [segment.area() for segment in segments],
            "resistances": [segment.ri() for segment in (*segments, section(1 - section.orientation()))],
        }

    def compartment(self, segment: Any, user: str = "") -> int:
        section = segment.sec
        if user and segment.x in (0, 1) and len(self.segments) > 1:
            warn(f"{user} is at the very end of {section.name()}. It is moved to the centre of the nearest compartment")
        index = min(int(segment.x * section.nseg), section.nseg - 1)
        return self.firsts[section] + (section.nseg - 1 - index if section.orientation() else index)

    def owners(self, problems: list[str]) -> Owners:
        """Return the mechanisms that are part of the membrane, and note the point processes that are synapses."""
        owners: Owners = {}
        for section in self.names:
            for segment in section.allseg():
                parts = [(each.name(), segment) for each in segment if not each.is_ion()] if 0 < segment.x < 1 else []
                parts += [
                    (kind_of(each), each) for each in segment.point_processes() if each.get_segment().sec == section
                ]
                for name, owner in parts:
                    if name in (*STOCK_INPUTS, "APCount"):
                        continue
                    try:
                        mechanism = mechanism_named(name, owner is not segment)
                    except InputError as error:
                        problems.append(str(error))
                        continue
                    if mechanism.diffuses and len(self.segments) > 1:
                        problems.append(f"{name}: LONGITUDINAL_DIFFUSION between compartments is not supported")
                    if mechanism.is_synapse:
                        self.synapses.append(owner)
                    elif mechanism.equations or not mechanism.is_point_process:
                        label, copies, place = name, 1, self.compartment(segment, name)
                        while place in owners.setdefault(label, (mechanism, {}))[1]:
                            copies += 1
                            label = f"{name}_{copies}"
                        owners[label][1][place] = owner
        return owners


def follows_concentrations(section: Any, ion: str) -> bool:
    """Whether NEURON computes an ion's reversal potential in every step."""
    return bool(int(hoc().ion_style(f"{ion}_ion", sec=section)) & _FOLLOWS)


def read_membrane(segments: list[Any], owners: Owners) -> Membrane:
    h = hoc()

    def row(values: dict[int, float]) -> Any:
        numbers = np.full(len(segments), np.nan)
        numbers[list(values)] = list(values.values())
        return numbers

    membrane = Membrane({"v": row({n: x.v for n, x in enumerate(segments)})})
    membrane.values["capacitance"] = np.array([x.cm for x in segments])
    membrane.values |= {"diam": np.array([x.diam for x in segments]), "area": np.array([x.area() for x in segments])}
    membrane.values["celsius"] = np.full(len(segments), h.celsius)
    for label, (mechanism, places) in owners.items():
        values = {
            key: row({n: variable(mechanism, owner, key).get() for n, owner in places.items()})
            for key in [*mechanism.own_parameters, *mechanism.rates, *mechanism.scheme_states]
        }
        membrane.inserted.append(Inserted(mechanism, label, np.isin(np.arange(len(segments)), list(places)), values))
    for ion in dict.fromkeys(ion for mechanism, _ in owners.values() for ion in mechanism.ions):
        holders = {n: x for n, x in enumerate(segments) if x.sec.has_membrane(f"{ion}_ion")}
        values = {
            name: row({n: getattr(x, name) for n, x in holders.items()}) for name in (f"{ion}i", f"{ion}o", f"e{ion}")
        }
        follows = {n: float(follows_concentrations(x.sec, ion)) for n, x in holders.items()}
        membrane.ions[ion] = Ion(h.ion_charge(f"{ion}_ion"), values, row(follows))
    return membrane
