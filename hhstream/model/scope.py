"""The names that a cell's or a synapse's formulas may use."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial

from hhstream.config import units
from hhstream.config.arithmetic import read_quantity, with_parameters, words_in
from hhstream.config.places import Place
from hhstream.config.units import NUMBER, Quantity, Unit, parse_quantity, plain_text
from hhstream.model.diagram import Parameter, parameter
from hhstream.model.symbolic.expression import Expr, lift, substitute, symbol, walk
from hhstream.model.symbolic.parsing import FUNCTION_NAMES, Function, UnknownNameError, parse_expression
from hhstream.model.symbolic.singularities import remove_singularities

MOST_NODES = 3000  # in one formula, with definitions put in
_LONGEST_CHAIN = 40
_ASSIGNMENTS = ("on_spike", "on_timer", "on_pre", "on_post")
_LOOKS_LIKE_A_QUANTITY = re.compile(rf"(?>{NUMBER.pattern}) *(?!and\b|or\b)[A-Za-z][^*+]*")


@dataclass(frozen=True)
class Shared:
    """The network's own parameters and functions, which every formula may use."""

    parameters: Mapping[str, Quantity] = field(default_factory=dict)
    functions: Mapping[str, str] = field(default_factory=dict)  # by signature
    place: Place = field(default_factory=lambda: Place.of_argument("network"))


def _as_quantity(text: str, fault: ValueError) -> Quantity | None:
    """Read a text that is no formula as a quantity, if its `fault` may come from a unit."""
    if isinstance(fault, UnknownNameError) or "units" in str(fault):
        with suppress(ValueError):
            return parse_quantity(text)
    return None


