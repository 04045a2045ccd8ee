"""Writing straight-line work on a vector of cells as a loop, in the order of a schedule."""

from collections.abc import Callable

from hhstream.backends.cpu.pipeline import COPY, in_order, pipelined
from hhstream.ir.language import Variable, integer
from hhstream.ir.tracing import kernel
from hhstream.ir.values import INT, Integer, Value, as_value, emit, inside, ramp

Results = dict[Value, Value]  # from an operation of the body to what it gave for one vector of cells


def _with_copies_scheduled(operations: list[Value]) -> list[Value]:
    """Give a row that is stored as it is a load of its own, with a place in the schedule.

    Other loads are redone where they are read, so a write would depend on the old value of a row that is written too.
    """
    scheduled: list[Value] = []
    with inside(scheduled):
        for op in operations:
            if op.name == "store" and op.inputs[2].name == "load":
                address, index, load = op.inputs
                op.inputs = (address, index, emit("load", load.dtype, *load.inputs, lanes=load.lanes, detail=COPY))
            scheduled.append(op)
    return scheduled


class CellLoop:
    """In each turn of the loop, stage s has the vector of cells that the first stage had s turns ago."""

    def __init__(self, lanes: int, body: Callable[[Value], None], *, pipeline: bool) -> None:
        self.lanes = lanes
        self.first_cell = Value("first cell", INT)  # a placeholder, which each stage replaces
        operations: list[Value] = []
        with inside(operations):
            body(ramp(self.first_cell, lanes))
        operations = _with_copies_scheduled(operations)
        self.body = set(operations)
        self.schedule = pipelined(operations) if pipeline else in_order(operations)
        self.stages = self.schedule.stages
        self.fewest_cells = (self.stages - 1) * lanes + 1

    def _repeat(self, op: Value, results: Results) -> Value:
        """Write an operation of the body again, for the vector of cells that `results` belongs to."""
        if op in results or op not in self.body:
            return results.get(op, op)
        inputs = [self._repeat(source, results) for source in op.inputs]
        return emit(op.name, op.dtype, *inputs, lanes=op.lanes, detail=op.detail)

    def _turn(self, front: Integer, handed: list[Results], active: range) -> list[Results]:
        """Write the active stages, and return what each stage is handed in the next turn.

        `front` is the number of the first stage's vector.
        """
        times, length = self.schedule.times, self.schedule.turn
        stages = []
        for stage, results in enumerate(handed):
            stages.append(results | {self.first_cell: as_value((front - stage) * self.lanes)})
        for op in sorted(times, key=lambda op: times[op] % length):
            stage = times[op] // length
            if stage in active:
                stages[stage][op] = self._repeat(op, stages[stage])
        passed_on: list[Results] = [{}]
        for stage, results in enumerate(stages):
            still_needed = (op for op in results if self.schedule.last_reads.get(op, 0) // length > stage)
            passed_on.append({op: results[op] for op in still_needed})
        return passed_on[: self.stages]

    def _carry(self, front: Integer, carried: list[dict[Value, Variable]]) -> None:
        """Write a full turn, which finds what the last one handed on in variables, and leaves its own there."""
        handed = self._turn(front, self._read(carried), range(self.stages))
        for variables, results in zip(carried, handed, strict=True):
            for op, variable in variables.items():
                variable.set(results[op])

    @staticmethod
    def _read(carried: list[dict[Value, Variable]]) -> list[Results]:
        return [{op: variable.get() for op, variable in variables.items()} for variables in carried]

    def write(self, count: Integer) -> None:
        """Take `count` cells through the body. There are at least `fewest_cells`."""
        block = emit("block", None, detail="pipeline" if self.stages > 1 else "plain_loop", blocks=1)
        with inside(block.blocks[0]):
            self._write(count)

    @kernel
    def _write(self, count: Integer) -> None:
        handed = [Results()]
        for turn in range(self.stages - 1):  # filling
            handed = self._turn(integer(turn), handed, range(turn + 1))
        carried = [{op: Variable(result) for op, result in results.items()} for results in handed]
        front = self.stages - 1
        while True:
            self._carry(front, carried)
            front += 1
            if front * self.lanes >= count:
                break
        handed = self._read(carried)
        for turn in range(self.stages - 1):  # draining
            handed = self._turn(front + turn, handed, range(turn + 1, self.stages))
