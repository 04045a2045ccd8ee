"""The kernels of one population. A thread takes one cell through a whole epoch, with its states in registers."""

import numpy as np

from hhstream.codegen.cuda_source import cuda_statements
from hhstream.codegen.statements import ATTENTION, BAD_TAU, LAST_STAGE, OLD_VOLTAGE, SLOPES, Kernel
from hhstream.engine.feeds import RandomTables
from hhstream.engine.gpu.cells import BAD_TAU_CODES, CellBuffers
from hhstream.engine.gpu.coupling import CouplingLaunches
from hhstream.engine.gpu.launches import Buffer, Launch
from hhstream.engine.gpu.spikes import Log, Ring
from hhstream.engine.state import LAST_SPIKE, noise_row
from hhstream.model.diagram import INJECTED, VOLTAGE, state
from hhstream.model.expression import Symbol
from hhstream.network.parts import GROUP, Noise, PoissonInput


class CellKernel:
    """Builds the launch of one kernel. A population's first also fills its inputs and samples its states."""

    def __init__(
        self, cell: CellBuffers, kernel: Kernel, clock: Buffer, rings: dict[str, Ring], coupling: CouplingLaunches
    ) -> None:
        self.cell, self.kernel, self.rings, self.coupling = cell, kernel, rings, coupling
        self.population, self.is_first = cell.population, kernel is cell.cell.program.kernels[0]
        self.launch = Launch(cell.plan.run.precision, cell.count)
        self.launch.each(
            clock=clock, cells=cell.count, first_cell=self.population.owned.start, constants=cell.constants
        )
        self.states = {key: f"state_{number}" for number, key in enumerate(cell.cell.update.stores)}
        self.names = {state(key).value: name for key, name in self.states.items()}  # the C expression of each place
        self.add = self.launch.lines.append

    def element(self, place: Symbol) -> str:
        return f"{self.launch.take('row', self.cell.row(place))}[cell]"

    def local(self, place: Symbol, start: str = "0") -> None:
        self.names[place] = f"local_{len(self.names)}"
        self.add(f"{'bool' if place == ATTENTION else 'real'} {self.names[place]} = {start};")

    def arrivals(self) -> dict[str, str]:
        """Point at this step's pair in each ring."""
        pairs = {}
        for number, synapse in enumerate(self.population.diagram.jumps.values()):
            ring, take, pair = self.rings[synapse], self.launch.take, f"pair_{number}"
            first = self.cell.plan.network.receptors(synapse)[self.population.name].start
            slot = f"step % {take('slots', ring.slots)} * {take('receptors', ring.receptors)}"
            place = f"{slot} + {take('first', first)} + cell"
            self.add(f"i64* {pair} = {take('ring', ring.buffer)} + 2 * ({place});")
            quantum, pairs[synapse] = take("quantum", ring.quantum), pair
            self.names |= {
                Symbol("arrival", synapse, tap): f"real({pair}[{n}]) * {quantum}"
                for n, tap in enumerate(["start", "end"])
            }
            self.names[Symbol("arrival", synapse)] = f"{pair}[0] = {pair}[1] = 0"
        return pairs

    def random_input(
        self, found: Noise | PoissonInput, random: RandomTables, times: Buffer, pairs: dict[str, str]
    ) -> None:
        take, reach = self.launch.take, random.reach
        first = take("first", reach.first)
        self.add(f"if (cell >= {first} && cell < {first} + {take('width', reach.width)}) {{")
        column = f"cell % {GROUP}" if random.alike else f"cell - {first}"
        tables = {key: f"{take(key, Buffer(table.dtype, table))}[{column}]" for key, table in random.tables.items()}
        shared = f"{take('key', found.key)}, first_cell + cell, {take('times', times)}, offset"
        if isinstance(found, PoissonInput):
            weight = f"{tables['weight']} * {take('scale', 1 / self.rings[found.synapse].quantum)}"
            stride = take("stride", random.tables["odds"].shape[1])
            self.add(f"add_poisson({shared}, &{tables['odds']}, {stride}, {weight}, {pairs[found.synapse]});")
        else:
            process = f"{take('process', self.cell.stored[noise_row(found)])} + cell"
            outputs = ", ".join(self.names.get(Symbol("input", INJECTED, tap), "unused") for tap in ("whole", "slope"))
            self.add("real unused = 0;")
            self.add(f"add_noise({shared}, {process}, {', '.join(tables.values())}, {outputs});")
        self.add("}")

    def inputs(self, pairs: dict[str, str]) -> None:
        for port, (numbers, terms) in self.cell.feeds.items():
            self.local(port, f"feed({self.launch.each(numbers=numbers, terms=terms)}, offset, cell)")
        for found, tables, times in self.cell.random:
            self.random_input(found, tables, times, pairs)
        for port in self.cell.feeds if self.kernel.stage != LAST_STAGE else ():
            self.add(f"{self.element(port)} = {self.names[port]};")

    def samples(self, *, after: bool) -> None:
        take = self.launch.take
        for probe, frames in zip(self.cell.cell.probes, self.cell.frames, strict=True):
            if probe.after == after:
                columns = np.full(self.cell.count, -1)
                columns[probe.cells] = np.arange(len(probe.cells))
                column, stride = (
                    f"{take('columns', Buffer(np.int32, columns))}[cell]",
                    take("stride", probe.trace.stride),
                )
                place = f"{take('frames', frames)}[offset / {stride} * {take('width', len(probe.cells))} + {column}]"
                self.add(f"if ({column} >= 0 && step % {stride} == 0) {place} = {self.names[probe.row]};")

    def statements(self) -> None:
        for place in self.kernel.places:
            if place.role in ("report", "attention"):
                self.local(place)
            elif place.role == "sent":
                start = self.launch.take("own", self.coupling.first_cell(self.population.name))
                self.names[place] = (
                    f"{self.launch.take('sent', self.coupling.values(place.name, place.tap))}[{start} + cell]"
                )
            elif place not in self.names and place.role != "uniform":
                self.names[place] = self.element(place)
        self.launch.lines += cuda_statements(self.kernel, self.names)

    def detection(self, log: Log) -> None:
        cell, take, names = self.cell, self.launch.take, self.names
        report = take("report", cell.report)
        for key, found in self.population.diagram.filters.items():
            if found.kind == "gate":
                self.add(f"spread = maximum(spread, fabs({self.states[key]} - real(0.5)));")
        self.add(f"if ({names[ATTENTION]}) {{")
        codes = [f"{names[BAD_TAU]} != 0 ? {BAD_TAU_CODES - 1} + (int){names[BAD_TAU]}"] if BAD_TAU in names else []
        codes += [f"!is_finite({self.states[key]}) ? {number}" for number, key in enumerate(cell.cell.checked)]
        self.add(f"const int code = {' : '.join(codes)} : -1;")
        self.add(f"if (code >= 0) fault(code, offset, first_cell + cell, {report}, clock);")
        if self.population.diagram.has_voltage:
            old = names[OLD_VOLTAGE]
            self.add(
                f"const real needed = {take('threshold', cell.threshold)}[cell] - {old}, "
                f"rise = {self.states[VOLTAGE]} - {old};"
            )
            cubic = SLOPES[0] in names and f"cubic_crossing(needed, rise, {names[SLOPES[0]]}, {names[SLOPES[1]]})"
            timing = (
                f"{take('refractory', cell.refractory)}[cell], {take('last_spike', cell.stored[LAST_SPIKE])} + cell"
            )
            spike = f"{log.argument(self.launch)}, (int)(first_cell + cell), step, offset, {cubic or 'needed / rise'}"
            self.add(f"if (code < 0) fire({spike}, {timing}, previous, {report});")
        self.add("}")

    def build(self, log: Log) -> Launch:
        last = self.kernel.stage == LAST_STAGE
        self.add("const i64 cell = thread_index();")
        self.add("const int end = epoch_end(clock);")
        self.add("if (cell >= cells || clock[OFFSET] >= end) return;")
        for key, name in self.states.items():
            self.add(f"real {name} = {self.element(state(key).value)};")
        self.launch.lines += ["int previous = -1;", "real spread = 0;"] * last
        self.add("for (int offset = (int)clock[OFFSET]; offset < end; offset++) {")
        self.add("const i64 step = clock[FIRST] + offset;")
        pairs = self.arrivals()
        if self.is_first:
            self.inputs(pairs)
            self.samples(after=False)
        self.statements()
        if last:
            self.detection(log)
            self.samples(after=True)
        self.add("}")
        for key, name in self.states.items() if last else ():
            self.add(f"{self.element(state(key).value)} = {name};")
        if last:
            self.add("const real excess = minimum(spread - real(0.5), real(1e6));")
            self.add("if (excess > real(0.01)) atomicMax(report + GATE_EXCESS, (u64)(1000 * excess));")
        return self.launch
