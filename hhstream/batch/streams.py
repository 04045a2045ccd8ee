"""Each member's numbers and draws, wherever the builder reads a value.

The builder hands a random stream to everything that reads a value. Here that stream also knows the members, so the
ordinary code that sets areas, parameters, states and inputs gives each member what it would get alone.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hhstream.batch.members import SEED, Floats, Indices, MemberTable, quantity_of, split_by
from hhstream.batch.signals import Remembered, Repeated
from hhstream.batch.variation import PARAMETERS, Site, Variation
from hhstream.config import schema
from hhstream.config.arithmetic import Computed, words_in
from hhstream.config.fields import AnyValue, Listed, Normal, Uniform
from hhstream.config.loading import Config
from hhstream.config.places import Place
from hhstream.config.units import Quantity, Unit
from hhstream.network.copies import StreamOfCopies
from hhstream.network.inputs.signal_reading import Course, Setting, read_course
from hhstream.network.inputs.signals import Signal
from hhstream.network.randomness import Stream
from hhstream.network.values import InBlocks, Numbers, Recipients, Values, as_one_number

Purpose = tuple[str | int, ...]


@dataclass
class Members:
    """The members of one stack, with the values that they have now."""

    variation: Variation
    template: Config
    table: MemberTable
    purposes: dict[int, Purpose] = field(default_factory=dict)  # of each key that a stream has given out
    _parameters: dict[str, Quantity] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.table)

    def change(self, table: MemberTable) -> None:
        self.table = table
        self._parameters = {}

    @cached_property
    def all(self) -> Indices:
        return np.arange(len(self))

    @property
    def seed_names(self) -> list[str]:
        """The name of the seed, if it varies."""
        return [SEED] if SEED in self.table.columns else []

    def seed(self, member: int) -> int:
        return int(self.table.columns[SEED].numbers[member]) if self.seed_names else self.template.run.seed

    @cached_property
    def _parameter_sites(self) -> dict[str, Site]:
        return {str(site.path[2]): site for site in self.variation.sites_under(PARAMETERS)}

    def _parameter(self, parameter: str) -> Quantity:
        """Return a parameter of the config. If it varies, it holds a number for each member."""
        if parameter not in self._parameter_sites:
            return self.template.network.parameters[parameter]
        if parameter not in self._parameters:
            site = self._parameter_sites[parameter]
            if site.text == parameter:
                (name,) = site.names
                column = self.variation.column_for_formulas(name, self.table.columns[name])
                self._parameters[parameter] = quantity_of(np.asarray(column.numbers, float), column.unit)
            else:
                self._parameters[parameter] = self.quantity(site)
        return self._parameters[parameter]

    def parameters_in(self, text: str) -> dict[str, Quantity]:
        known = self.template.network.parameters
        return {word: self._parameter(word) for word in words_in(text) if word in known}

    def parameters_of(self, member: int) -> dict[str, Quantity]:
        """Return all the config's parameters, as one member has them."""
        own = dict(self.template.network.parameters)
        for parameter in self._parameter_sites:
            quantity = self._parameter(parameter)
            own[parameter] = Quantity(float(np.asarray(quantity.number)[member]), quantity.unit)
        return own

    def quantity(self, site: Site) -> Quantity:
        """Work out a site for each member, as `read_quantity` does for one."""
        if site.text.strip() in self.template.network.parameters:
            return self._parameter(site.text.strip())
        with Place(self.template.document.origins, site.path).blame():
            numbers, unit = Computed(site.text, self.parameters_in(site.text)).at({})
            if not np.isfinite(numbers).all():
                raise ValueError(f"'{site.text}' is not finite")
        rounded = [float(f"{number:.15g}") for number in np.broadcast_to(numbers, len(self)).tolist()]
        return quantity_of(np.array(rounded), unit)


def picked(quantity: Quantity, members: Indices) -> Quantity:
    """Return the quantity with a number for each entry of `members`, which may have any shape."""
    return quantity_of(np.asarray(quantity.number)[members], quantity.unit) if np.ndim(quantity.number) else quantity


@dataclass(frozen=True)
class Entries:
    """The cells or connections that a value is read for, which are alike in all members of a stream.

    `area` and `coordinates` are numbers, or arrays that broadcast to [members, entries].
    """

    positions: Indices  # of each among the `count` that one member has
    count: int
    area: Numbers = None
    coordinates: Mapping[str, Numbers] = field(default_factory=dict)


