"""The errors and warnings that users see."""

import difflib
import importlib
from collections.abc import Iterable
from typing import Any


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


def suggest(name: object, choices: Iterable[str]) -> str:
    """Return a sentence that offers the choice nearest to `name`, or else lists the choices."""
    names = list(choices)
    folded = {choice.lower(): choice for choice in names}
    wanted = str(name).lower()[:100]
    nearest = difflib.get_close_matches(wanted, folded, n=1) or [
        choice for choice in folded if len(choice) > 1 and wanted.startswith(choice)
    ]
    if nearest:
        return f"Did you mean '{folded[nearest[0]]}'?"
    if not names:
        return "None is defined."
    return f"Choose from: {', '.join(names[:24])}{', ...' if len(names) > 24 else ''}."


def needs(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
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
