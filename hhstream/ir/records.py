"""Records: a kernel and its arguments, as one dataclass.

The host fills a record with arrays and numbers. Its methods are then traced with pointers and values in
their place. Numbers and addresses travel as a row of 64-bit words. Everything else, such as a bool, a
string, a `Static` number, None or an array's type, is the record's form, and is compiled in.
Records of one form share code.
"""

import dataclasses
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from hhstream.ir.language import Pointer, integer
from hhstream.ir.tracing import kernel
from hhstream.ir.values import INT, Function, Integer, Target, Value, target, writing
from hhstream.ir.verifier import verify

Array = NDArray[Any]


class Window(np.ndarray):
    """A stretch of a larger array. Kernels see the two as the same memory, on a GPU too."""

    whole: Array | None = None
    start = 0

    @classmethod
    def into(cls, whole: Array, start: int, length: int) -> "Window":
        window = whole[start : start + length].view(cls)
        window.whole = whole
        window.start = start
        return window


class Record:
    """The base of dataclasses that kernels can take."""


Entry = TypeVar("Entry", bound=Record)
Constant = TypeVar("Constant", bound=Hashable)


@dataclass(frozen=True)
class Static(Generic[Constant]):
    """Marks a number that is compiled in, such as a count of lanes. Each `value` gets a kernel of its own."""

    value: Constant


@dataclass(frozen=True)
class Unchanging:
    """Marks an array that no kernel writes, so that a GPU thread can keep its values in registers."""

    array: Array

    def __getitem__(self, index: Integer) -> Value:
        return self.array[index]


class RecordList(Generic[Entry]):
    """Records of one form, which a kernel can loop over. `Memory.refresh` lets it see new `entries`."""

    def __init__(self, entries: Iterable[Entry], like: Entry | None = None) -> None:
        self.entries = list(entries)
        self.like = like or self.entries[0]
        self.header = np.zeros(2, np.int64)  # the address of the entries' words, and their number
        self.packed: Packed | None = None

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.entries)

    def __getitem__(self, index: int) -> Entry:
        return self.entries[index]

    @property
    def count(self) -> int:
        return len(self.entries)

    def each(self) -> Iterator[Entry]:
        return iter(self.entries)


class Kind(Enum):
    """What a field of a record is to a kernel."""

    FIXED = auto()  # compiled in
    INTEGER = auto()
    FLOAT = auto()
    ARRAY = auto()
    RECORD = auto()
    TUPLE = auto()
    DICT = auto()
    TABLE = auto()  # a RecordList


class Form(NamedTuple):
    """All of a record that is compiled in, as a tree. Equal forms share a kernel."""

    kind: Kind
    detail: Any = None  # the fixed thing itself, an array's type, a record's class, or a dict's keys
    parts: tuple["Form", ...] = ()

    @property
    def words(self) -> int:
        """How many 64-bit words its numbers and addresses take."""
        if self.kind in (Kind.INTEGER, Kind.FLOAT, Kind.ARRAY, Kind.TABLE):
            return 1
        return sum(part.words for part in self.parts)


class Packed(NamedTuple):
    """A record, ready for a kernel. `held` keeps alive what its words point to."""

    form: Form
    words: NDArray[np.int64]
    held: list[object]