@dataclass(frozen=True)
class MemberStream(StreamOfCopies):
    """A stream for the members `chosen`. Each draws from it with its own seed in front of the purpose."""

    members: Members = field(repr=False, compare=False)
    chosen: Indices = field(repr=False, compare=False)
    own_parameters: Mapping[str, Quantity] | None = field(default=None, repr=False, compare=False)  # for expressions

    def __truediv__(self, part: str | int) -> "MemberStream":
        return replace(self, purpose=(*self.purpose, part))

    @property
    def key(self) -> int:
        """Return the template's key, and note its purpose, from which each member's own key follows."""
        key = Stream(self.purpose).key
        self.members.purposes[key] = self.purpose
        return key

    def of_member(self, member: int) -> Stream:
        return Stream((self.members.seed(member), *self.purpose[1:]))

    def varies(self, values: Values) -> bool:
        return bool(self.members.variation.sites_under(values.place.path))

    def values_for(self, values: Values, recipients: Recipients) -> Numbers:
        copies, cells = len(self.chosen), recipients.cells
        count = recipients.count // copies
        values.require_length(count, "cells")
        if not isinstance(values.written, Uniform | Normal):
            members, positions = np.divmod(np.arange(recipients.count) if cells is None else cells, max(count, 1))
            entries = Entries(positions, count, recipients.area, recipients.coordinates)
            numbers = self._worked_out(values, entries, self.chosen[members])
        elif cells is None:
            area = np.reshape(recipients.area, (copies, count)) if np.ndim(recipients.area) else recipients.area
            numbers = self._drawn(values, Entries(np.arange(count), count, area)).ravel()
        else:
            numbers = self._drawn_by_cell(values, count, cells, recipients.area)
        # What may differ in the next run has to stay an array, or the kernel would change.
        return numbers if self.varies(values) or np.ndim(recipients.area) else as_one_number(numbers)

    def _drawn_by_cell(self, values: Values, count: int, cells: Indices, area: Numbers) -> Floats:
        """Do what `Values.for_each` does for compartments, which share the draws of their `cells`."""

        def on(trial: Numbers) -> Floats:
            return self._drawn(values, Entries(np.arange(count), count, trial)).ravel()[cells]

        if not np.ndim(area):
            return on(area)
        on_one, on_two = on(1.0), on(2.0)
        return np.where(on_one == on_two, on_one, on_one / area**values.unit.dimension.amp)

    def table(self, values: Values, entries: Entries) -> Numbers:
        """Return one number for all, or an array [members, entries]."""
        if isinstance(values.written, Quantity) and not self.varies(values) and not np.ndim(entries.area):
            return values.at(entries.positions, entries.count, self, entries.area)
        if isinstance(values.written, Uniform | Normal):
            return self._drawn(values, entries)
        shape = (len(self.chosen), len(entries.positions))

        def flat(numbers: Numbers) -> Numbers:
            return np.broadcast_to(numbers, shape).ravel() if np.ndim(numbers) else numbers

        coordinates = {name: flat(numbers) for name, numbers in entries.coordinates.items()}
        row = Entries(flat(entries.positions), entries.count, flat(entries.area), coordinates)
        return np.reshape(self._worked_out(values, row, flat(self.chosen[:, None])), shape)

    def _quantities(self, values: Values) -> dict[str | int, Quantity]:
        """Return what varies in a distribution or a list, by its key there."""
        sites = self.members.variation.sites_under(values.place.path)
        return {site.path[-1]: self.members.quantity(site) for site in sites}

    def _drawn(self, values: Values, entries: Entries) -> Floats:
        """Members with one seed share their random numbers, even where their distributions differ."""
        assert isinstance(values.written, Uniform | Normal)
        quantities = self._quantities(values)
        keys = [self.members.table.columns[name].numbers[self.chosen] for name in self.members.seed_names]
        if "sd" in quantities:  # a distribution of no width takes another path
            keys.append(np.asarray(quantities["sd"].number)[self.chosen] == 0)
        numbers = np.empty((len(self.chosen), len(entries.positions)))
        for rows in split_by(keys, np.arange(len(self.chosen))):
            own = {str(key): picked(quantity, self.chosen[rows, None]) for key, quantity in quantities.items()}
            area = np.broadcast_to(entries.area, numbers.shape)[rows] if np.ndim(entries.area) else entries.area
            distribution = replace(values, written=values.written.model_copy(update=own))
            stream = self.of_member(self.chosen[rows[0]])
            numbers[rows] = distribution.at(entries.positions, entries.count, stream, area)
        return numbers

    def _worked_out(self, values: Values, entries: Entries, member_of: Indices) -> Numbers:
        """Read a value that takes no draws, for the entries of all members in one long row."""

        def read(written: AnyValue | InBlocks) -> Numbers:
            own = values if written is values.written else replace(values, written=written)
            return own.at(entries.positions, entries.count, self, entries.area, entries.coordinates)

        written = values.written
        is_a_regions_formula = isinstance(written, Computed) and values.place.path[3:4] == ("regions",)
        if is_a_regions_formula or not self.varies(values):  # which has been given its members' parameters
            numbers = read(written)
        elif isinstance(written, Computed):
            parameters = self.members.parameters_in(written.text)
            own = {name: picked(quantity, member_of) for name, quantity in parameters.items()}
            numbers = read(replace(written, parameters=own))
        else:
            quantities = {key: picked(quantity, member_of) for key, quantity in self._quantities(values).items()}
            if isinstance(written, Quantity):
                numbers = read(quantities.popitem()[1])
            elif isinstance(written, Listed):
                numbers = read(written)
                for position, quantity in quantities.items():
                    numbers = np.where(entries.positions == position, read(quantity), numbers)
            else:
                assert not isinstance(written, InBlocks)  # which comes from a file
                numbers = read(written.model_copy(update={str(key): x for key, x in quantities.items()}))
        return numbers

    def course_for(self, written: schema.AnySignal, unit: Unit, sign: str, place: Place, setting: Setting) -> Course:
        """The members share one signal, and each has its own scale."""
        copies = len(self.chosen)
        if self.own_parameters is not None:
            setting = setting._replace(shared=replace(setting.shared, parameters=self.own_parameters))
        if isinstance(written, schema.Samples):  # whose columns are for the cells of one member
            count, cells = setting.recipients.count // copies, setting.recipients.cells
            first = None if cells is None else cells[cells < count]
            setting = setting._replace(recipients=replace(setting.recipients, count=count, cells=first))
        course = read_course(written, unit, sign, place, setting)
        if course.signal.columns > 1:
            return course._replace(signal=Repeated(course.signal, copies))
        is_kept = type(course.signal) is not Signal and self.own_parameters is None
        return course._replace(signal=Remembered(course.signal)) if is_kept else course
