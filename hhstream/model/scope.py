"""The names that a cell's or a synapse's formulas may use."""

from collections.abc import Callable
from contextlib import suppress

from hhstream.config.places import Place
from hhstream.config.units import Unit, parse_quantity
from hhstream.model.expression import Expr, lift, walk
from hhstream.model.parsing import UnknownNameError, parse_expression
from hhstream.model.singularities import remove_singularities

MOST_NODES = 3000  # in one formula, with definitions put in
_LONGEST_CHAIN = 40


class Scope:
    """Names whose meanings are worked out on first use, so that they can be written in any order."""

    def __init__(self) -> None:
        self._builders: dict[str, tuple[Place, Callable[[], Expr]]] = {}
        self._values: dict[str, Expr] = {}
        self._open: list[str] = []
        self.parsed: list[str] = []  # every formula so far

    def declare(self, name: str, place: Place, meaning: Expr | Callable[[], Expr]) -> None:
        if name in self._builders:
            first = self._builders[name][0].path[-2:]
            raise place.error(f"the name '{name}' is taken (by {'.'.join(map(str, first))}). Rename one")
        self._builders[name] = (place, (lambda: meaning) if isinstance(meaning, Expr) else meaning)

    def __getitem__(self, name: str) -> Expr:
        if name not in self._values:
            place, build = self._builders[name]
            if name in self._open:
                loop = " -> ".join([*self._open[self._open.index(name) :], name])
                raise place.error(f"algebraic loop: {loop}. Put a filter in the loop, or solve it for one name")
            if len(self._open) > _LONGEST_CHAIN:
                raise place.error(f"more than {_LONGEST_CHAIN} definitions depend on one another in a chain")
            self._open.append(name)
            try:
                self._values[name] = build()
            finally:
                self._open.pop()
        return self._values[name]

    def parse(self, text: str, place: Place, unit: Unit | None = None) -> Expr:
        """Read a formula. If it has a known `unit`, it may also be a quantity such as "5 ms"."""
        self.parsed.append(text)
        with place.blame():
            try:
                expr = parse_expression(text, self._builders, self.__getitem__)
            except ValueError as error:
                quantity = None
                if unit and (isinstance(error, UnknownNameError) or "units" in str(error)):
                    with suppress(ValueError):
                        quantity = parse_quantity(text)
                if unit is None or quantity is None:
                    raise
                return lift(quantity.to(unit))
            if len(walk([expr])) > MOST_NODES:
                raise ValueError(f"with its definitions put in, this has more than {MOST_NODES} operations")
            try:
                return remove_singularities(expr)
            except ArithmeticError:
                return expr