class Memory:
    """Where kernels find arrays. Here that is the host's own memory; a GPU keeps copies."""

    def __init__(self, kernel_target: Target) -> None:
        self.target = kernel_target
        self._tables: weakref.WeakSet[RecordList[Any]] = weakref.WeakSet()

    def address(self, array: Array) -> int:
        """Return where kernels find an array, whose last axis has to be contiguous."""
        assert array.size < 2 or array.shape[-1] == 1 or array.strides[-1] == array.itemsize
        return array.__array_interface__["data"][0]

    def upload(self, array: Array, count: int | None = None) -> None:
        """Let kernels see what the host has written to the first `count` elements of an array."""

    def download(self, array: Array, count: int | None = None) -> None:
        """Let the host see what kernels have written there."""

    def refresh(self, table: RecordList[Any]) -> None:
        """Let kernels see a list's present entries."""
        table.packed = self.pack(tuple(table.entries))
        assert len(set(table.packed.form.parts)) <= 1, "the entries of a table differ in form"
        table.header[:] = self.address(table.packed.words), len(table.entries)
        self.upload(table.header)
        self._tables.add(table)

    def pack(self, record: object, resolve: Callable[[object], object] = lambda field: field) -> Packed:
        """Lay out a record. `resolve` swaps placeholders in it for a back end's own records and arrays."""
        words: list[int] = []
        held: list[object] = []

        def word(number: int, form: Form, owner: object = None) -> Form:
            words.append(number)
            held.append(owner)
            return form

        def visit(field: Any) -> Form:
            match field := resolve(field):
                case Unchanging(array=array):
                    return word(self.address(array), Form(Kind.ARRAY, (array.dtype, self.target.is_gpu)), array)
                case np.ndarray():
                    return word(self.address(field), Form(Kind.ARRAY, (field.dtype, False)), field)
                case Record():
                    parts = (getattr(field, part.name) for part in dataclasses.fields(field))  # type: ignore[arg-type]
                    return Form(Kind.RECORD, type(field), tuple(map(visit, parts)))
                case RecordList():
                    if field not in self._tables:
                        self.refresh(field)
                    entry = self.pack(field.like).form
                    return word(self.address(field.header), Form(Kind.TABLE, parts=(entry,)), field)
                case int() | np.integer() if not isinstance(field, bool):
                    return word(int(field), Form(Kind.INTEGER))
                case float() | np.floating():
                    with np.errstate(over="ignore"):
                        number = np.array(field, self.target.wide)
                    return word(number.view(f"i{number.itemsize}").item(), Form(Kind.FLOAT))
                case dict():
                    return Form(Kind.DICT, tuple(field), tuple(map(visit, field.values())))
            if type(field) is tuple:
                return Form(Kind.TUPLE, None, tuple(map(visit, field)))
            return Form(Kind.FIXED, field)

        form = visit(record)
        return Packed(form, np.array(words or [0], np.int64), held)


@dataclass(frozen=True)
class _TracedTable:
    """A RecordList, as a kernel sees it."""

    header: Pointer
    entry: Form

    @property
    def count(self) -> Value:
        return self.header[1]

    def __getitem__(self, index: Integer) -> Any:
        return _unpack(self.entry, self.header[0] + integer(index) * (8 * self.entry.words))

    @kernel
    def each(self) -> Iterator[Any]:
        for index in range(self.count):
            yield self[index]


def _unpack(form: Form, address: Value) -> Any:
    """Make the record again, with the values that a kernel finds at `address`."""
    words = Pointer(address, INT, unchanging=True)
    places = iter(range(form.words))

    def build(form: Form) -> Any:
        match form.kind:
            case Kind.INTEGER:
                return words[next(places)]
            case Kind.FLOAT:
                return Pointer(address, target().wide, unchanging=True)[next(places) * 8 // target().wide.itemsize]
            case Kind.ARRAY:
                return Pointer(words[next(places)], *form.detail)
            case Kind.TABLE:
                return _TracedTable(Pointer(words[next(places)], INT, unchanging=True), form.parts[0])
            case Kind.TUPLE:
                return tuple(map(build, form.parts))
            case Kind.DICT:
                return dict(zip(form.detail, map(build, form.parts), strict=True))
            case Kind.RECORD:
                return form.detail(*map(build, form.parts))
        return form.detail

    return build(form)


def trace(form: Form, kernel_target: Target, numbers: int) -> Function:
    """Write the kernel that calls `run` on a record of this form. It takes the record's address, and some numbers."""
    parameters = [Value("parameter", INT, detail=index, steady=True) for index in range(1 + numbers)]
    function = Function(kernel_target, parameters)
    with writing(function):
        _unpack(form, parameters[0]).run(*parameters[1:])
    verify(function)
    return function
