"""The variables of a mod file while its statements run, each with a formula in place of a number."""

from collections.abc import Iterator
from contextlib import contextmanager

from hhstream.formats.nmodl.operations import either
from hhstream.model.symbolic.expression import ZERO, Expr

Variables = dict[str, Expr]  # by key: "x", an array's entry as "x[0]", or a state's derivative as "m'"


def name_of(key: str) -> str:
    """Return the name under which a variable is declared."""
    return key.partition("[")[0]


class Memory:
    """The file's variables, and the LOCALs of each pair of braces that the running routine is inside."""

    def __init__(self) -> None:
        self.variables: Variables = {}
        self.scopes: list[Variables] = []  # the innermost comes last, and hides the others
        self.assigned: dict[str, None] = {}  # the file's variables that have been assigned to, in that order
        self.names: dict[Expr, str] = {}  # the variable that first held each formula
        self.shared: set[str] = set()  # the variables of which all instances have one copy between them
        # Variables that hold what we think only if the mechanism has one instance, and those of them that were read.
        self.left_by_others: set[str] = set()
        self.set_by_tables: set[str] = set()
        self.read_from_others: set[str] = set()

    def _home(self, key: str) -> Variables:
        return next((scope for scope in reversed(self.scopes) if key in scope), self.variables)

    def has(self, key: str) -> bool:
        return key in self._home(key)

    def read(self, key: str) -> Expr | None:
        home = self._home(key)
        if home is self.variables and (key in self.left_by_others or key in self.set_by_tables):
            self.read_from_others.add(key)
        return home.get(key)

    def write(self, key: str, value: Expr) -> None:
        home = self._home(key)
        home[key] = value
        if home is self.variables:
            self.assigned[key] = None
            self.left_by_others.discard(key)
            self.set_by_tables.discard(key)
        if value.args:
            self.names.setdefault(value, key)

    @contextmanager
    def scope(self, declared: Variables) -> Iterator[None]:
        """Stand inside one more pair of braces."""
        self.scopes.append(declared)
        try:
            yield
        finally:
            self.scopes.pop()

    @contextmanager
    def routine(self, arguments: Variables) -> Iterator[None]:
        """Stand inside a routine, which sees none of its caller's LOCALs."""
        callers = self.scopes
        self.scopes = [arguments]
        try:
            yield
        finally:
            self.scopes = callers

    @contextmanager
    def noting_assignments(self) -> Iterator[dict[str, None]]:
        """Give the keys of the file's variables that are assigned to meanwhile, in that order."""
        earlier = self.assigned
        self.assigned = {}
        try:
            yield self.assigned
        finally:
            earlier.update(self.assigned)
            self.assigned = earlier

    def copy(self) -> list[Variables]:
        return [dict(each) for each in (self.variables, *self.scopes)]

    def restore(self, copy: list[Variables]) -> None:
        self.variables, *self.scopes = copy

    def merge(self, condition: Expr, if_true: list[Variables]) -> None:
        """Join what the two sides of an `if` have left. The memory itself holds what `else` has."""
        for taken, merged in zip(if_true, (self.variables, *self.scopes), strict=True):
            for key in taken | merged:
                yes, no = taken.get(key, ZERO), merged.get(key, ZERO)
                if yes is not no:
                    merged[key] = either(condition, yes, no)
                    self.names.setdefault(merged[key], key)
