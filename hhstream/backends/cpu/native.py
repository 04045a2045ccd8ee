"""Compiling kernels to machine code with numba's code generator, and loading that code again.

A kernel uses raw pointers and raises nothing, so its object code stands alone. A run that finds it in
the cache loads it with llvmlite and never imports numba, which would take longer than many runs.
"""

import ctypes
import hashlib
import sys
import threading
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from hhstream.cache import cached
from hhstream.ir.records import Form, Kind, Memory, Record, trace
from hhstream.ir.values import Target

ROUTINE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)  # releases the GIL
ENTRY = "hhstream_entry"
_SHAPING_PACKAGES = ("ir", "kernels", "codegen", "backends/cpu")  # they shape code without showing in its form
_LOCK = threading.Lock()
_LOADED: dict[str, tuple[int, object]] = {}  # description -> address, and the engine that keeps it alive


@cache
def host() -> tuple[str, str]:
    """Return this CPU's name and features, as LLVM spells them."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def vector_bytes() -> int:
    """Return the width of this CPU's vector registers."""
    features = host()[1].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


@cache
def _fingerprint(*files: Path) -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@cache
def _toolchain() -> str:
    sources = sorted(file for name in _SHAPING_PACKAGES for file in (Path(__file__).parents[2] / name).glob("*.py"))
    return f"{llvmlite.__version__} {llvm.get_process_triple()} {host()} {_fingerprint(*sources)}"


def _modules(form: Form) -> Iterator[Path]:
    """Yield the files that define a form's records."""
    if form.kind is Kind.RECORD:
        yield Path(sys.modules[form.detail.__module__].__file__ or "")
    for part in form.parts:
        yield from _modules(part)


def _machine() -> llvm.TargetMachine:
    cpu, features = host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu, features, opt=3, codemodel="jitdefault", jit=True)


@cache
def _code_generator() -> Any:
    from numba.core.codegen import AOTCPUCodegen

    return AOTCPUCodegen("hhstream", cpu_name=host()[0])


def optimised_module(form: Form, target: Target) -> llvm.ModuleRef:
    """The kernel is typed already, so it skips numba's Python front end, which takes a second to start."""
    from numba.core.compiler_lock import global_compiler_lock

    from hhstream.backends.cpu.lowering import add_to_module

    library = _code_generator().create_library(ENTRY)
    module = library.create_ir_module(ENTRY)
    add_to_module(trace(form, target, 2), module, ENTRY)
    with global_compiler_lock:
        library.add_ir_module(module)
        library.finalize()
    return llvm.parse_assembly(library.get_llvm_str())


def assembly(form: Form, target: Target) -> str:
    """Return the instructions that a kernel compiles to on this CPU."""
    return _machine().emit_assembly(optimised_module(form, target))


def object_code(module: llvm.ModuleRef) -> bytes:
    return _machine().emit_object(module)


def load_object(code: bytes, name: str) -> tuple[int, object]:
    """Return the address of a function in object code, and the engine that keeps it alive."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(name), engine


@cache
def _function(form: Form, target: Target) -> int:
    description = f"{_toolchain()} {_fingerprint(*sorted(set(_modules(form))))} {target} {form}"
    with _LOCK:
        if description not in _LOADED:
            code = cached(description, lambda: object_code(optimised_module(form, target)))
            _LOADED[description] = load_object(code, ENTRY)
        return _LOADED[description][0]


class Call:
    """A record with its compiled `run`: the C function  void f(void *record, int64, int64)."""

    def __init__(self, record: Record, memory: Memory, resolve: Callable[[Any], Any] = lambda field: field) -> None:
        self.packed = memory.pack(record, resolve)
        self.function, self.argument = _function(self.packed.form, memory.target), memory.address(self.packed.words)

    def follow(self, newer: "Call") -> None:
        """Take over the arguments of a call of the same form, and keep the address that task lists know."""
        self.packed.words[:], self.packed.held[:] = newer.packed.words, newer.packed.held

    def run(self, first: int = 0, second: int = 0) -> None:
        ROUTINE(self.function)(self.argument, first, second)


def host_call(record: Record) -> Call:
    """Compile a record that is no part of a simulation's step, and so has no precision of its own."""
    return Call(record, Memory(Target(np.dtype(float), np.dtype(float), is_gpu=False)))
