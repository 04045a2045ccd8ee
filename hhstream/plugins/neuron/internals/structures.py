"""The C++ objects of NEURON 9.0, as far as we read them. Fields that start with an underscore only take up room."""

import ctypes
from ctypes import POINTER, Structure, c_bool, c_char_p, c_double, c_int, c_long, c_short, c_size_t, c_void_p

import numpy as np
from numpy.typing import NDArray

WORD = ctypes.sizeof(c_void_p)


def word_at(address: int) -> int:
    return c_size_t.from_address(address).value


def class_name(address: int) -> str:
    """Return the C++ class of an object with virtual methods, from the type information before its method table."""
    type_information = word_at(word_at(address) - WORD)
    mangled = ctypes.string_at(word_at(type_information + WORD)).decode()
    return mangled.lstrip("*0123456789")


class StdVector(Structure):
    _fields_ = [("begin", c_size_t), ("end", c_size_t), ("_capacity", c_size_t)]

    def contents(self) -> bytes:
        return ctypes.string_at(self.begin, self.end - self.begin) if self.end > self.begin else b""

    def addresses(self) -> list[int]:
        """Return the entries of a vector of pointers."""
        return np.frombuffer(self.contents(), np.uint64).tolist()


class Handle(Structure):
    """Where a variable is. All variables of one node, or of one instance of a mechanism, have the same `row`.

    A variable outside any such table, such as a GLOBAL, has no row, and `column` is then its address.
    """

    _fields_ = [("row", c_size_t), ("_shared", c_void_p), ("column", c_size_t), ("width", c_int), ("index", c_int)]

    @classmethod
    def of(cls, pointer: object) -> "Handle":
        """Copy the handle out of a Python object such as `segment._ref_v`, where it follows one other field."""
        return cls.from_buffer_copy(ctypes.string_at(id(pointer) + object.__basicsize__ + WORD, ctypes.sizeof(cls)))

    @property
    def identity(self) -> tuple[int, int, int]:
        return self.row, self.column, self.index

    @property
    def is_set(self) -> bool:
        return bool(self.row or self.column)


class HocObject(Structure):
    _fields_ = [("_references", c_int), ("index", c_int), ("inner", c_size_t)]


class Vector(Structure):
    _fields_ = [("owner", c_size_t), ("_label", c_void_p), ("entries", StdVector)]

    @property
    def size(self) -> int:
        return int(self.entries.end - self.entries.begin) // 8

    def values(self) -> NDArray[np.float64]:
        return np.frombuffer(self.entries.contents(), np.float64)

    @property
    def name(self) -> str:
        return f"Vector[{HocObject.from_address(self.owner).index}]" if self.owner else "a Vector"


class Solver(Structure):
    """NetCvode, which also keeps the events, detectors, recordings and plays of the fixed step."""

    _fields_ = [
        ("_head", c_void_p * 3),
        ("rtol", c_double),
        ("atol", c_double),
        ("_print", c_int),
        ("_flags", c_bool * 2),
        ("_counts", c_int * 2),
        ("_table", c_void_p),
        ("maxorder", c_int),
        ("_method", c_int * 2),
        ("maxstep", c_double),
        ("_minstep", c_double),
        ("_changes", c_int * 2),
        ("_single", c_bool),
        ("_lookup", c_void_p),
        ("_more_changes", c_int * 2),
        ("plays_and_records", POINTER(StdVector)),
        ("_others", c_void_p * 2),
        ("senders", POINTER(StdVector)),
    ]


class Sender(Structure):
    """PreSyn: a threshold detector or an artificial cell, which all NetCons from that source share."""

    _fields_ = [
        ("_head", c_void_p * 5),
        ("is_above", c_bool),
        ("netcons", StdVector),
        ("threshold", c_double),
        ("delay", c_double),
        ("watched", Handle),
        ("_origin", c_void_p * 2),
        ("times", c_size_t),
        ("identities", c_size_t),
        ("callback", c_size_t),
        ("_thread", c_void_p * 2),
        ("_index", c_long),
        ("_uses_least_delay", c_int),
        ("identity", c_int),
    ]


class NetCon(Structure):
    _fields_ = [
        ("_methods", c_void_p),
        ("delay", c_double),
        ("sender", c_size_t),
        ("target", c_size_t),
        ("weights", c_size_t),
        ("owner", c_size_t),
        ("weight_count", c_int),
        ("is_active", c_bool),
    ]


class QueueItem(Structure):
    _fields_ = [("event", c_size_t), ("time", c_double)]


class SelfEvent(Structure):
    _fields_ = [("_methods", c_void_p), ("flag", c_double), ("target", c_size_t)]


class HocEvent(Structure):
    _fields_ = [("_methods", c_void_p), ("callback", c_size_t)]


class PlayRecord(Structure):
    """What every recording and play begins with. `vector` is the one that is filled or played."""

    _fields_ = [("_methods", c_void_p), ("variable", Handle), ("_solver", c_void_p * 3), ("vector", POINTER(Vector))]


class VecRecordDt(PlayRecord):
    _fields_ = [("interval", c_double), ("event", c_size_t)]


class VecRecordDiscrete(PlayRecord):
    _fields_ = [("times", POINTER(Vector)), ("event", c_size_t)]


class VecPlayStep(PlayRecord):
    _fields_ = [
        ("times", POINTER(Vector)),
        ("interval", c_double),
        ("next_index", c_int),
        ("event", c_size_t),
        ("statement", c_size_t),
    ]


class VecPlayContinuous(PlayRecord):
    _fields_ = [
        ("times", POINTER(Vector)),
        ("jumps", c_size_t),
        ("_indices", c_int * 2),
        ("next_index", c_int),
        ("event", c_size_t),
        ("statement", c_size_t),
    ]


class Procedure(Structure):
    """`code` is the address of a C function, or that of `size` words of hoc's byte code."""

    _fields_ = [("code", c_size_t), ("size", c_size_t), ("own_symbols", c_size_t)]


class Symbol(Structure):
    """A name in hoc. `definition` is the address of a Procedure, or of a constant's number."""

    _fields_ = [
        ("name", c_char_p),
        ("kind", c_short),
        ("_subtype", c_short),
        ("scope", c_short),
        ("_on_the_fly", c_short),
        ("definition", c_size_t),
        ("_rest", c_void_p * 3),
        ("next", c_size_t),
    ]
