"""The way from NEURON's variables to our formulas for them, for recording and for writing the state back."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from hhstream.formats.nmodl.mechanisms import OF_THE_PLACE
from hhstream.formats.nmodl.membranes import Inserted
from hhstream.formats.synapses.equations import CLOCK
from hhstream.model.diagram import VOLTAGE, state
from hhstream.model.symbolic.expression import Expr, names_in
from hhstream.plugins.neuron.capture.groups import Group
from hhstream.plugins.neuron.capture.sections import Variable, variable


class Link(NamedTuple):
    theirs: Variable
    group: Group
    place: int
    formula: Callable[[], Expr]
    state: str | None  # for a variable that is written back, a label that it has in every place


def _of_segments(group: Group) -> Iterator[Link]:
    for place, segment in enumerate(group.segments):
        yield Link(Variable(segment, VOLTAGE), group, place, partial(state, VOLTAGE), VOLTAGE)
        written = {name for x, places in group.owners.values() if place in places for name in x.concentrations}
        for ion in (ion for ion in group.writer.membrane.ions if segment.sec.has_membrane(f"{ion}_ion")):
            for name in (f"{ion}i", f"{ion}o", f"e{ion}", f"i{ion}"):
                formula = partial(group.writer.ion, name)
                yield Link(Variable(segment, name), group, place, formula, name if name in written else None)


def _of_mechanism(group: Group, inserted: Inserted) -> Iterator[Link]:
    mechanism, places = group.owners[inserted.label]
    states, known = (
        {*mechanism.rates, *mechanism.scheme_states, *mechanism.remainders},
        {*inserted.values, *OF_THE_PLACE},
    )
    for key, expr in mechanism.variables.items():
        is_ionic = key in mechanism.concentrations or key in (f"i{ion}" for ion in mechanism.ions)
        if not is_ionic and key != CLOCK and expr.symbols and names_in(expr, "parameter") <= known:
            formula, label = partial(group.writer.bound, inserted, expr), f"{key}_{inserted.label}"
            for place, owner in places.items():
                yield Link(variable(mechanism, owner, key), group, place, formula, label if key in states else None)


def links_of(groups: list[Group]) -> list[Link]:
    links: list[Link] = []
    for group in groups:
        links += _of_segments(group)
        for inserted in group.writer.membrane.inserted:
            links += _of_mechanism(group, inserted)
    return links
