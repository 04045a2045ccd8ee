"""Scheduling a step as a software pipeline, by modulo scheduling.

A cell's step is one long chain: an exponential, then the gates' divisions, then the voltage's. A CPU
looks too few instructions ahead to overlap that chain for several vectors of cells. So each turn of the
loop works on several vectors, at a different stage for each, and few instructions have to wait.

Time is counted in slots. A slot is what one vector instruction takes to start, about half a cycle.
"""

from hhstream.ir.values import Value as Operation

COPY = "copy"  # the detail of a load that is stored as it is. It has a place in the schedule, as other loads have not
_STORE_SLOTS = 2  # for each register's worth
_DIVISION_SLOTS = 3  # to start a division
_DIVIDER_SLOTS = 24  # until the divider can take the next
_LATENCY = 12  # half as long again as a multiplication's
_MOST_REGISTERS = 25  # of 32. The rest hold constants, and with fewer than that LLVM spills and reorders
_MOST_STAGES = 7  # filling and draining the pipeline repeats the code once for each


def _is_repeated(operation: Operation) -> bool:
    """Whether it is redone wherever it is read. It costs no slot, and would hold a register in between."""
    if operation.name == "store" or operation.detail == COPY:
        return False
    return operation.lanes == 1 or operation.name in ("load", "ramp", "bitcast", "neg", "not")


def _divides(operation: Operation) -> bool:
    return operation.name == "div" or operation.detail == "sqrt"


class _Graph:
    """The operations that need a place in the schedule, with every read before every write, and what each reads."""

    def __init__(self, operations: list[Operation]) -> None:
        placed = [operation for operation in operations if not _is_repeated(operation)]
        self.operations = sorted(placed, key=lambda operation: operation.name == "store")
        self.sources: dict[Operation, list[Operation]] = {}  # the placed operations whose results it reads
        self.rows: dict[Operation, set[Operation]] = {}  # the addresses of the rows that it loads
        for operation in operations:
            self._add(operation)

    def _add(self, operation: Operation) -> None:
        sources = self.sources[operation] = []
        rows = self.rows[operation] = set()
        if operation.name == "load" and operation.lanes > 1:
            rows.add(operation.inputs[0])
        for source in operation.inputs:
            if _is_repeated(source):
                sources += self.sources.get(source, ())
                rows.update(self.rows.get(source, ()))
            else:
                sources.append(source)
                if source.name == "load":
                    rows.update(self.rows[source])


class Schedule:
    """An operation at time t is in the stage t // turn. The loop has its operations in the order of t % turn."""

    def __init__(self, graph: _Graph, times: dict[Operation, int], turn: int) -> None:
        self.times = times  # but for the repeated ones
        self.turn = turn
        self.stages = max(times.values()) // turn + 1
        self.last_reads: dict[Operation, int] = {}  # when each result is last read
        for reader in sorted(times, key=times.__getitem__):
            for source in graph.sources[reader]:
                self.last_reads[source] = times[reader]

    def registers(self) -> float:
        """Return how many results are waiting to be read, on average."""
        return sum(time - self.times[source] for source, time in self.last_reads.items()) / self.turn


def _first_free(free: bytearray, time: int, direction: int) -> int | None:
    """Return the first time, going forwards (1) or backwards (-1) from `time`, whose slot of the turn is free."""
    turn = len(free)
    slot = time % turn
    found = free.find(1, slot) if direction > 0 else free.rfind(1, 0, slot + 1)
    if found >= 0:
        return time + found - slot
    found = free.find(1) if direction > 0 else free.rfind(1)
    return None if found < 0 else time + found - slot + direction * turn


