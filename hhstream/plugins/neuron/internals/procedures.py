"""hoc's procedures and built-in functions: comparing them with the standard ones, and putting ours in their place."""

import ctypes
import re
from collections.abc import Callable
from ctypes import c_char_p, c_double, c_int, c_size_t
from functools import cache
from pathlib import Path

import numpy as np

from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.internals.library import function, integer
from hhstream.plugins.neuron.internals.structures import WORD, Procedure, Symbol, word_at

_AT_TOP_LEVEL = 2  # the scope of a function that sees the top level's variables, even when a template calls it
_METHOD = ctypes.PYFUNCTYPE(c_double, c_size_t)


def symbol(name: str) -> Symbol:
    return Symbol.from_address(function("nrn_symbol", c_size_t, c_char_p)(name.encode()))


def object_names(template: str | None = None) -> list[str]:
    """Return the names of a template's objrefs, public or not, or of those at the top level."""
    hoc()("objref hhstream_object")
    kind = symbol("hhstream_object").kind
    names = []
    if template is None:
        address = word_at(function("nrn_top_level_symbol_table", c_size_t)())
    else:
        address = word_at(function("nrn_symbol_table", c_size_t, c_size_t)(ctypes.addressof(symbol(template))))
    while address:
        entry = Symbol.from_address(address)
        names += [entry.name.decode()] if entry.kind == kind else []
        address = entry.next
    return names


@cache
def standard_copy(name: str) -> str:
    """Define a copy of one of stdrun.hoc's procedures, and return the name of that copy."""
    text = (Path(hoc().neuronhome()) / "lib" / "hoc" / "stdrun.hoc").read_text(encoding="latin-1")
    (body,) = re.findall(rf"(?ms)^proc {name}(\(\) *\{{.*?^\}})", text)
    hoc()(f"proc hhstream_standard_{name}{body}")
    return f"hhstream_standard_{name}"


def _byte_code(name: str) -> list[object]:
    """Return a procedure's words, with the name or the value of each local variable or constant for its address."""
    procedure = Procedure.from_address(symbol(name).definition)
    own: dict[int, object] = {}
    address = word_at(procedure.own_symbols) if procedure.own_symbols else 0
    while address:
        local = Symbol.from_address(address)
        is_number = local.kind == _kind_of_numbers()
        own[address] = c_double.from_address(local.definition).value if is_number else local.name
        address = local.next
    words = np.frombuffer(ctypes.string_at(procedure.code, procedure.size * WORD), np.uint64).tolist()
    member_access = ctypes.cast(function("_Z20hoc_object_componentv", None), ctypes.c_void_p).value
    for position in [position for position, word in enumerate(words) if word == member_access]:
        words[position + 4 : position + 6] = 0, 0  # where it remembers the member that it found last time
    return [own.get(word, word) for word in words]


@cache
def _kind_of_numbers() -> int:
    hoc()("func hhstream_one() { return 1 }")
    constants = Procedure.from_address(symbol("hhstream_one").definition).own_symbols
    return int(Symbol.from_address(word_at(constants)).kind)


def do_the_same(first: str, second: str) -> bool:
    """Whether two names are procedures that differ at most in their comments and layout."""
    return symbol(first).kind == symbol(second).kind and _byte_code(first) == _byte_code(second)


def is_standard(name: str) -> bool:
    """Whether a procedure of stdrun.hoc is still as that file has it."""
    return do_the_same(name, standard_copy(name))


@cache
def own_name(built_in: str) -> str:
    """Give a built-in function a second name, which stays when the first is redirected."""
    original = symbol(built_in)
    name = f"hhstream_own_{built_in}"
    register = function("nrn_register_function", None, c_size_t, c_char_p, c_int)
    register(Procedure.from_address(original.definition).code, name.encode(), original.kind)
    return name


def redirect_function(built_in: str, replacement: str) -> Callable[[], None]:
    """Have every call of a built-in function, also from code that is compiled already, go to a hoc `func`.

    Returns the function that undoes this.
    """
    own_name(built_in)
    entry = symbol(built_in)
    new = symbol(replacement)
    before = entry.kind, entry.scope, entry.definition
    entry.kind = new.kind
    entry.scope = _AT_TOP_LEVEL
    entry.definition = new.definition

    def undo() -> None:
        entry.kind, entry.scope, entry.definition = before

    return undo


class RedirectedMethod:
    """A method of a built-in class whose calls go to Python, with their first argument if there is one.

    An exception cannot pass from here through C++. So `replacement` returns whether all went well, and if not, hoc
    is stopped as by an interrupt.
    """

    def __init__(self, class_name: str, method: str, replacement: Callable[[float | None], bool]) -> None:
        table = function("nrn_symbol_table", c_size_t, c_size_t)(ctypes.addressof(symbol(class_name)))
        look_up = function("_Z16hoc_table_lookupPKcP7Symlist", c_size_t, c_char_p, c_size_t)
        self._procedure = Procedure.from_address(Symbol.from_address(look_up(method.encode(), table)).definition)
        self._original = self._procedure.code
        self._replacement = replacement
        self._callback = _METHOD(self._call)

    def _call(self, _object: int) -> float:
        argument = None
        if function("nrn_ifarg", ctypes.c_bool, c_int)(1) and function("nrn_is_double_arg", ctypes.c_bool, c_int)(1):
            argument = c_double.from_address(function("nrn_getarg", c_size_t, c_int)(1)).value
        if not self._replacement(argument):
            integer("hoc_intset").value = 1
        return 0.0

    def switch(self, *, on: bool) -> None:
        self._procedure.code = ctypes.cast(self._callback, ctypes.c_void_p).value if on else self._original
