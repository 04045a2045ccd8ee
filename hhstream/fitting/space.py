"""The fitted parameters as a unit cube, in which the search takes place. A *point* is one candidate in that cube."""

import re
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from hhstream.batch.variation import Variation
from hhstream.config import units
from hhstream.config.units import Quantity
from hhstream.errors import InputError
from hhstream.fitting.description import Description

Floats = NDArray[np.float64]
Values = dict[str, dict[str, object]]  # of some candidates, as a batch takes them


class Space:
    """Each axis runs from a parameter's `low` at 0 to its `high` at 1, evenly or by equal ratios.

    Attributes:
        start: the point of the config's own values, or the middle of an axis where it has none.
    """

    def __init__(self, description: Description) -> None:
        ranges = description.fit.parameters
        self.names = list(ranges)
        self.units = [each.unit for each in ranges.values()]
        self.is_log = np.array([each.log for each in ranges.values()])
        self.lows, self.highs = np.array([each.ends for each in ranges.values()]).T
        self._origin = self._scaled(self.lows)
        self._extent = self._scaled(self.highs) - self._origin

        own = [self._own_value(description, number) for number in range(len(self))]
        self.start: Floats = np.nan_to_num(self.points(np.array(own)), nan=0.5)

    def __len__(self) -> int:
        return len(self.names)

    def _scaled(self, numbers: Floats) -> Floats:
        return np.log(numbers, out=np.array(numbers, float), where=self.is_log)

    def _own_value(self, description: Description, number: int) -> float:
        """Check that a parameter can be fitted, and return the config's value in the range's unit, or NaN."""
        name = self.names[number]
        unit = self.units[number]
        place = description.place / "parameters" / name
        if name == "run.seed":
            raise place.error("a seed cannot be fitted")
        if description.experiments and re.match(r"(network\.)?(inputs|projections)\b", name):
            raise place.error("a cell is fitted to recordings alone, without the network's inputs and projections")
        try:
            variation = Variation(description.model, [name])
        except InputError as error:
            raise place.error(str(error).replace("a batch", "a fit").partition(" Make a batch")[0]) from None
        if len(variation.sites) == 1:  # which is its definition
            raise place.error(f"the model does not use '{name}' anywhere, so no data can determine it")

        own: Quantity | None = description.model.network.parameters.get(variation.parameters[name])
        with suppress(ValueError):
            own = own or units.parse_quantity(variation.written_value(name))
        if own is None:
            return np.nan
        if unit is None and own.unit and own.unit != units.working_unit(own.unit):
            raise (place / "low").error(f"the config has this in {own.unit.name}, so give 'low' and 'high' a unit too")
        if unit and own.unit:
            return own.to(unit) if own.unit.dimension == unit.dimension else np.nan
        return own.number

    def numbers(self, points: Floats) -> Floats:
        """Return the parameters at points [..., axes], each in the unit of its range."""
        scaled = self._origin + points * self._extent
        return np.clip(np.exp(scaled, out=scaled, where=self.is_log), self.lows, self.highs)

    def points(self, numbers: Floats) -> Floats:
        """Return the points of parameters [..., axes]. One outside its range goes to the nearer bound."""
        return (self._scaled(np.clip(numbers, self.lows, self.highs)) - self._origin) / self._extent

    def values(self, points: Floats) -> Values:
        columns = zip(self.names, self.numbers(points).T, self.units, strict=True)
        return {name: {"values": numbers, "unit": unit and unit.name} for name, numbers, unit in columns}

    def settings(self, point: Floats) -> dict[str, object]:
        """Return one point as overrides of the config."""
        settings: dict[str, object] = {}
        for name, number, unit in zip(self.names, self.numbers(point).tolist(), self.units, strict=True):
            is_a_path = "." in name or "[" in name
            settings[name if is_a_path else f"parameters.{name}"] = f"{number!r} {unit.name}" if unit else number
        return settings
