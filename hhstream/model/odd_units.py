"""Finding where a formula joins two units that do not fit: Hz with ms, or um2 with cm.

Formulas see quantities in units made from ms and cm, but for two bare units that the field prefers. So `f * t` is a
thousand times too large if `f` is in Hz, unless its author has divided by 1000. The plain numbers of a formula have no
known unit, so this is no full check of dimensions. It follows one dimension through the formula, term by term, and
notes each product or sum in which the odd unit meets the usual one, with the plain factor that it has there.
"""

import itertools
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from hhstream.config import units
from hhstream.config.arithmetic import words_in
from hhstream.config.places import Place
from hhstream.config.units import Unit
from hhstream.errors import warn
from hhstream.model.diagram import OWN, Filter, Parameter
from hhstream.model.symbolic.expression import ONE, ZERO, Expr, substitute, walk
from hhstream.model.symbolic.functions import COMPARISONS

_THOUSAND = re.compile(r"(?<![\w.])(1000(\.0*)?|1(\.0*)?[eE][-+]?0?3|0?\.0010*)(?![\w.])")
_FACTORS_OF_A_PHASE = (1, 2, math.pi, 2 * math.pi)
_KEEP_THEIR_UNIT = ("hold", "abs", "min", "max", "where")
_MOST_TERMS = 32  # that are followed in one part of a formula


class Axis(NamedTuple):
    """A base dimension, and the size of its odd unit in the usual one: a second is 1000 ms."""

    dimension: Literal["time", "length"]
    step: float


TIME, LENGTH = Axis("time", 1e3), Axis("length", 1e-4)


class Powers(NamedTuple):
    """The powers of the odd and of the usual unit in a quantity. Hz/ms has -1 of each."""

    odd: int
    usual: int


_NO_POWERS = Powers(0, 0)


@dataclass(frozen=True)
class Meeting:
    """The quantities `names`, with `power` of the odd unit, meet the usual one, times a plain `factor`."""

    names: frozenset[str]
    power: int
    factor: float

    def conversion(self, axis: Axis) -> float:
        """Return how far the factor goes towards converting the unit: 0 for a factor of 1, and 1 for the exact one."""
        return math.log(self.factor) / (self.power * math.log(axis.step))

    def is_converted(self, axis: Axis, texts: Iterable[str]) -> bool:
        """Whether the author seems to have converted the unit. `texts` are the formulas as they were written."""
        if _is_factor_of_a_phase(self.factor / axis.step**self.power):
            return True
        if axis is LENGTH:
            return 0.45 < self.conversion(axis) < 1.6
        has_thousand = any(_THOUSAND.search(text) and words_in(text) & self.names for text in texts)
        return has_thousand and self.conversion(axis) > 0.1


@dataclass(frozen=True)
class Term:
    """What is known of one term of a sum."""

    powers: Powers = _NO_POWERS
    factor: float = 1.0  # the size of its plain numbers
    names: frozenset[str] = frozenset()  # the quantities in the odd unit that have met nothing yet
    meetings: tuple[Meeting, ...] = ()  # whose factor may still change
    has_unknown_unit: bool = False  # whether a parameter with no unit is a factor

    @property
    def is_plain(self) -> bool:
        return self.powers == _NO_POWERS and not self.meetings

    def times(self, other: "Term", power: int = 1) -> "Term":
        """Return self × other**power."""
        # Through logarithms, because a power of a float may overflow.
        gain = _clipped_exp(power * math.log(other.factor))
        meetings = [replace(each, factor=_clipped(each.factor * gain)) for each in self.meetings]
        for each in other.meetings:
            factor = _clipped_exp(power * math.log(each.factor)) * self.factor
            meetings.append(Meeting(each.names, each.power * power, _clipped(factor)))
        return Term(
            powers=Powers(self.powers.odd + power * other.powers.odd, self.powers.usual + power * other.powers.usual),
            factor=_clipped(self.factor * gain),
            names=self.names | other.names,
            meetings=tuple(meetings),
            has_unknown_unit=self.has_unknown_unit or other.has_unknown_unit,
        )

    def meeting(self, beside: float = 1.0) -> Meeting:
        """Return the meeting of this term's odd unit with a usual one that has the plain factor `beside`."""
        return Meeting(self.names, self.powers.odd, self.factor / beside)


