"""The kernels of a plan as text, for people to read."""

from hhstream.backends.gpu.launches import Launches
from hhstream.ir.printing import function_text
from hhstream.ir.records import Memory, trace
from hhstream.program.plan import Plan
from hhstream.program.program import Program
from hhstream.program.state import initial_state


def kernel_sources(plan: Plan) -> dict[str, str]:
    """Return each population's step as one cell takes it, in C syntax. A CPU makes vectors of the same tasks."""
    program = Program(plan, initial_state(plan), 1)
    launches, memory, texts = Launches(program), Memory(plan.target), {}
    for name in plan.cells:
        pieces = [launches.cell_piece(name, work.tasks[name]) for work in program.passes if work.tasks[name]]
        forms = [memory.pack(piece.record, piece.resolve).form for piece in pieces]
        texts[name.replace("\n", ", part ")] = "\n".join(
            function_text(trace(form, plan.target, 1), f"pass_{n}") for n, form in enumerate(forms)
        )
    return texts
