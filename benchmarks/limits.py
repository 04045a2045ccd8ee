"""What the core allows: COBAHH's loop over cells, beside copies of it whose instructions wait for no result."""

import itertools
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numpy as np

import hhstream
from benchmarks.measuring import ROOT, cell_step_timer, interleaved, ratio, spread, table
from hhstream.backends.cpu.cell_loop import CellLoop
from hhstream.backends.cpu.drive import FLUSH_DENORMALS
from hhstream.backends.cpu.machine_code import target_machine
from hhstream.backends.cpu.native import ENTRY, assembly, host, host_call, load_object, vector_bytes
from hhstream.backends.cpu.tiles import Tile
from hhstream.codegen.fusing import fuse_multiply_adds
from hhstream.codegen.small_exponents import assume_small_exponents
from hhstream.codegen.statements import LAST_STAGE
from hhstream.ir.language import machine
from hhstream.ir.records import Record
from hhstream.ir.tracing import kernel
from hhstream.ir.values import target
from hhstream.kernels.formulas import Compute, apply

_LOOP = re.compile(r"(\npipeline:.*?)(\n\.LBB\w+:)(.*?)(\n\tj\w+\t\.LBB\w+)", re.DOTALL)
_ARITHMETIC = re.compile(r"\tv(?!mov|broadcast|p?xor)")
_MEMORY = re.compile(r"-?\d*\([^)]*\)(\{1to\d+\})?")
_CELLS, _STEPS = 3200, 3000


def _independent(lines: list[str]) -> list[str]:
    """Have each instruction read register 31, which none writes, and write one of the others in turn."""
    registers = itertools.cycle(range(31))
    lines = [re.sub(r"%zmm\d+", "%zmm31", line) for line in lines]
    return [re.sub(r"%zmm31(?=( \{.*\})?$)", lambda _: f"%zmm{next(registers)}", line) for line in lines]


def _arithmetic_alone(lines: list[str]) -> list[str]:
    kept = [_MEMORY.sub("%zmm31", line) for line in lines if _ARITHMETIC.match(line)]
    return _independent(kept) + [line for line in lines if not re.match(r"\t[vk]", line)]


_VERSIONS: dict[str, Callable[[list[str]], list[str]]] = {
    "as compiled": list,
    "with no instruction waiting for another": _independent,
    "the same, without loads, stores and copies": _arithmetic_alone,
}


@dataclass
class _Repeat(Record):
    @kernel
    def run(self, function: int, argument: int) -> None:
        mode = machine("change_float_mode", np.int64, -1, FLUSH_DENORMALS)
        for _ in range(_STEPS):
            machine("call", None, function, argument, 0, 0)
        machine("change_float_mode", np.int64, 0, mode)


class _PipelineAlone(Compute):
    """An edited loop spoils the voltages, and the real task would then turn to its slower loop."""

    def run(self, step: int, offset: int) -> None:
        code = assume_small_exponents(fuse_multiply_adds(self.formulas.code))
        body = partial(apply, code, self.formulas.places(offset))
        CellLoop(vector_bytes() // target().real.itemsize, body, pipeline=True).write(self.cells.count)


def _contender(precision: str, edit: Callable[[list[str]], list[str]]) -> tuple[int, Callable[[], float]]:
    """Return the number of instructions in the edited loop, and what times it. It has a network to spoil."""
    simulation = hhstream.Simulation(ROOT / "configs/cobahh.yaml", {"run.precision": precision, "run.threads": 1})
    simulation.advance(40)
    backend: Any = simulation._live.stepper.backend
    (step,) = backend.program.cells["exc"].compute(LAST_STAGE)
    task, repeat = (
        backend.binder.task(_PipelineAlone(step.cells, step.formulas), Tile("exc", 0, _CELLS, 0)),
        host_call(_Repeat()),
    )
    text = assembly(task.packed.form, backend.plan.target)
    loop = _LOOP.search(text)
    assert loop
    lines = edit(loop[3].strip("\n").splitlines())
    near_two = "" if edit is list else "\nvpternlogd $255, %zmm31, %zmm31, %zmm31\nvpsrld $2, %zmm31, %zmm31"
    text = text[: loop.end(1)] + "\n".join([near_two + loop[2], *lines]) + text[loop.end(3) :]
    module = "".join(f'module asm "{line}"\n' for line in text.replace('"', r"\22").splitlines())
    llvm.initialize_native_asmparser()
    function, engine = load_object(target_machine(host()).emit_object(llvm.parse_assembly(module)), ENTRY)

    def run(alive: Any) -> None:
        repeat.run(function, task.argument)

    return len(lines) + 1, cell_step_timer(partial(run, (simulation, task, engine)), _CELLS * _STEPS)


def limits(rounds: int, figures: Path) -> str:
    """COBAHH's loop over cells, alone on one thread."""
    if vector_bytes() != 64 or sys.platform != "linux":
        return "Not measured: this case edits AVX-512 instructions, on Linux."
    loops = {(p, name): _contender(p, edit) for p in ("float64", "float32") for name, edit in _VERSIONS.items()}
    samples = interleaved({key: timer for key, (_, timer) in loops.items()}, 40 * rounds)
    rows = [
        [*key, count, spread(samples[key]), ratio(samples[key], samples[key[0], "as compiled"])]
        for key, (count, _) in loops.items()
    ]
    return table(["precision", "loop", "instructions", "ns a cell-step", "share of the time"], rows)