def _clipped(factor: float) -> float:
    return min(max(factor, 1e-100), 1e100)


def _clipped_exp(exponent: float) -> float:
    return _clipped(math.exp(min(exponent, 700)))


def _number(value: float) -> Term:
    return Term(factor=_clipped(abs(value)))


def _is_factor_of_a_phase(factor: float) -> bool:
    return any(math.isclose(factor, known, rel_tol=0.01) for known in _FACTORS_OF_A_PHASE)


class Tracker:
    """Follows one dimension through formulas.

    `powers` has the names whose unit is known, and `numbers` those that stand for a plain factor. As formulas are
    read, `meetings` gathers those inside a function, a comparison or a sum, where the units certainly have to fit.
    `unmet` gathers the names that are used there in their odd unit, as in exp(-f/20).
    """

    def __init__(self, axis: Axis, powers: Mapping[str, Powers], numbers: Mapping[str, float] | None = None) -> None:
        self.axis = axis
        self.powers = powers
        self.numbers = numbers or {}
        self.meetings: list[Meeting] = []
        self.unmet: set[str] = set()

    def terms(self, formula: Expr) -> list[Term]:
        """Read a formula, and return its terms."""
        known: dict[Expr, list[Term]] = {}
        for part in walk([formula]):
            terms = self._terms_of(part, [known[argument] for argument in part.args])
            known[part] = list(dict.fromkeys(terms))[:_MOST_TERMS]
        return known[formula]

    def _terms_of(self, part: Expr, arguments: list[list[Term]]) -> list[Term]:
        if part.op == "number":
            return [_number(part.value)]
        if part.op == "symbol":
            return [self._symbol(part.value.name, is_state=part.value.role in ("state", "own"))]
        if part.op == "product":
            return self._product(arguments, part.value)
        if part.op == "sum":
            constant, *coefficients = part.value
            terms = [_number(constant)] if constant else []
            for argument, coefficient in zip(arguments, coefficients, strict=True):
                terms += [term.times(_number(coefficient)) for term in argument]
            return self._alike(terms)
        if part.op in _KEEP_THEIR_UNIT:
            choices = arguments[1:] if part.op == "where" else arguments
            return self._alike(list(itertools.chain(*choices)))
        terms = list(itertools.chain(*arguments))
        for term in self._alike(terms) if part.op in COMPARISONS else terms:
            self.meetings += term.meetings
            self.unmet |= term.names
        return [Term()]

    def _symbol(self, name: str, *, is_state: bool) -> Term:
        if name in self.powers:
            powers = self.powers[name]
            return Term(powers, names=frozenset([name] if powers.odd else []))
        if name in self.numbers:
            return _number(self.numbers[name])
        return Term(has_unknown_unit=not is_state)

    def _product(self, factors: list[list[Term]], exponents: tuple[int, ...]) -> list[Term]:
        terms = [Term()]
        for factor, exponent in zip(factors, exponents, strict=True):
            terms = [term.times(other, exponent) for term in terms for other in factor][:_MOST_TERMS]
        return [self._after_meeting(term) for term in terms]

    def _after_meeting(self, term: Term) -> Term:
        """Note it if the two units meet in a product. Hz/ms is a fair unit, but no product of um2 and cm is."""
        odd, usual = term.powers
        if odd * usual < 0 or (odd * usual and self.axis is LENGTH):
            return Term(Powers(0, odd + usual), term.factor, meetings=(*term.meetings, term.meeting()))
        return term

    def _alike(self, terms: list[Term]) -> list[Term]:
        """Return the terms of a sum. A plain one takes the unit of the others, and so tells nothing more."""
        telling = [term for term in terms if not term.is_plain]
        if not telling:
            return [max(terms, key=lambda term: term.factor)]
        usual_terms = [term for term in telling if term.powers.usual and not term.powers.odd]
        alike = []
        for term in telling:
            partners = [other for other in usual_terms if other.powers.usual == sum(term.powers)]
            if term.powers.odd and partners:
                self.meetings += [*term.meetings, term.meeting(beside=partners[0].factor)]
            else:
                alike.append(term)
        if len(telling) < len(terms):
            self.unmet.update(*(term.names for term in alike))
        return alike

    def all_meetings(self, formula: Expr) -> list[Meeting]:
        """Return the meetings anywhere in a whole formula."""
        self.meetings = []
        terms = self.terms(formula)
        return self.meetings + [meeting for term in terms for meeting in term.meetings]

    def meetings_with_time(self, state: Filter) -> list[Meeting]:
        """Return the frequencies that stand in an equation where a rate per ms belongs."""
        meetings = []
        for term in self.terms(state.rate):
            is_a_conductance = state.kind == "voltage" and term.has_unknown_unit
            if term.powers.odd and sum(term.powers) == -1 and not is_a_conductance:
                meetings.append(term.meeting())
        # dr/dt = (f - r)/10 is sound, for a state in Hz. dx/dt = f - x/10 is not.
        for term in self.terms(substitute(state.change, {OWN.value: ZERO})):
            stands_alone = not term.has_unknown_unit and _is_factor_of_a_phase(term.factor)
            if term.powers == (-1, 0) and stands_alone and state.rate is not ONE:
                meetings.append(term.meeting())
        return meetings


