"""Numbers that carry the units of another library: quantities (and so Neo), pint, Brian, astropy or unyt.

NumPy strips such units without a word. None of those libraries is imported here: each value is asked
for its size in SI base units, which all of them can give.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.config import units
from hhstream.config.units import Unit

_SI_SYMBOLS = {"kilogram": "kg", "meter": "m", "second": "s", "ampere": "A", "mole": "mol"}
_BRIAN_ORDER = ("m", "kg", "s", "A", "K", "mol", "cd")
_MARKS = ("dimensionality", "dim", "unit", "units")


class Measured(NamedTuple):
    """Numbers in a unit. They are plain numbers if it is None."""

    numbers: NDArray[np.float64]
    unit: Unit | None


def carries_unit(value: object) -> bool:
    """Whether `value`, or anything in a nested list, has a unit."""
    if isinstance(value, list | tuple):
        return any(map(carries_unit, value))
    return type(value).__module__ != "builtins" and any(_has_mark(value, mark) for mark in _MARKS)


def _has_mark(value: object, mark: str) -> bool:
    """Look past `__getattr__`, through which pandas would offer a column of this name."""
    return hasattr(type(value), mark) or mark in getattr(value, "__dict__", ())


def _in_si_units(value: object) -> tuple[NDArray[np.float64], dict[str, float]]:
    """Return the numbers in SI base units, and the power of each of those."""
    if hasattr(value, "to_base_units"):  # pint
        base = value.to_base_units()
        return np.asarray(base.magnitude, float), {_SI_SYMBOLS.get(name, name): n for name, n in base.unit_items()}
    if hasattr(value, "dimensionality") and hasattr(value, "magnitude"):  # quantities
        base = value.dimensionality.simplified
        size = value.units.simplified.magnitude  # type: ignore[attr-defined]
        return np.asarray(value.magnitude, float) * size, {unit.symbol: n for unit, n in base.items()}
    if hasattr(value, "dim") and hasattr(value.dim, "get_dimension"):  # Brian, which holds SI values
        return np.asarray(value, float), {name: value.dim.get_dimension(name) for name in _BRIAN_ORDER}
    raise ValueError(
        f"cannot read the unit of a {type(value).__name__}. Give plain numbers in the bare units, or text like '1 nA'"
    )


def _unit_of(powers: dict[str, float]) -> tuple[Unit | None, float]:
    """Return our unit for a product of SI base units, and the factor that takes numbers to it."""
    powers = {name: power for name, power in powers.items() if power}
    if not powers.keys() <= set(_SI_SYMBOLS.values()) or any(power % 1 for power in powers.values()):
        raise ValueError(f"cannot convert a value in {' '.join(powers)}. Give it as text, such as '36 degC'")
    if not powers:
        return None, 1.0
    volts, metres, seconds, amps, moles = (int(powers.get(name, 0)) for name in _SI_SYMBOLS.values())
    # A volt is kg m2 / (s3 A), and a mol/m3 is a mM.
    ours = {"s": seconds + 3 * volts, "V": volts, "A": amps + volts, "m": metres - 2 * volts + 3 * moles, "mM": moles}
    si = units.parse_unit(" ".join(f"{name}{'' if n == 1 else n}" for name, n in ours.items() if n))
    usual = units.working_unit(si)
    if usual.dimension != si.dimension:  # nA, nS and pF are for a whole cell, and keep their own dimension
        usual = units.usual_unit(si.dimension)
    return usual, si.convert(1.0, usual)


def split_unit(value: object) -> Measured:
    """Return the numbers of a value that `carries_unit`, and their unit. Raises ValueError."""
    if isinstance(value, list | tuple):
        parts = [split_unit(item) if carries_unit(item) else Measured(np.asarray(item, float), None) for item in value]
        kinds = {part.unit for part in parts if part.unit or part.numbers.any()}
        if len(kinds) > 1:
            raise ValueError("these values do not all have units of one kind")
        return Measured(np.array([part.numbers for part in parts]), next(iter(kinds), None))
    numbers, powers = _in_si_units(value)
    unit, factor = _unit_of(powers)
    return Measured(numbers * factor, unit)


def as_text(value: object) -> object:
    """Return a value that `carries_unit` as text such as "1 mV", or as nested lists of such text."""
    numbers, unit = split_unit(value)
    if unit is None:
        return numbers.tolist()
    return np.vectorize(lambda number: f"{number:.15g} {unit.name}", otypes=[object])(numbers).tolist()
