"""The Vectors that record or play, whether hoc or Python set them to."""

import ctypes
from ctypes import c_int, c_size_t

import numpy as np
from numpy.typing import NDArray

from hhstream.plugins.neuron.internals import structures
from hhstream.plugins.neuron.internals.library import function, library, solver
from hhstream.plugins.neuron.internals.structures import Handle, PlayRecord, Vector, class_name

_LAYOUTS: dict[str, type[PlayRecord]] = {
    "TvecRecord": PlayRecord,
    "YvecRecord": PlayRecord,
    "VecRecordDt": structures.VecRecordDt,
    "VecRecordDiscrete": structures.VecRecordDiscrete,
    "VecPlayStep": structures.VecPlayStep,
    "VecPlayContinuous": structures.VecPlayContinuous,
}


def plays_and_records() -> list[tuple[str, PlayRecord | None]]:
    """Return the C++ class of each, and the object itself if we know that class."""
    found = []
    for address in solver().plays_and_records.contents.addresses():
        kind = class_name(address)
        found.append((kind, _LAYOUTS[kind].from_address(address) if kind in _LAYOUTS else None))
    return found


def is_the_time(variable: Handle) -> bool:
    return not variable.row and variable.column == ctypes.addressof(ctypes.c_double.in_dll(library(), "t"))


def replace_from(vector: Vector, start: int, values: NDArray[np.floating]) -> None:
    """Keep a Vector's first `start` entries, and put these after them."""
    function("_Z13vector_resizeP8IvocVecti", None, c_size_t, c_int)(ctypes.addressof(vector), start + len(values))
    numbers = np.ascontiguousarray(values, np.float64)
    if len(numbers):
        ctypes.memmove(vector.entries.begin + 8 * start, numbers.ctypes.data, numbers.nbytes)
