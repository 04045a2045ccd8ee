"""Results as Neo objects."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from hhstream.config import units
from hhstream.errors import needs
from hhstream.results.stores import TraceStore

if TYPE_CHECKING:
    from neo import AnalogSignal, Block, Segment, SpikeTrain
    from quantities import Quantity

neo = needs("neo", "neo")
quantities = needs("quantities", "neo")


def _neo_unit(name: str) -> "Quantity":
    """Build the unit from its dimension, since `quantities` would evaluate the name as code."""
    try:
        unit = units.parse_unit(name)
    except ValueError:
        return quantities.dimensionless
    if unit.dimension == units.MV.dimension and unit.decade == 0:
        return quantities.mV
    bases = (quantities.ms, quantities.mV, quantities.uA, quantities.cm, quantities.mM, quantities.degC)
    named = {units.CONDUCTANCE: quantities.mS, units.CAPACITANCE: quantities.uF}
    if unit in named:
        return named[unit] / quantities.cm**2
    plain = math.prod(
        (base**power for base, power in zip(bases, unit.dimension, strict=True) if power),
        start=quantities.dimensionless,
    )
    if unit.decade == 0 and unit.factor == 1:
        return plain
    return quantities.CompoundUnit(f"{unit.factor * 10.0**unit.decade!r}*{plain.dimensionality}")


def empty_block() -> tuple["Block", "Segment"]:
    """Return a block, and its one segment."""
    block = neo.Block()
    segment = neo.Segment()
    block.segments.append(segment)
    return block, segment


def spike_trains(population: str, trains: list[NDArray[np.float64]], start: float, stop: float) -> list["SpikeTrain"]:
    shared = {"units": "ms", "t_start": start, "t_stop": stop, "population": population}
    return [neo.SpikeTrain(times, **shared, cell=cell) for cell, times in enumerate(trains)]


def signal(population: str, variable: str, store: TraceStore, values: NDArray[np.floating]) -> "AnalogSignal":
    """Wrap `values` [frames, columns], which were read from `store`, with its times, unit and cells."""
    timing = {"t_start": store.start * quantities.ms, "sampling_period": store.every * quantities.ms}
    result = neo.AnalogSignal(values, _neo_unit(store.unit), name=variable, **timing)
    result.annotate(population=population)
    result.array_annotate(cell=store.cells)
    return result
