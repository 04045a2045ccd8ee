"""The kernels of a plan as text, for people to read."""

from collections import defaultdict

from hhstream.backends.gpu.cells import CellThread, EntryThread
from hhstream.backends.gpu.launches import Launches
from hhstream.ir.printing import function_text
from hhstream.ir.records import Memory, trace
from hhstream.kernels.tasks import Task
from hhstream.program.passes import OnEntries
from hhstream.program.plan import Plan
from hhstream.program.program import Program
from hhstream.program.state import initial_state


def kernel_sources(plan: Plan) -> dict[str, str]:
    """Return each population's step as one cell takes it, in C syntax. A CPU makes vectors of the same tasks."""
    program = Program(plan, initial_state(plan), 1)
    launches = Launches(program)
    memory = Memory(plan.target)
    units: dict[str, list[list[Task]]] = defaultdict(list)  # by population: the tasks of each pass or phase
    for work in program.passes:
        phases = [phase for each in work.groves for phase in each.phases if isinstance(phase, OnEntries)]
        for name, tasks in [*work.tasks.items(), *phases]:
            units[name] += [tasks] if tasks else []
    texts = {}
    for name, cell in plan.cells.items():
        functions = []
        for number, tasks in enumerate(units[name]):
            piece = launches.cell_piece(name, tasks, EntryThread if cell.forest else CellThread)
            form = memory.pack(piece.record, piece.resolve).form
            functions.append(function_text(trace(form, plan.target, 3 if cell.forest else 1), f"pass_{number}"))
        texts[name.replace("\n", ", part ")] = "\n".join(functions)
    return texts
