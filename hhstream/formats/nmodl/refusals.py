"""Saying why a mod file cannot be translated: at once, or only if it turns out to matter."""

from collections.abc import Iterable

from hhstream.model.symbolic.expression import Expr, symbol

UNKNOWN = "unknown"  # the role of the symbols that `unknown` makes


class UntranslatableError(Exception):
    """`word` is what to look for in the source, since the parser does not tell us lines."""

    def __init__(self, reason: str, word: str = "") -> None:
        super().__init__(reason)
        self.word = word


def unknown(reason: str, word: str) -> Expr:
    """Stand for a value that we cannot reproduce. The file is refused only if something that acts depends on it."""
    return symbol(UNKNOWN, reason, word)


def require_known(formulas: Iterable[Expr]) -> None:
    """Raise UntranslatableError if any of these holds an `unknown`."""
    found = {each for formula in formulas for each in formula.symbols if each.role == UNKNOWN}
    if found:
        _, reason, word = min(found)
        raise UntranslatableError(reason, word)
