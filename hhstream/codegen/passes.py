"""Splitting a kernel into short passes over a block of cells.

A cell's step is one long chain: an exponential, then the gates' divisions, then the voltage's. A CPU
looks too few instructions ahead to overlap that chain for several vectors of cells, but it does overlap
short loops. So a pass ends at each link, and leaves what later passes need in scratch rows.
"""

from hhstream.codegen.arithmetic import CONDITIONS
from hhstream.codegen.statements import Kernel, Statement
from hhstream.model.expression import Symbol


def _inputs(statement: Statement) -> list[int]:
    return [operand for operand in statement.operands if isinstance(operand, int)]


def _link_ends(statements: tuple[Statement, ...]) -> set[int]:
    """Find the exponentials, and the new states that take a division and that later arithmetic reads."""
    ends = {n for n, statement in enumerate(statements) if statement.op in ("bounded_exp", "exp", "log")}
    stored = {
        n for statement in statements if statement.place and statement.place.role == "state" for n in _inputs(statement)
    }
    divides: list[bool] = []  # whether it comes from a division, since the last end
    for statement in statements:
        ends |= {x for x in _inputs(statement) if statement.op == "mul" and x in stored and divides[x]}
        divides.append(statement.op == "div" or any(divides[x] and x not in ends for x in _inputs(statement)))
    return ends


def split_into_passes(kernel: Kernel) -> list[Kernel]:
    """Return kernels to run in turn. They pass values on in places with the role `scratch`."""
    statements = kernel.statements
    ends = _link_ends(statements)
    links: list[int] = []  # how many links come before each statement, in a chain
    for statement in statements:
        links.append(max((links[n] + (n in ends) for n in _inputs(statement)), default=0))
    last = max(links)

    # Any other value is computed by the first pass that needs it. Loads and truth values are repeated.
    passes: list[set[int]] = [set() for _ in statements]
    for n, statement in reversed(list(enumerate(statements))):
        if n in ends or statement.op in ("store", "clear"):
            passes[n] = {links[n] if n in ends else last}
        elif statement.op not in ("load", *CONDITIONS):
            passes[n] = {min(passes[n])}
        for operand in _inputs(statement):
            passes[operand] |= passes[n]

    # A new state whose old value no later pass reads goes straight to its own row.
    last_read = {statement.place: max(passes[n]) for n, statement in enumerate(statements) if statement.op == "load"}
    scratch: dict[int, Symbol] = {}
    for n, statement in enumerate(statements):
        for value in ends.intersection(_inputs(statement)) - scratch.keys():
            if (place := statement.place) and place.role == "state" and last_read.get(place, 0) <= links[value]:
                passes[n], scratch[value] = {links[value]}, place
    settled = set(scratch)
    bodies: list[list[Statement]] = [[] for _ in range(last + 1)]
    results: list[dict[int, int]] = [{} for _ in bodies]
    for n, statement in enumerate(statements):
        for number in sorted(passes[n]):
            body, known = bodies[number], results[number]
            for operand in _inputs(statement):
                if operand not in known:
                    known[operand] = len(body)
                    body.append(
                        Statement(
                            "load",
                            place=scratch.setdefault(operand, Symbol("scratch", str(len(scratch) - len(settled)))),
                        )
                    )
            known[n] = len(body)
            body.append(
                statement._replace(operands=tuple(known[x] if isinstance(x, int) else x for x in statement.operands))
            )
    for n, place in scratch.items():
        (number,) = passes[n]
        if n not in settled:
            bodies[number].append(Statement("store", (results[number][n],), place))
    return [Kernel(kernel.stage, tuple(body)) for body in bodies]
