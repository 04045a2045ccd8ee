"""Putting the values of parameters into an expression of time, each in the unit that fits there.

The expression's plain numbers are in its `unit`, or else in the bare unit of what it drives. Its parameters follow
suit by dimension: if the unit is nA, then 2 pA/ms is seen in nA/ms, and 5 nS in nA/mV. Time is always in ms.
"""

from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from hhstream.config import units
from hhstream.config.places import Place
from hhstream.config.units import Quantity, Unit
from hhstream.errors import warn
from hhstream.model import odd_units
from hhstream.model.diagram import parameter
from hhstream.model.odd_units import Meeting, Powers, Tracker
from hhstream.model.symbolic.expression import ZERO, Expr, lift, substitute, walk
from hhstream.model.symbolic.functions import COMPARISONS
from hhstream.network.inputs.signals import TIME
from hhstream.network.values import Numbers

_ANY_AREA = 100.0  # um2. Stands in where cells have no area, or several
_SURELY_UNCONVERTED = 0.11  # see Meeting.conversion. It is that of a factor just under 1/2


def _share_of_unit(given: Unit, own: Unit) -> Fraction:
    """Return how often a signal's `own` unit goes into a parameter's: nA goes once into nS, and -1 times into MOhm."""
    for dimension in ("amp", "volt", "molar", "celsius", "length"):
        if power := getattr(own.dimension, dimension):
            return Fraction(getattr(given.dimension, dimension), power)
    # Time stays in ms. So in a rate, only what is itself a rate, or the slope of one, follows the signal's unit.
    is_of_time_alone = not any(given.dimension._replace(time=0))
    is_alike = given.dimension.time * own.dimension.time > 0
    return Fraction(is_alike and (is_of_time_alone or "hz" in given.name.lower()))


def _whole_power(unit: Unit) -> int:
    """Return how often a quantity is divided by the cell's area."""
    return unit.dimension.amp if unit.dimension.is_of_whole_cell else 0


def _degree(formula: Expr, degrees: Mapping[str, Fraction]) -> Fraction | None:
    """Return n, if scaling each parameter by s**its degree scales the formula by s**n. Otherwise return None."""
    found: dict[Expr, Fraction] = {}
    for part in walk([formula]):
        arguments = part.args[1:] if part.op == "where" else part.args
        alike = {found[argument] for argument in arguments if argument is not ZERO}
        if part.op == "sum" and part.value[0]:
            alike.add(Fraction(0))
        if part.op == "symbol":
            found[part] = degrees.get(part.value.name, Fraction(0))
        elif part.op == "product":
            found[part] = sum((found[x] * power for x, power in zip(part.args, part.value, strict=True)), Fraction(0))
        elif len(alike) > 1:
            return None
        elif part.op in ("sum", "hold", "abs", "min", "max", "where", "sqrt"):
            found[part] = max(alike, default=Fraction(0)) / (2 if part.op == "sqrt" else 1)
        elif part.op in COMPARISONS or not any(alike):
            found[part] = Fraction(0)
        else:
            return None
    return found[formula]


def _fit_to_ms(
    formula: Expr,
    given: Mapping[str, Unit],
    sizes: Mapping[str, float],
    *,
    own_power: int,
    texts: list[str],
    place: Place,
) -> set[str]:
    """Return the parameters that have to be seen in ms after all, as `f` has in sin(2*pi*f*t), or warn of them.

    `sizes` has the size, in units made from ms, of the unit in which each would be seen. A formula may convert by
    itself, as f*t/1000 does. `own_power` is -1 for a signal in Hz or the like, 1 for one in s, and otherwise 0.
    """
    powers = {TIME.value.name: Powers(0, 1)}
    for name, unit in given.items():
        time = unit.dimension.time
        odd = 0 if sizes[name] == 1 else int(np.sign(time))
        powers[name] = Powers(odd, time - odd)
    tracker = Tracker(odd_units.TIME, powers)
    terms = tracker.terms(formula)
    meetings = list(tracker.meetings)
    for term in terms:
        # In a rate, f*t/100 is a ramp whose 100 is in ms. But r*(1 + f*t) has its Hz from r, and so has r*f*t.
        is_a_ramp = own_power and not term.powers.odd and all(abs(each.power) == 1 for each in term.meetings)
        meetings += [] if is_a_ramp else term.meetings
    faults = [meeting for meeting in meetings if not meeting.is_converted(odd_units.TIME, texts)]
    names = {name for meeting in faults for name in meeting.names}

    used_as_seen = tracker.unmet.union(*(term.names for term in terms))
    used_as_seen.update(*(meeting.names for meeting in meetings if meeting not in faults))
    in_doubt = any(meeting.conversion(odd_units.TIME) > _SURELY_UNCONVERTED for meeting in faults)
    if own_power:
        in_doubt |= any(abs(meeting.power) > 1 for meeting in faults)
        for term in terms:  # a rate of 1/period comes out per ms
            whole = Meeting(frozenset(given), -own_power, term.factor)
            if given and term.powers == (0, own_power) and not whole.is_converted(odd_units.TIME, texts):
                warn(
                    f"{place}: this is made of times in ms, but its result is read in a unit such as Hz or s. "
                    f"Give it 'unit: {'ms' if own_power > 0 else 'kHz'}', or convert it with a factor of 1000"
                )
                break
    if not (in_doubt or names & used_as_seen):
        return names
    listed = " and ".join(f"'{name}'" for name in sorted(names))
    warn(
        f"{place}: this expression sees {listed} in a unit such as Hz or s, but t and other times in ms. "
        "Convert it where the two meet, as in sin(2*pi*f*t/1000)"
    )
    return set()