class Scope:
    """Names whose meanings are worked out on first use, so that they can be written in any order.

    `parameters` gathers those that are declared here and the shared ones that get used, each under `prefix` + name.
    """

    def __init__(self, shared: Shared | None = None, prefix: str = "") -> None:
        self.shared = shared or Shared()
        self.prefix = prefix
        self.parameters: dict[str, Parameter] = {}
        self.parsed: list[str] = []  # every formula so far
        self.quantity_units: dict[Place, Unit] = {}  # of the formulas that were written as a number with a unit
        self._builders: dict[str, tuple[Place, Callable[[], Expr]]] = {}
        self._values: dict[str, Expr] = {}
        self._open: list[str] = []  # the names that are being worked out, outermost first
        self._functions: dict[str, Function] = {}
        self.declare_functions(self.shared.functions, self.shared.place / "functions")

    def declare(self, name: str, place: Place, meaning: Expr | Callable[[], Expr]) -> None:
        """Give a name its meaning, or a function that works that out when the name is first used."""
        if name in self._builders:
            first = self._builders[name][0].path[-2:]
            raise place.error(f"the name '{name}' is taken (by {'.'.join(map(str, first))}). Rename one")
        self._builders[name] = (place, (lambda: meaning) if isinstance(meaning, Expr) else meaning)

    def declare_parameter(self, name: str, new: Parameter) -> None:
        self.declare(name, new.place, parameter(self.prefix + name))
        self.parameters[self.prefix + name] = new

    def declare_own(self, parameters: Mapping[str, Quantity], define: Mapping[str, str], place: Place) -> None:
        """Declare what stands under the keys `parameters` and `define`."""
        for name, value in parameters.items():
            self.declare_parameter(name, Parameter(value, units.working_unit(value.unit), place / "parameters" / name))
        for name, text in define.items():
            self.declare(name, place / "define" / name, partial(self.parse, text, place / "define" / name))

    def declare_functions(self, functions: Mapping[str, str], place: Place) -> None:
        """Declare functions, given as {"name(x, y)": formula}."""
        for signature, text in functions.items():
            name, *arguments = re.findall(r"\w+", plain_text(signature))
            if name in FUNCTION_NAMES or len(set(arguments)) < len(arguments):
                fault = f"'{name}' is a built-in function" if name in FUNCTION_NAMES else "an argument is repeated"
                raise (place / signature).error(f"{fault}. Rename it")
            self._functions[name] = Function(
                len(arguments), partial(self._call, name, arguments, text, place / signature)
            )

    @contextmanager
    def _opening(self, name: str, place: Place) -> Iterator[None]:
        """Note that `name` is being worked out, and refuse one that depends on itself."""
        if name in self._open:
            loop = " -> ".join([*self._open[self._open.index(name) :], name])
            raise place.error(f"algebraic loop: {loop}. Put a filter in the loop, or solve it for one name")
        if len(self._open) > _LONGEST_CHAIN:
            raise place.error(f"more than {_LONGEST_CHAIN} definitions depend on one another in a chain")
        self._open.append(name)
        try:
            yield
        finally:
            self._open.pop()

    def _call(self, name: str, arguments: list[str], text: str, place: Place, *values: Expr) -> Expr:
        """A function's body is read once, with stand-ins for its arguments."""
        stand_ins = {argument: symbol("argument", f"{name} {argument}") for argument in arguments}
        if (key := f"{name}()") not in self._values:
            with self._opening(key, place), place.blame():
                self._values[key] = self._read(text, stand_ins)
        return substitute(
            self._values[key], {x.value: value for x, value in zip(stand_ins.values(), values, strict=True)}
        )

    def _read(self, text: str, local: Mapping[str, Expr]) -> Expr:
        """Parse a formula, with its definitions put in. `local` names come first. Raises ValueError."""
        names = [*local, *self._builders, *self.shared.parameters]
        expr = parse_expression(text, names, lambda name: local[name] if name in local else self[name], self._functions)
        if len(walk([expr])) > MOST_NODES:
            raise ValueError(f"with its definitions put in, this has more than {MOST_NODES} operations")
        return expr

    def __getitem__(self, name: str) -> Expr:
        """Return a name's meaning. A shared parameter becomes one of `parameters` on its first use."""
        if name not in self._builders:
            self.declare_own({name: self.shared.parameters[name]}, {}, self.shared.place)
        if name not in self._values:
            place, build = self._builders[name]
            with self._opening(name, place):
                self._values[name] = build()
        return self._values[name]

    def quantity(self, text: str, place: Place) -> Quantity | None:
        """Return the value of a text that needs no name but the shared parameters, or None if it is a formula."""
        own = {name for name, (at, _) in self._builders.items() if at.path[:-2] != self.shared.place.path}
        with place.blame(), with_parameters(self.shared.parameters):
            if _LOOKS_LIKE_A_QUANTITY.fullmatch(plain_text(text)):
                return read_quantity(text)
            if not words_in(text) & own:
                with suppress(ValueError):
                    return read_quantity(text)
        return None

    def parse(self, text: str, place: Place, unit: Unit | None = None) -> Expr:
        """Read a formula. If it has a known `unit`, it may also be a quantity such as "5 ms"."""
        self.parsed.append(text)
        with place.blame():
            try:
                expr = self._read(text, {})
            except ValueError as error:
                quantity = _as_quantity(text, error)
                if unit is None or quantity is None:
                    raise
                return self._constant(quantity, unit, place)
            try:
                return remove_singularities(expr)
            except ArithmeticError:
                return expr

    def units_of_states(self) -> dict[str, Unit]:
        """Return the units of the states that were given a quantity as their `initial`, or in an assignment."""
        found: dict[str, Unit] = {}
        for place, unit in self.quantity_units.items():
            holder, key = place.path[-2:]
            if holder in _ASSIGNMENTS or key == "initial":
                name = self.prefix + str(key if holder in _ASSIGNMENTS else holder)
                found[name] = units.HZ if found.get(name) == units.HZ else unit
        return found

    def _constant(self, quantity: Quantity, unit: Unit, place: Place) -> Expr:
        """Return a quantity that stands for a formula. One with a current in it depends on each population's area."""
        if unit is units.PLAIN:
            unit = units.working_unit(quantity.unit)
        self.quantity_units[place] = unit
        if not (quantity.unit and quantity.unit.dimension.amp and quantity.number):
            return lift(quantity.to(unit, area=1.0))
        quantity.to(unit, area=1.0)  # which refuses a unit of the wrong kind
        name = self.prefix + " ".join(map(str, place.path[-3:]))
        self.parameters[name] = Parameter(quantity, unit, place)
        return parameter(name)
