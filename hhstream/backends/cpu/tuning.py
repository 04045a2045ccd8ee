"""Choosing which kernels are worth tuning.

A pipelined step is up to twice as fast, and takes four times as long to compile. Both the gain and the cost grow with
the size of the formulas, so the choice depends only on how many cell-steps they will take. That count includes earlier
runs in this process, and a kernel that passes it in the middle of a run is swapped between two chunks. Tuned code that
is in the cache is always used. No result depends on any of this.

HHSTREAM_TUNE=always or HHSTREAM_TUNE=never makes the choice instead.
"""

import os
from collections import defaultdict
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from hhstream.backends.cpu.machine_code import Effort
from hhstream.backends.cpu.native import Call
from hhstream.codegen.statements import StageCode
from hhstream.errors import InputError
from hhstream.ir.records import Array
from hhstream.kernels.formulas import Compute
from hhstream.kernels.refining import Retake

# Cell-steps. Tuning is repaid after about ten runs of this size, and a model is seldom run only once.
WORTH_TUNING = 5e6
_FEWEST_CELLS = 32  # in a tile. With fewer, a pipeline would do little but fill and drain

_TAKEN: WeakKeyDictionary[StageCode, int] = WeakKeyDictionary()  # cell-steps, in this process


@dataclass
class _Users:
    """The calls that apply the same formulas, and their cells."""

    calls: list[Call] = field(default_factory=list)
    cells: int = 0


class Tuner:
    """Sets the effort of a back end's calls. `tables` are the threads' lists of (function, argument); see `drive`."""

    def __init__(self) -> None:
        self.tables: list[Array] = []
        self._untuned: dict[StageCode, _Users] = defaultdict(_Users)
        self._choice = os.environ.get("HHSTREAM_TUNE") or "auto"
        if self._choice not in ("auto", "always", "never"):
            raise InputError(f"HHSTREAM_TUNE is '{self._choice}', but has to be auto, always or never")

    def watch(self, call: Call, task: object, cells: int) -> None:
        """Take note of a task's call for a tile of so many cells."""
        if isinstance(task, Compute):
            call.ask_for(Effort.QUICK)
        if isinstance(task, Compute | Retake) and cells >= _FEWEST_CELLS and self._choice != "never":
            users = self._untuned[task.formulas.code]
            users.calls.append(call)
            users.cells += cells

    def expect(self, steps: float) -> None:
        """Tune the kernels that so many more steps would repay."""
        due: list[Call] = []
        for code, users in list(self._untuned.items()):
            if self._choice == "always" or _TAKEN.get(code, 0) + users.cells * steps >= WORTH_TUNING:
                due += self._untuned.pop(code).calls
        for call in due:
            call.ask_for(Effort.PIPELINED if call.effort == Effort.QUICK else Effort.TUNED)
        tuned = {call.argument: call for call in due}
        for table in self.tables if due else ():
            for place in np.flatnonzero(np.isin(table[1::2], list(tuned))).tolist():
                table[2 * place] = tuned[int(table[2 * place + 1])].function

    def before_a_chunk(self, steps: int) -> None:
        self.expect(steps)
        for code, users in self._untuned.items():
            _TAKEN[code] = _TAKEN.get(code, 0) + users.cells * steps
