"""Results as Neo objects."""

import math
from typing import Any

from hhstream.config import units
from hhstream.errors import needs
from hhstream.results.result import Result

neo, quantities = needs("neo", "neo"), needs("quantities", "neo")


def _neo_unit(name: str) -> Any:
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
    return (
        plain
        if (unit.decade, unit.factor) == (0, 1)
        else quantities.CompoundUnit(f"{unit.factor * 10.0**unit.decade!r}*{plain.dimensionality}")
    )


def to_block(result: Result) -> Any:
    block, segment = neo.Block(), neo.Segment()
    block.segments.append(segment)
    span = {"units": "ms", "t_start": result.start, "t_stop": result.stop}
    for name in result._spikes:
        trains = enumerate(result.spikes(name).trains())
        segment.spiketrains.extend(
            [neo.SpikeTrain(times, **span, population=name, cell=cell) for cell, times in trains]
        )
    for (name, variable), store in result._traces.items():
        timing = {"t_start": store.start * quantities.ms, "sampling_period": store.every * quantities.ms}
        signal = neo.AnalogSignal(result.trace(name, variable).values, _neo_unit(store.unit), name=variable, **timing)
        signal.annotate(population=name)
        signal.array_annotate(cell=store.cells)
        segment.analogsignals.append(signal)
    return block