def _powers(axis: Axis, unit: Unit) -> Powers:
    power = getattr(unit.dimension, axis.dimension)
    return Powers(power, 0) if unit in (units.HZ, units.UM2) else Powers(0, power)


def _advice(axis: Axis, names: Iterable[str], clash: str) -> str:
    listed = " and ".join(f"'{name}'" for name in sorted(names))
    if axis is LENGTH:
        return (
            f"expressions see {listed} in um2, but here it meets lengths in cm, or a quantity that is per cm2 already. "
            "Multiply it by 1e-8 to get cm2. Values in nA, nS or pF are divided by the population's area without that"
        )
    return (
        f"expressions see {listed} in Hz, but {clash}. "
        f"Give {listed} in 1/s or 1/ms, which is converted, or divide it by 1000"
    )


def warn_of_odd_units(
    known_units: Mapping[str, Unit],
    parameters: Mapping[str, Parameter],
    filters: Iterable[Filter],
    formulas: Iterable[tuple[Expr, Place]],
    texts: Iterable[str],
) -> None:
    """Warn wherever Hz meet ms, or um2 meet cm, with no factor that converts them.

    Args:
        known_units: those in which the formulas see their parameters and states.
        parameters: for those that only name a conversion factor, as `second: 1000` does.
        filters: the equations.
        formulas: any others, such as the assignments of a reset.
        texts: all of them as they were written.
    """
    filters, formulas, texts = list(filters), list(formulas), list(texts)
    for axis, odd_unit in ((TIME, units.HZ), (LENGTH, units.UM2)):
        if odd_unit not in known_units.values():
            continue
        powers = {name: _powers(axis, unit) for name, unit in known_units.items() if unit != units.PLAIN}
        powers.pop("capacitance", None)  # it divides every current, whatever that is made of
        factors = {name: each.default.number for name, each in parameters.items()}
        tracker = Tracker(axis, powers, {name: x for name, x in factors.items() if x in (1e3, 1e-3, 1e8, 1e-8)})
        found: list[tuple[Meeting, Place, str]] = []
        for each in filters if axis is TIME else ():
            clash = f"the rate of '{each.name}' is per ms"
            found += [(meeting, each.place, clash) for meeting in tracker.meetings_with_time(each)]
        for formula, place in [*((each.change, each.place) for each in filters), *formulas]:
            found += [(meeting, place, "here it meets a time in ms") for meeting in tracker.all_meetings(formula)]
        reported: set[str] = set()
        for meeting, place, clash in found:
            as_written = replace(meeting, names=meeting.names | {name.rpartition(".")[2] for name in meeting.names})
            if not meeting.names <= reported and not as_written.is_converted(axis, texts):
                warn(f"{place}: {_advice(axis, meeting.names, clash)}")
                reported |= meeting.names