def is_in_hertz(formula: Expr, known_units: Mapping[str, Unit]) -> bool:
    """Whether a formula's value is a frequency that it has from a parameter in Hz, and has not divided by 1000."""
    in_hertz = Powers(-1, 0)
    powers = {name: in_hertz for name, unit in known_units.items() if unit == units.HZ}
    terms = Tracker(odd_units.TIME, powers | {TIME.value.name: Powers(0, 1)}).terms(formula)
    return any(term.powers == in_hertz and term.meeting().conversion(odd_units.TIME) < 0.5 for term in terms)


def _warn_of_converting_twice(
    formula: Expr, given: Mapping[str, Unit], sizes: Mapping[str, float], *, texts: list[str], place: Place
) -> None:
    """A unit such as Hz/ms is seen in ms, unlike Hz itself. So a factor of 1000 for it is one too many."""
    powers = {TIME.value.name: Powers(0, 1)}
    for name, unit in given.items():
        time = unit.dimension.time
        is_converted_for_the_author = "hz" in unit.name.lower() and time < 0 and sizes[name] == 1
        powers[name] = Powers(-1, time + 1) if is_converted_for_the_author else Powers(0, time)
    meetings = Tracker(odd_units.TIME, powers).all_meetings(formula)
    names = {name for meeting in meetings if meeting.is_converted(odd_units.TIME, texts) for name in meeting.names}
    for name in sorted(names):
        warn(
            f"{place}: this expression sees '{name}' in {units.working_unit(given[name]).name} and not in "
            f"{given[name].name}, but seems to divide it by 1000 as well. Leave that factor out of its term"
        )


def with_values(
    formula: Expr,
    parameters: Mapping[str, Quantity],
    *,
    own: Unit,
    wanted: Unit,
    area: Numbers,
    texts: list[str],
    place: Place,
) -> tuple[Expr, Numbers]:
    """Return a formula in time alone, and the factor for each cell that takes it to the unit `wanted`.

    Args:
        formula: in time and in the `parameters`.
        parameters: as they were written.
        own: the unit of the formula's plain numbers.
        wanted: the unit in which the cells see what it drives.
        area: of the cells, in um2: None, one for all, or one for each.
        texts: the formula as it was written.
        place: where.

    Raises ValueError for units that do not fit, and ArithmeticError if the values make the formula infinite.
    """
    scale = units.convert(1.0, None if own is wanted else own, wanted, area)
    has_one_area = area is not None and not np.ndim(area)
    one_area = area if has_one_area else _ANY_AREA
    own_size = units.convert(1.0, None if own is wanted else own, wanted, one_area)
    own_size = wanted.convert(own_size, units.coherent_unit(wanted.dimension))

    given = {name: quantity.unit for name, quantity in parameters.items() if quantity.unit}
    plain = {parameter(name).value: lift(each.number) for name, each in parameters.items() if name not in given}
    formula = substitute(formula, plain)

    # Each parameter's value in its coherent unit, and the size there of the unit in which it is seen.
    values, sizes, degrees = {}, {}, {}
    for name, unit in given.items():
        coherent, share = units.coherent_unit(unit.dimension.per_area), _share_of_unit(unit, own)
        values[name] = parameters[name].to(coherent, one_area)
        sizes[name] = own_size ** float(share) if share else units.working_unit(unit).convert(1.0, coherent)
        degrees[name] = _whole_power(unit) - share * _whole_power(own)

    is_of_time = not any(own.dimension._replace(time=0)) and own.dimension.time != 0
    own_power = int(np.sign(own.dimension.time)) if is_of_time and own_size != 1 else 0
    sizes_in_time = {}
    for name, unit in given.items():
        sizes_in_time[name] = sizes[name] if is_of_time or unit.dimension == units.HZ.dimension else 1
    _warn_of_converting_twice(formula, given, sizes, texts=texts, place=place)
    for name in _fit_to_ms(formula, given, sizes_in_time, own_power=own_power, texts=texts, place=place):
        sizes[name] = 1.0

    if not has_one_area and (degree := _degree(formula, degrees)) != 0:
        whole = next(unit for unit in [*given.values(), own] if _whole_power(unit))
        units.convert(1.0, whole, units.working_unit(whole), area)  # which refuses cells with no area
        if degree is None:
            raise ValueError(
                f"this joins a quantity in {whole.name} with numbers that are per area, and the cells' areas differ. "
                "Give the expression a 'unit' such as nA for its plain numbers, or split it into two inputs"
            )
        scale = scale * (one_area / area) ** float(degree)
    # Fifteen digits hold all that a user wrote, so that t < stop falls on the same side in any unit.
    seen = {parameter(name).value: lift(float(f"{values[name] / sizes[name]:.15g}")) for name in given}
    return substitute(formula, seen), scale
