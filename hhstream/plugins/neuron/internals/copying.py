"""Trying something on a copy of the whole process, which leaves no trace in NEURON, not even in a random stream."""

import os
import pickle
import signal
import warnings
from collections.abc import Callable
from typing import NoReturn, TypeVar, cast

from hhstream.errors import InputError

Answer = TypeVar("Answer")


def _answer_and_end(trial: Callable[[], object], pipe: int) -> NoReturn:
    try:
        silence = os.open(os.devnull, os.O_WRONLY)
        os.dup2(silence, 1)
        os.dup2(silence, 2)
        answer: tuple[object, str | None]
        try:
            answer = trial(), None
        except Exception as error:
            answer = None, f"{type(error).__name__}: {error}"
        with os.fdopen(pipe, "wb") as file:
            file.write(pickle.dumps(answer))
    finally:
        os._exit(0)  # which runs none of the script's exit handlers, and flushes none of its files


def on_a_copy(trial: Callable[[], Answer], what: str) -> Answer:
    """Return what `trial` gives in a forked process. `what` names it, for the error if it fails."""
    reading, writing = os.pipe()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about other threads, whose locks the copy never takes
        copy = os.fork()
    if not copy:
        os.close(reading)
        _answer_and_end(trial, writing)
    os.close(writing)
    try:
        with os.fdopen(reading, "rb") as file:
            answer = file.read()
    except BaseException:
        os.kill(copy, signal.SIGKILL)
        raise
    finally:
        os.waitpid(copy, 0)
    result, failure = pickle.loads(answer) if answer else (None, "it crashed")
    if failure:
        raise InputError(f"NEURON failed at {what} ({failure})")
    return cast(Answer, result)
