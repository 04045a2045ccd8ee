"""Calls of compiled kernels: finding their machine code in the cache or having it made, and loading it.

A kernel uses raw pointers and raises nothing, so its object code stands alone, and llvmlite can load it.

A call is compiled when its address is first asked for, together with all others that are waiting. So a
run's kernels share the cores, and one bar shows their progress.
"""

import ctypes
import hashlib
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from typing import Self

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from hhstream import cache as disk_cache
from hhstream.backends.compile_progress import CompileProgress
from hhstream.backends.cpu.machine_code import Effort, Host, new_target_machine, optimised_module, target_machine
from hhstream.ir.records import Form, Kind, Memory, Record, trace
from hhstream.ir.values import Target

ROUTINE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)  # releases the GIL
ENTRY = "hhstream_entry"
_SHAPING_PACKAGES = ("ir", "kernels", "codegen", "backends/cpu")  # they shape code without showing in its form
_PROGRESS_INTERVAL = 0.25  # s

_LOCK = threading.RLock()
_LOADED: dict[tuple[str, Effort], tuple[int, object]] = {}  # by a kernel's digest: what `load_object` gave
_WAITING: "weakref.WeakKeyDictionary[Call, None]" = weakref.WeakKeyDictionary()  # calls with no address yet, in order


@cache
def host() -> Host:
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


def _modules(form: Form) -> Iterator[str]:
    """Yield the modules that define a form's records."""
    if form.kind is Kind.RECORD:
        yield form.detail.__module__
    for part in form.parts:
        yield from _modules(part)


class _Kernel:
    """The `run` of records of one form, for one target."""

    def __init__(self, form: Form, target: Target) -> None:
        self.form = form
        self.target = target

    @cached_property
    def digest(self) -> str:
        """Stands for everything that the code depends on, but for the effort."""
        files = [Path(sys.modules[name].__file__ or "") for name in sorted(set(_modules(self.form)))]
        description = f"{_toolchain()} {[_fingerprint(file) for file in files]} {self.target} {self.form}"
        return hashlib.sha256(description.encode()).hexdigest()

    def text(self, effort: Effort) -> str:
        """Trace the kernel, and print it for LLVM."""
        from hhstream.backends.cpu.lowering import llvm_text

        function = trace(self.form, replace(self.target, pipelined=effort >= Effort.PIPELINED), numbers=2)
        return llvm_text(function, ENTRY, llvm.get_process_triple())

    def find(self, least_effort: Effort) -> int | None:
        """Return the address of the best code that is loaded or in the cache, if any is good enough."""
        efforts = [effort for effort in reversed(Effort) if effort >= least_effort]
        for effort in efforts:
            if (self.digest, effort) in _LOADED:
                return _LOADED[self.digest, effort][0]
        for effort in efforts:
            if code := disk_cache.look_up(f"{self.digest} {effort.name}"):
                _LOADED[self.digest, effort] = load_object(code, ENTRY)
                return _LOADED[self.digest, effort][0]
        return None

    def keep(self, effort: Effort, code: bytes) -> None:
        """Put new code in the cache."""
        disk_cache.store(f"{self.digest} {effort.name}", code)


_kernel_for = cache(_Kernel)


def assembly(form: Form, target: Target) -> str:
    """Return the instructions that a kernel compiles to on this CPU, with its cells in a pipeline."""
    module = optimised_module(_kernel_for(form, target).text(Effort.PIPELINED), host(), Effort.PIPELINED)
    return target_machine(host()).emit_assembly(module)


def load_object(code: bytes, name: str) -> tuple[int, object]:
    """Return the address of a function in object code, and the engine that keeps it alive."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), new_target_machine(host()))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(name), engine


def _compile(calls: list["Call"]) -> None:
    """Compile and load the kernels of some calls. Each is cached as soon as it is ready, in case of an interrupt."""
    from hhstream.backends.cpu.compilers import Compilers, spare_cores

    progress = CompileProgress(len(calls))
    running: dict[Future[bytes], Call] = {}
    codes: dict[Call, bytes] = {}

    def collect(patience: float) -> None:
        for future in wait(running, patience, FIRST_COMPLETED).done:
            call = running.pop(future)
            codes[call] = future.result()
            call.kernel.keep(call.effort, codes[call])

    with Compilers(host(), spare_cores()) as compilers:
        for call in sorted(calls, key=lambda call: (call.effort < Effort.PIPELINED, -len(call.packed.words))):
            progress.tell(len(codes), call.subject)  # the largest go first, so that the cores finish together
            running[compilers.submit(call.kernel.text(call.effort), call.effort)] = call
            collect(patience=0)
        while running:
            progress.tell(len(codes), next(iter(running.values())).subject)
            collect(_PROGRESS_INTERVAL)
    for call, code in codes.items():
        _LOADED[call.kernel.digest, call.effort] = load_object(code, ENTRY)


def _give_addresses(calls: list["Call"]) -> None:
    """Find each call's code, and compile once what several lack."""
    missing: dict[str, Call] = {}
    for call in sorted(calls, key=lambda call: -call.effort):
        if call.kernel.digest not in missing and call.kernel.find(call.effort) is None:
            missing[call.kernel.digest] = call
    if missing:
        _compile(list(missing.values()))
    for call in calls:
        call.address = call.kernel.find(call.effort)


class Call:
    """A record with its compiled `run`: the C function  void f(void *record, int64, int64)."""

    def __init__(
        self, record: Record, memory: Memory, resolve: Callable[[object], object] = lambda field: field
    ) -> None:
        self.packed = memory.pack(record, resolve)
        self.argument = memory.address(self.packed.words)
        self.kernel = _kernel_for(self.packed.form, memory.target)
        self.subject = "built-in routines"  # what the user is told is being compiled
        self.address: int | None = None
        self.ask_for(Effort.STANDARD)

    def ask_for(self, effort: Effort) -> None:
        """Have `function` be compiled with at least this effort."""
        with _LOCK:
            self.effort = effort
            self.address = None
            _WAITING[self] = None

    @property
    def function(self) -> int:
        """The address of the code."""
        if self.address is None:
            with _LOCK:
                calls = list(dict.fromkeys([*_WAITING, self]))
                _WAITING.clear()
                _give_addresses(calls)
        assert self.address is not None
        return self.address

    def compiled(self) -> Self:
        """Compile the call now, and not when it first runs."""
        _ = self.function
        return self

    def follow(self, newer: "Call") -> None:
        """Take over the arguments of a call of the same form, and keep the address that task lists know."""
        self.packed.words[:] = newer.packed.words
        self.packed.held[:] = newer.packed.held

    def run(self, first: int = 0, second: int = 0) -> None:
        ROUTINE(self.function)(self.argument, first, second)


def host_call(record: Record) -> Call:
    """Compile a record that is no part of a simulation's step, and so has no precision of its own."""
    call = Call(record, Memory(Target(np.dtype(float), np.dtype(float), is_gpu=False)))
    with _LOCK:
        del _WAITING[call]
        _give_addresses([call])
    return call
