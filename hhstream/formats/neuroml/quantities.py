"""NeuroML's quantities and constants.

Values are read into the coherent units ms, mV, uA, cm and mM, in which any dimensionally sound formula holds as
written.
"""

import math
import re
from functools import lru_cache

from hhstream.config import units

KELVIN = 273.15  # at 0 degC
FARADAY = 96485.3  # C/mol, as NeuroML defines it
GAS_CONSTANT = 8.3144621  # J/(K mol), as NeuroML defines it
CM2_PER_UM2 = 1e-8
_QUANTITY = re.compile(rf"\s*({units.NUMBER.pattern})\s*(\w*)\s*")
_MORE_UNITS = {  # each as a multiple of one that hhstream knows
    "mol": ("mM cm3", 1e6),
    "C": ("A s", 1.0),
    "J": ("V A s", 1.0),
    "K": ("degC", 1.0),
    "litre": ("cm3", 1e3),
    "umol": ("mM cm3", 1.0),
    "amol": ("mM cm3", 1e-12),
    "pC": ("A s", 1e-12),
    "e": ("A s", 1.602176634e-19),
    "fJ": ("V A s", 1e-15),
}


def number_text(value: float) -> str:
    """Write a number without the noise that a change of units leaves in its last digits."""
    return f"{value:.12g}"


@lru_cache(maxsize=4096)  # the connections of a network repeat few values
def read_quantity(text: str) -> tuple[float, units.Dimension]:
    """Read "3 S_per_m2". A temperature comes back in kelvin."""
    match = _QUANTITY.fullmatch(text)
    if not match:
        raise ValueError("expected a number and a unit")
    value = float(match[1]) + (KELVIN if match[2] == "degC" else 0.0)
    dimension = units.PLAIN.dimension
    for per, word in re.findall(r"(per_)?([^_]+)", match[2]):
        name, scale = _MORE_UNITS.get(word, (word, 1.0))
        unit = units.parse_unit(name)
        power = -1 if per else 1
        value = value / scale if per else value * scale
        value *= (unit.factor * 10.0**unit.decade) ** power
        dimension = dimension.times(unit.dimension, power)
    if not math.isfinite(value):
        raise ValueError("it is not finite")
    return value, dimension
