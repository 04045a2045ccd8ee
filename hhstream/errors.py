"""The errors and warnings that users see."""

import difflib
import importlib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType


class HHStreamError(Exception):
    """Base of every error that hhstream raises on purpose."""


class InputError(HHStreamError, ValueError):
    """A config, data file or argument is wrong. The message says where, and how to fix it."""


class SimulationError(HHStreamError, RuntimeError):
    """A run started and could not finish."""


class DivergenceError(SimulationError):
    """A state stopped being finite, or a time constant stopped being positive."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped a run. The message says what was saved."""

    def __init__(self, signal_number: int, message: str = "interrupted") -> None:
        super().__init__(message)
        self.signal_number = signal_number


class HHStreamWarning(UserWarning):
    """A run goes on, but in a way that the user should know about."""


_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected warnings", default=None)


def warn(message: str) -> None:
    """Tell the user something, unless `collected_warnings` is holding warnings back."""
    collected = _COLLECTED.get()
    if collected is None:
        warnings.warn(message, HHStreamWarning, stacklevel=3)
    else:
        collected.append(message)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Hold back this thread's warnings. `warnings.catch_warnings` would change every thread's filters."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def suggest(name: object, choices: Iterable[str]) -> str:
    """Return a sentence that offers the choice nearest to `name`, or else lists the choices."""
    names = list(choices)
    folded = {choice.lower(): choice for choice in names}
    wanted = str(name).lower()[:100]
    nearest = difflib.get_close_matches(wanted, folded, n=1)
    if not nearest:
        nearest = [choice for choice in folded if len(choice) > 1 and wanted.startswith(choice)]
    if nearest:
        return f"Did you mean '{folded[nearest[0]]}'?"
    if not names:
        return "None is defined."
    return f"Choose from: {', '.join(names[:24])}{', ...' if len(names) > 24 else ''}."


def needs(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it. `extra` is the one of hhstream's that has it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module}, which cannot be imported ({error}). Install hhstream's '{extra}' extra: "
            f'pip install ".[{extra}]" in its source folder'
        ) from None


def shorten(value: object, limit: int = 60) -> str:
    """Quote a user's value for a message, cut to a readable length."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."
