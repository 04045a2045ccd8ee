"""What the hardware allows: bare loops that do COBAHH's share of arithmetic or of memory traffic, and nothing else."""

import re
from pathlib import Path
from typing import Any

import numba
import numpy as np

import hhstream
from benchmarks import networks
from benchmarks.against_itself import stepping
from benchmarks.measuring import ROOT, cell_step_timer, interleaved, ratio, spread, table
from hhstream.codegen.lane_functions import Lanes, fma, load, prefetch, store
from hhstream.codegen.native import assembly, kernel_definition, vector_bytes
from hhstream.engine.cpu.cells import kernel_source
from hhstream.engine.state import aligned

_COUNTED = r"\tv(?!mov|broadcast|p?xor)\w+\t"  # x86 vector instructions that compute
_ROWS = 10  # six states, and a pair of arrivals for each of two synapses
_ARRIVALS = 0.3  # for each cell and step: 80 inputs at 37 Hz, and 0.1 ms
_LARGE = 1_000_000

_LANES = vector_bytes() // 8
_CHAINS, _LINE, _PAIR = (Lanes(numba.float64, count) for count in (16 * _LANES, 8, 2))


@numba.njit
def _multiply_and_add(address: int, turns: int) -> None:
    x = load(_CHAINS, address, 0)
    for _ in range(turns):
        x = fma(x, 0.5, 1.0)
    store(_CHAINS, address, 0, x)


@numba.njit
def _stream(addresses: Any, cells: int) -> None:
    for cell in range(0, cells, 8):
        for address in addresses:
            store(_LINE, address, cell, load(_LINE, address, cell) + 1.0)


@numba.njit
def _scatter(address: int, places: Any) -> None:
    for n in range(len(places) - 128):
        prefetch(address + 8 * places[n + 128])
        store(_PAIR, address, places[n], load(_PAIR, address, places[n]) + 1.0)


def _operations(precision: str) -> int:
    """Count the arithmetic in the loop that takes one vector of COBAHH's cells through a step."""
    with hhstream.Simulation(ROOT / "configs/cobahh.yaml", {"run.precision": precision}) as simulation:
        (kernel,) = simulation._stepper.plan.cells["exc"].program.kernels
    text = assembly(kernel_definition(kernel_source(kernel, precision)))
    loop = re.search(r"\npipeline:.*?\n(\.LBB\w+):(.*?)\tj\w+\t\1\n", text, re.DOTALL)
    return len(re.findall(_COUNTED, loop[2])) if loop else 0


def limits(rounds: int, figures: Path) -> str:
    """COBAHH on one thread, beside bare loops."""
    operations = {precision: _operations(precision) for precision in ("float64", "float32")}
    if vector_bytes() != 64 or not all(operations.values()):
        return "Not measured: this case counts AVX-512 instructions."
    rows, turns, steps = [aligned(_LARGE, np.float64) for _ in range(_ROWS - 4)], 20_000_000, 10
    rings = aligned(4 * _LARGE, np.float64)
    addresses = np.array([row.ctypes.data for row in [*rows, *rings.reshape(4, -1)]])
    places = 2 * np.random.default_rng(0).integers(0, _LARGE, (steps, int(_ARRIVALS * _LARGE)), dtype=np.int32)

    def memory_traffic() -> None:
        for arrivals in places:
            _stream(addresses, _LARGE)
            _scatter(rings.ctypes.data, arrivals)

    _multiply_and_add(addresses[0], turns)  # compile both loops, and touch the memory, before any timing
    memory_traffic()
    contenders, pairs = {}, []
    for precision, cells_a_vector in [("float64", _LANES), ("float32", 2 * _LANES)]:
        pairs.append(
            (f"4000 cells, {precision}", f"{operations[precision]} multiply-adds for each {cells_a_vector} cells")
        )
        contenders[pairs[-1][0]] = stepping(networks.cobahh(), 3000, precision=precision)
        cell_steps = _CHAINS.count / _LANES * turns / operations[precision] * cells_a_vector
        contenders[pairs[-1][1]] = cell_step_timer(lambda: _multiply_and_add(addresses[0], turns), cell_steps)
    pairs.append(
        (f"{_LARGE:,} cells, float64", "adding 1 to their states and arrivals, and to 0.3 random pairs a cell")
    )
    contenders[pairs[-1][0]] = stepping(networks.cobahh(_LARGE), steps)
    contenders[pairs[-1][1]] = cell_step_timer(memory_traffic, steps * _LARGE)
    samples = interleaved(contenders, 5 * rounds)
    body = [[a, spread(samples[a]), b, spread(samples[b]), ratio(samples[a], samples[b])] for a, b in pairs]
    return table(["COBAHH", "ns a cell-step", "bare loop", "ns a cell-step", "ratio"], body)
