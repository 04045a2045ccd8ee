"""Keeping translations in the disk cache, since some tools start a new process for every run."""

import hashlib
import io
import pickle
from collections.abc import Callable
from functools import cache
from pathlib import Path

from hhstream.cache import cached
from hhstream.formats.nmodl.mechanisms import Mechanism
from hhstream.model.symbolic.expression import Expr, node, walk
from hhstream.version import __version__

# The equations; or why there are none; or the values that are needed first, with their defaults.
Outcome = Mechanism | str | dict[str, float]
_PACKAGE = Path(__file__).parents[2]
_TRANSLATOR = ("formats/nmodl/*.py", "formats/substituting.py", "formats/synapses/*.py", "model/symbolic/*.py")


@cache
def _translator_digest() -> str:
    """Any change to the translator's own code outdates what it has stored."""
    digest = hashlib.sha256(__version__.encode())
    for pattern in _TRANSLATOR:
        for path in sorted(_PACKAGE.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _packed(outcome: Outcome) -> bytes:
    """Formulas go into a flat table, as they may be deeper than pickle can recurse, and have to stay unique."""
    numbers: dict[Expr, int] = {}

    class Pickler(pickle.Pickler):
        def persistent_id(self, part: object) -> int | None:
            if not isinstance(part, Expr):
                return None
            for each in walk([part], numbers.__contains__):
                numbers.setdefault(each, len(numbers))
            return numbers[part]

    body = io.BytesIO()
    Pickler(body).dump(outcome)
    table = [(each.op, [numbers[argument] for argument in each.args], each.value) for each in numbers]
    return pickle.dumps((table, body.getvalue()))


def _unpacked(content: bytes) -> Outcome:
    """The cache holds machine code too, so it is used only if nobody else can write to it."""
    table, body = pickle.loads(content)
    formulas: list[Expr] = []
    for op, arguments, value in table:
        formulas.append(node(op, tuple(formulas[number] for number in arguments), value))

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, number: int) -> Expr:
            return formulas[number]

    outcome: Outcome = Unpickler(io.BytesIO(body)).load()
    return outcome


def stored(description: str, translate: Callable[[], Outcome]) -> Outcome:
    """Return what `translate` gives, from the disk if possible. `description` holds all that it depends on."""
    return _unpacked(cached(f"mod file {_translator_digest()} {description}", lambda: _packed(translate())))
