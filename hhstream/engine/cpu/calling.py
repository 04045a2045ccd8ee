"""Calling a compiled routine with a job.

A job is a block of 8-byte fields. The host fills it, checking each array's type, and numba reads its
fields as attributes.
"""

import ctypes
import importlib.util
from functools import cache
from pathlib import Path
from typing import Annotated, Any, ClassVar, get_args, get_type_hints

import numpy as np

from hhstream.codegen.native import Definition, fingerprint, native_function
from hhstream.engine import backend
from hhstream.engine.plan import RINGING_STEPS
from hhstream.engine.state import aligned
from hhstream.network.parts import GROUP

Int = Annotated[Any, "int64"]
Float = Annotated[Any, "float64"]
Bytes = Annotated[Any, "uint8*"]
Int32s = Annotated[Any, "int32*"]
Int64s = Annotated[Any, "int64*"]
Words = Annotated[Any, "uint32*"]
Singles = Annotated[Any, "float32*"]
Doubles = Annotated[Any, "float64*"]
Reals = Annotated[Any, "real*"]  # in the run's precision

ROUTINE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)  # releases the GIL


def address(array: Any) -> int:
    return array.__array_interface__["data"][0]


class Job:
    """`routine` names the module that takes this job, in `routines` or in full. It is compiled for each `form`."""

    routine: ClassVar[str] = ""
    kinds: ClassVar[dict[str, str]]

    def __init_subclass__(cls, routine: str = "") -> None:
        hints = get_type_hints(cls, include_extras=True)
        cls.routine = routine
        cls.kinds = {name: get_args(hint)[1] for name, hint in hints.items() if len(get_args(hint)) == 2}

    def __init__(self, precision: str, *form: Any, **fields: Any) -> None:
        self._precision, self._form = precision, form
        self._arrays: dict[str, Any] = {}
        self._index = {name: index for index, name in enumerate(self.kinds)}
        self.words = aligned(len(self.kinds), np.int64)
        self._views = {"int64": self.words, "float64": self.words.view(np.float64)}
        self.address = address(self.words)
        self.set(**fields)

    def set(self, **fields: Any) -> None:
        for name, value in fields.items():
            kind = self.kinds[name].replace("real", self._precision)
            if not kind.endswith("*"):
                self._views[kind][self._index[name]] = value
            elif value is not None:
                assert value.dtype == kind[:-1] and (value.size < 2 or value.strides[-1] == value.itemsize), name
                self._arrays[name] = value  # keeps it alive
                self.words[self._index[name]] = address(value)

    def get(self, name: str) -> Any:
        return self._arrays[name] if name in self._arrays else self._views[self.kinds[name]][self._index[name]]

    @property
    def function(self) -> int:
        kind: Any = type(self)
        return _compiled(kind, self._precision if "real*" in self.kinds.values() else "float64", *self._form)

    def run(self, step: int = 0, offset: int = 0) -> None:
        ROUTINE(self.function)(self.address, step, offset)

    @classmethod
    def module(cls) -> str:
        return cls.routine if "." in cls.routine else f"hhstream.engine.cpu.routines.{cls.routine}"

    @classmethod
    def definition(cls, precision: str, *form: Any) -> Definition:
        def define() -> Any:
            from numba import types

            from hhstream.engine.cpu.routines.machine import JobType

            module = importlib.import_module(cls.module())
            return module.define(getattr(types, precision), *form), JobType(cls.kinds, precision)

        return define


@cache
def _version() -> str:
    """Return what shapes the routines' code."""
    here, constants = Path(__file__), (backend.TICK_BITS, backend.SCRAMBLE, RINGING_STEPS, GROUP)
    return f"{constants} {fingerprint(here, here.with_name('jobs.py'), *here.with_name('routines').glob('*.py'))}"


@cache
def _compiled(job: type[Job], precision: str, *form: Any) -> int:
    spec: Any = importlib.util.find_spec(job.module())  # importing it would import numba
    description = f"{job.routine} {precision} {form} {job.kinds} {fingerprint(Path(spec.origin))} {_version()}"
    return native_function(description, job.definition(precision, *form))