class _Planner:
    """Places operations in the slots of a turn, each at least `latency` slots after those that it reads."""

    def __init__(self, graph: _Graph, latency: int) -> None:
        self.graph = graph
        operations = graph.operations
        self.delays = {operation: latency * (4 if _divides(operation) else 1) for operation in operations}
        self.lanes = min(operation.lanes for operation in operations if operation.lanes > 1)
        self.turn = sum(map(self.slots, operations)) + 1
        self.spacing = min(_DIVIDER_SLOTS, self.turn // (sum(map(_divides, operations)) + 1))  # of the divisions
        self.free = bytearray([1]) * self.turn
        self.free_to_divide = self.free.copy()
        self.times: dict[Operation, int] = {}
        self.last_reads: dict[Operation, int] = {}  # of each row

    def slots(self, operation: Operation) -> int:
        if operation.name == "store":
            return _STORE_SLOTS * max(operation.lanes // self.lanes, 1)
        return _DIVISION_SLOTS if _divides(operation) else 1

    def take_a_slot(self, time: int, direction: int) -> int:
        taken = _first_free(self.free, time, direction)
        assert taken is not None  # a turn has more slots than its operations need
        self.free[taken % self.turn] = self.free_to_divide[taken % self.turn] = 0
        return taken

    def place(self, operation: Operation, time: int, direction: int) -> None:
        """Take the first free slots from `time` on, going forwards or backwards."""
        if _divides(operation) and (idle := _first_free(self.free_to_divide, time, direction)) is not None:
            time = idle
        time = self.times[operation] = self.take_a_slot(time, direction)
        for _ in range(self.slots(operation) - 1):
            self.take_a_slot(time, direction)
        if _divides(operation):
            for busy in range(time - self.spacing + 1, time + self.spacing):
                self.free_to_divide[busy % self.turn] = 0
        for row in self.graph.rows[operation]:
            self.last_reads[row] = max(self.last_reads.get(row, time), time)

    def ready(self, operation: Operation) -> int:
        """Return when its inputs are there and, for a write, when the old values are no longer needed."""
        times = [self.times[source] + self.delays[source] for source in self.graph.sources[operation]]
        rows = set() if times else self.graph.rows[operation]  # with nothing to wait for, it joins their other readers
        if operation.name == "store":
            rows = rows | {operation.inputs[0]}
        times += [self.last_reads[row] + 1 for row in rows if row in self.last_reads]
        return max(times, default=-self.turn)

    def schedule(self) -> Schedule:
        """Place what the longest chain's end needs as late as possible, and then the rest as early."""
        operations, sources = self.graph.operations, self.graph.sources
        depth: dict[Operation, int] = {}
        for operation in operations:
            depth[operation] = max((depth[source] + self.delays[source] for source in sources[operation]), default=0)
        rows_read = set().union(*(self.graph.rows[operation] for operation in operations))
        ends = [each for each in operations if each.name == "store" and each.inputs[0] not in rows_read]
        deadlines = {max(ends, key=depth.__getitem__): 0} if ends else {}  # no such write waits for a read
        for operation in sorted(operations, key=depth.__getitem__)[::-1]:
            if operation in deadlines:
                self.place(operation, deadlines[operation], -1)
                for source in sources[operation]:
                    deadlines[source] = min(deadlines.get(source, 0), self.times[operation] - self.delays[source])
        for operation in operations:
            if operation not in self.times:
                self.place(operation, self.ready(operation), 1)
        start = min(self.times.values())
        return Schedule(self.graph, {operation: time - start for operation, time in self.times.items()}, self.turn)


def _one_stage(graph: _Graph) -> Schedule:
    times = {operation: time for time, operation in enumerate(graph.operations)}
    return Schedule(graph, times, turn=len(times))


def in_order(operations: list[Operation]) -> Schedule:
    """Return the schedule that has one stage."""
    return _one_stage(_Graph(operations))


def pipelined(operations: list[Operation]) -> Schedule:
    """Return the schedule with the most slack that fits the registers, or else the one that comes nearest."""
    graph = _Graph(operations)
    shallow: list[Schedule] = []
    for latency in range(_LATENCY, 0, -1):
        if shallow and (latency <= _LATENCY // 2 or shallow[-1].registers() <= _MOST_REGISTERS):
            break
        candidate = _Planner(graph, latency).schedule()
        if candidate.stages <= _MOST_STAGES:
            shallow.append(candidate)
    return min(shallow, key=Schedule.registers) if shallow else _one_stage(graph)
