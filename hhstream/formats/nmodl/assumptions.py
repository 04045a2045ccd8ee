"""Values that shape a translation, such as a loop's bound, and so cannot stay parameters of it."""

from collections.abc import Mapping
from typing import NoReturn

from hhstream.formats.nmodl.mechanisms import OF_THE_PLACE, Mechanism
from hhstream.formats.nmodl.refusals import UntranslatableError
from hhstream.model.diagram import parameter
from hhstream.model.symbolic.expression import ZERO, Expr, is_constant, lift, names_in

NEURONS_DEFAULTS = {"celsius": 6.3, "dt": 0.025, "usetable": 1.0}


class ValuesNeededError(Exception):
    """The translation has to start again with these values given. It holds what they are if no script sets them."""

    def __init__(self, defaults: dict[str, float]) -> None:
        super().__init__(defaults)
        self.defaults = defaults


class Assumptions:
    """The GLOBAL values that have been given so far."""

    def __init__(self, values: Mapping[str, float], mechanism: Mechanism) -> None:
        self.values = values
        self._mechanism = mechanism

    def parameter(self, key: str) -> Expr:
        """Return a parameter's symbol, or else the value that has been given for it."""
        return lift(self.values[key]) if key in self.values else parameter(key)

    def setting(self, name: str) -> float:
        """Return one of NEURON's own settings: `dt` or `usetable`."""
        if name not in self.values:
            raise ValuesNeededError({name: NEURONS_DEFAULTS[name]})
        return self.values[name]

    def globals_in(self, formula: Expr) -> set[str]:
        """Return those of a formula's parameters that have one value in the whole model."""
        return names_in(formula, "parameter") - self._mechanism.per_place - (set(OF_THE_PLACE) - {"celsius"})

    def ask_for(self, names: set[str]) -> NoReturn:
        # A GLOBAL that INITIAL works out has a default only once those that it comes from are known.
        behind = {other for name in names for other in self.globals_in(self._mechanism.starts.get(name, ZERO))}
        names = (behind - names) or names
        known = NEURONS_DEFAULTS | dict(self.values)
        defaults = {}
        for name in sorted(names):
            try:
                defaults[name] = known[name] if name in known else self._mechanism.start_of(name, known)
            except (UntranslatableError, ArithmeticError):  # only a running NEURON knows it
                defaults[name] = float("nan")
        raise ValuesNeededError(defaults)

    def number(self, formula: Expr, what: str, word: str) -> float:
        """Return the value of a formula that has to be one number throughout the run. `what` says what it is."""
        if formula.op == "number":
            return float(formula.value)
        if not is_constant(formula):
            raise UntranslatableError(f"{what} must not change during the run", word)
        if local := names_in(formula, "parameter") - self.globals_in(formula):
            raise UntranslatableError(f"{what} depends on {min(local)}, which is not GLOBAL", word)
        self.ask_for(self.globals_in(formula))
