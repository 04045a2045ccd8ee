"""The inputs that a call of `Simulation.advance` brings."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hhstream.config import schema, units
from hhstream.config.foreign_units import carries_unit, split_unit
from hhstream.config.morphology_schema import read_location
from hhstream.config.places import Place
from hhstream.model.diagram import INJECTED
from hhstream.morphology.branches import Floats
from hhstream.network.cells.rosters import reaches_a_point_cell
from hhstream.network.forest.cells import require_places
from hhstream.network.forest.pools import ABSENT
from hhstream.network.inputs.attaching import refuse_overlap, targets_of
from hhstream.network.inputs.signals import Held, Signal
from hhstream.network.noting import look_up
from hhstream.network.parts import Drive, Network, Population
from hhstream.results.result import time_in_ms

CURRENT, AT = "current", "at"


def _check_sampling(samples: object, duration: float) -> None:
    """A Neo signal has times of its own, which must not be stretched to fit."""
    if hasattr(samples, "sampling_period"):
        length = time_in_ms(samples.sampling_period, "sampling_period") * len(samples)  # type: ignore[arg-type]
        if not math.isclose(length, duration, rel_tol=1e-6):
            raise ValueError(f"this signal lasts {length:g} ms, but the call advances {duration:g} ms. Cut it to fit")
    elif hasattr(samples, "sampling_intervals"):
        raise ValueError("samples must be evenly spaced. Resample this signal first")


def _as_samples(samples: ArrayLike, cells: int) -> Floats:
    array = np.asarray(samples)
    if array.dtype.kind not in "biuf" or not array.size or not np.isfinite(array).all():
        raise ValueError("expected a quantity, or an array of finite numbers")
    array = array.astype(float).reshape(len(array) if array.ndim else 1, -1)
    if array.shape[1] not in (1, cells):
        raise ValueError(f"has {array.shape[1]} columns for {cells} cells. Time runs along the first axis")
    return array


def _ports(part: Population) -> dict[str, units.Unit]:
    """Return what an input can act on in a part, with its unit."""
    cells = [kind.cell for kind in part.branched.cells.types] if part.branched else [part.cell]
    ports = {name: known.unit for cell in cells for name, known in cell.diagram.parameters.items()}
    return ports | ({CURRENT: units.CURRENT} if part.diagram.has_voltage else {})


@dataclass(frozen=True)
class LiveInput:
    """`size` × `samples`, in `unit`, into a current or a parameter. With no samples it is steady."""

    where: schema.Input  # an input of the config that would act on the same nodes, and do nothing
    name: str
    samples: Floats | None  # [samples, 1 or cells]
    size: float
    unit: units.Unit | None
    window: tuple[float, float]  # ms
    place: Place

    @property
    def port(self) -> str:
        return self.where.parameter or INJECTED

    def _parts(self, network: Network) -> list[Population]:
        return [part for part in network.parts_of(self.where.target[0]) if self.name in _ports(part)]

    def fits(self, network: Network) -> bool:
        """Whether the network's branched cells already have an instance wherever it acts."""
        for part in (part for part in self._parts(network) if part.branched):
            for recipients, holders, _ in targets_of(self.where, part, self.place):
                assert recipients.cells is not None
                reached = np.zeros(len(recipients.cells), bool)
                for _, entries in holders:
                    reached |= entries != ABSENT
                if not reached.all():
                    return False
        return True

    def drives(self, network: Network) -> list[tuple[Population, Drive]]:
        """Return each population that it acts on, with its drive there."""
        drives = []
        for part in self._parts(network):
            unit = _ports(part)[self.name]
            for recipients, holders, _ in targets_of(self.where, part, self.place):
                with self.place.blame():
                    scale = units.convert(
                        self.size, self.unit, unit if unit.name else units.working_unit(self.unit), recipients.area
                    )
                signal = Signal()
                if (rows := self.samples) is not None:
                    rows = rows if rows.shape[1] == 1 or recipients.cells is None else rows[:, recipients.cells]
                    signal = Held(np.asarray(rows, float), np.linspace(*self.window, len(rows) + 1, dtype=float))
                for holder, entries in holders:
                    drive = Drive(entries, *self.window, self.place, self.port, signal, scale)
                    for other in holder.inputs:
                        refuse_overlap(other, drive)
                    drives.append((holder, drive))
        return drives


def read_inputs(
    population: str, given: Mapping[str, object], network: Network, window: tuple[float, float], place: Place
) -> list[LiveInput]:
    """Check the inputs into one population. The key `at` says where they act on a branched cell."""
    parts = network.parts_of(population)
    ports = {name: unit for part in parts for name, unit in _ports(part).items()}
    at = None
    if AT in given and AT not in ports:
        shaped = [part.branched.cells for part in parts if part.branched and not part.branched.values.are_points]
        if not shaped:
            raise (place / AT).error(f"the cells of '{population}' have no morphology, so they have no places")
        with (place / AT).blame():
            written = given[AT]
            at = tuple(map(read_location, written if isinstance(written, list) else [written]))
        require_places(
            [x for x in at if len(shaped) == len(parts) or not reaches_a_point_cell([x])], shaped, place / AT
        )
    inputs = []
    for name, written in given.items():
        if name == AT and at is not None:
            continue
        look_up(name, ports, "input", place / name)
        nothing = units.Quantity(0.0)
        keys = {CURRENT: nothing} if name == CURRENT else {"parameter": name, "value": nothing}
        where = schema.Input.model_construct(target=(population,), at=at, **keys)
        with (place / name).blame():
            if isinstance(written, str | int | float):
                quantity = units.parse_quantity(written)
                samples = None
                size = quantity.number
                unit = quantity.unit
            else:
                _check_sampling(written, window[1] - window[0])
                numbers, unit = split_unit(written) if carries_unit(written) else (written, None)
                samples, size = _as_samples(numbers, network.size_of(population)), 1.0  # type: ignore[arg-type]
        inputs.append(
            LiveInput(where=where, name=name, samples=samples, size=size, unit=unit, window=window, place=place / name)
        )
    return inputs
