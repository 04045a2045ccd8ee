"""Turning LLVM's text into object code.

This file imports nothing of hhstream, because it is also the script of a worker process, which has to start quickly.
A worker reads pickled jobs from its standard input, and answers each with its object code.
"""

import pickle
import sys
from enum import IntEnum
from functools import cache
from typing import Any

import llvmlite.binding as llvm

Host = tuple[str, str]  # a CPU's name and features, as LLVM spells them


class Effort(IntEnum):
    """How hard the compiler works. Floats are strict IEEE at each level, so all give the same bits."""

    QUICK = 0  # hardly any passes. They gain nothing on straight-line formulas, which `codegen` has optimised already
    STANDARD = 1  # LLVM's usual passes, once, for a kernel that branches and loops
    PIPELINED = 2  # as QUICK, with the cells in a software pipeline
    TUNED = 3  # a pipeline inside other loops, which takes numba's code generator and its rounds of passes


def new_target_machine(host: Host) -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features = host
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu, features, opt=3, codemodel="jitdefault", jit=True)


target_machine = cache(new_target_machine)


@cache
def _numba_code_generator(cpu: str) -> Any:
    from numba.core.codegen import AOTCPUCodegen

    return AOTCPUCodegen("hhstream", cpu_name=cpu)


def _optimised_by_numba(module: llvm.ModuleRef, host: Host) -> llvm.ModuleRef:
    """The kernel is typed already, so it skips numba's Python front end, which takes a second to start."""
    from numba.core.compiler_lock import global_compiler_lock

    with global_compiler_lock:
        library = _numba_code_generator(host[0]).create_library("kernel")
        library.add_llvm_module(module)
        library.finalize()
        return llvm.parse_assembly(library.get_llvm_str())


def optimised_module(text: str, host: Host, effort: int) -> llvm.ModuleRef:
    machine = target_machine(host)
    module = llvm.parse_assembly(text)
    module.data_layout = str(machine.target_data)
    module.verify()
    if effort == Effort.TUNED:
        return _optimised_by_numba(module, host)
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    options.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, options)
    passes = llvm.create_new_module_pass_manager()
    if effort != Effort.STANDARD and hasattr(passes, "add_sroa_pass"):  # llvmlite 0.44 lacks it
        passes.add_sroa_pass()  # variables become registers
        passes.add_simplify_cfg_pass()
    else:
        passes = builder.getModulePassManager()
    passes.run(module, builder)
    return module


def object_code(text: str, host: Host, effort: int) -> bytes:
    return target_machine(host).emit_object(optimised_module(text, host, effort))


def _serve() -> None:
    """Say that this worker is ready, and compile until the parent closes the pipe."""
    answer = b""
    while True:
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.buffer.flush()
        try:
            job = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        answer = object_code(*job)


if __name__ == "__main__":
    _serve()
