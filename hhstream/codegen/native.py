"""Compiling numba functions to machine code, and loading that code again.

The functions use raw pointers and raise nothing, so their object code stands alone. A run that finds
it in the cache loads it with llvmlite and never imports numba, which would take longer than many runs.
"""

import hashlib
import re
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from hhstream.codegen.cache import cached

_ENTRY = "hhstream_entry"
# What shapes the machine code without showing in a function's description.
_COMPILE_TIME_MODULES = "cell_loops kernel_names lane_functions lane_math lanes pipeline small_exponents tracing"
_LOCK = threading.Lock()
_LOADED: dict[str, tuple[int, Any]] = {}  # description -> address, and the engine that keeps it alive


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


def fingerprint(*files: Path) -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()


@cache
def _toolchain() -> str:
    here = Path(__file__)
    sources = fingerprint(here, *(here.with_name(f"{name}.py") for name in _COMPILE_TIME_MODULES.split()))
    return f"{llvmlite.__version__} {llvm.get_process_triple()} {host()} {sources}"


def _machine() -> Any:
    cpu, features = host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu, features, opt=3, codemodel="jitdefault", jit=True)


def _optimised_module(function: Callable[..., None], argument: Any) -> Any:
    import numba

    signature = numba.void(argument, numba.int64, numba.int64)
    compiled = numba.cfunc(signature, error_model="numpy", boundscheck=False, _nrt=False)(function)
    # numba's wrapper forbids inlining the function itself, which would cost every task a second call.
    module = llvm.parse_assembly(re.sub(r"(call .*@_ZN.*\)) #\d+", r"\1", compiled.inspect_llvm()))
    for part in [*module.functions, *module.global_variables]:
        if part.name == compiled.native_name:
            part.name = _ENTRY
        elif not part.is_declaration:
            part.linkage = "internal"
    # With one entry point left, this drops numba's unreachable calls into Python for reporting errors.
    builder = llvm.create_pass_builder(_machine(), llvm.create_pipeline_tuning_options(speed_level=1))
    builder.getModulePassManager().run(module, builder)
    if foreign := [part.name for part in module.functions if part.is_declaration and not part.name.startswith("llvm.")]:
        raise AssertionError(f"compiled code must stand alone, but calls {foreign}")
    # Spilled vectors would otherwise straddle cache lines.
    return llvm.parse_assembly(
        re.sub(r"^(define .*\)(?: \w*unnamed_addr)?)", r"\1 alignstack(64)", str(module), flags=re.M)
    )


Definition = Callable[[], tuple[Callable[..., None], Any]]


def assembly(define: Definition) -> str:
    """Return the instructions that a function compiles to on this CPU."""
    return _machine().emit_assembly(_optimised_module(*define()))


def object_code(module: Any) -> bytes:
    return _machine().emit_object(module)


def load_object(code: bytes, name: str) -> tuple[int, Any]:
    """Return the address of a function in object code, and the engine that keeps it alive."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(name), engine


def native_function(description: str, define: Definition) -> int:
    """Return the address of a C function  void f(void *job, int64 step, int64 offset).

    `define` returns the Python function and the numba type of its first argument. It is called only
    if the cache has nothing for `description`.
    """
    with _LOCK:
        if description not in _LOADED:
            code = cached(_toolchain() + description, lambda: object_code(_optimised_module(*define())))
            _LOADED[description] = load_object(code, _ENTRY)
        return _LOADED[description][0]


def kernel_definition(source: str) -> Definition:
    """Define the function in source that `numba_source` printed."""

    def define() -> tuple[Callable[..., None], Any]:
        import numba

        namespace: dict[str, Any] = {"__name__": "hhstream_kernel"}
        exec(compile(source, "<hhstream kernel>", "exec"), namespace)
        return namespace["kernel"], numba.types.CPointer(numba.int64)

    return define
