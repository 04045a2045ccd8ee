"""The INITIAL block.

In a live model NEURON has already run it, and we read what it left. So it may hold what we cannot follow, such as C
code, as long as the variables which that touches can be read. A file that is imported by itself needs its formulas.
"""

from hhstream.formats.nmodl.c_code import words_in
from hhstream.formats.nmodl.declarations import ModFile
from hhstream.formats.nmodl.hand_steps import STEP
from hhstream.formats.nmodl.memory import name_of
from hhstream.formats.nmodl.refusals import UNKNOWN, UntranslatableError, unknown
from hhstream.formats.nmodl.syntax import Node
from hhstream.model.diagram import state
from hhstream.model.symbolic.expression import Expr

# Their effects outlast INITIAL, and are in no variable.
_EVENTS = {"net_send", "net_move", "net_event", "artcell_net_send", "nrn_net_send", "WATCH"}
_RAW_MEMORY = {"_p", "_ppvar", "_ml"}  # through which C code could reach any variable


def _solved(key: str) -> Expr:
    return unknown(f"a starting value depends on the {key} that INITIAL solves for", "SOLVE")


class _Initial:
    def __init__(self, file: ModFile) -> None:
        self.file = file
        self.memory = file.memory
        self.executor = file.executor

    def reach(self, statement: Node) -> tuple[set[str], set[str]]:
        """Return the names that a statement may assign to, and those that it calls, at any depth of calls."""
        targets: set[str] = set()
        called: set[str] = set()
        has_c_code = False
        waiting = [statement]
        while waiting:
            names = set()
            for node in waiting.pop().walk():
                if node.kind == "BinaryExpression" and node.children[1].text == "=":
                    targets.add(node.name)  # of x' too, that is x
                elif node.kind == "ReactVarName":
                    targets.add(node.children[-1].name)
                elif node.kind in ("LinEquation", "NonLinEquation"):
                    targets |= {each.name for each in node.find("Name")} & set(map(name_of, self.file.states))
                elif node.kind in ("FunctionCall", "SolveBlock"):
                    names.add(node.name)
                elif node.kind == "WatchStatement":
                    names.add("WATCH")
                elif node.kind == "Verbatim":
                    targets |= words_in(node.name)
                    names |= words_in(node.name)
                    if not has_c_code:  # it may call the functions and macros that stand outside all blocks
                        waiting += self.file.program.all("Verbatim")
                    has_c_code = True
            blocks = self.file.program.children
            waiting += [x for x in blocks if x.kind.endswith("Block") and x.all("Name") and x.name in names - called]
            called |= names
        return targets, called

    def solve(self, statement: Node) -> None:
        """A PROCEDURE is simply run. After any other SOLVE we leave the states to our own search for their rest."""
        block = self.executor.routines.get(statement.name)
        if block is not None and block.kind == "ProcedureBlock":
            self.executor.run(block)
            return
        targets, _ = self.reach(statement)
        for key in self.memory.variables:
            if name_of(key) in targets:
                self.memory.variables[key] = _solved(key)

    def forget(self, statements: list[Node], problem: UntranslatableError) -> None:
        """Mark as unknown whatever these statements may have assigned."""
        for statement in statements:
            targets, called = self.reach(statement)
            if called & _EVENTS:
                raise problem
            for scope in (self.memory.variables, *self.memory.scopes):
                for key in scope:
                    if name_of(key) in targets or targets & _RAW_MEMORY:
                        reason = f"{problem}. Only NEURON knows the {key} that INITIAL leaves"
                        scope[key] = unknown(reason, problem.word)

    def execute(self, block: Node) -> None:
        with self.memory.scope({}):
            for number, statement in enumerate(block.statements):
                before = self.memory.copy()
                try:
                    self.executor.execute([statement])
                except UntranslatableError as problem:
                    self.memory.restore(before)
                    if any("return" in words_in(code.name) for code in statement.find("Verbatim")):
                        self.forget(list(block.statements[number:]), problem)  # which may not have run
                        return
                    self.forget([statement], problem)

    def run(self) -> None:
        file, mechanism = self.file, self.file.mechanism
        file.load()
        for key in file.states:  # those that spikes change have a start already
            self.memory.variables[key] = mechanism.starts.get(key) or file.value_before_initial(key)
        declared = dict(self.memory.variables)
        self.executor.on_solve = self.solve
        for block in file.program.all("InitialBlock"):
            self.executor.run(block, body=lambda block=block: self.execute(block))  # type: ignore[misc]
        self.executor.on_solve = lambda statement: None
        self.memory.read_from_others.clear()

        for key, value in self.memory.variables.items():
            if key in file.states:
                mechanism.starts.pop(key, None)
                if value is _solved(key):
                    mechanism.solved_at_start.add(key)
                elif value is not state(key):
                    mechanism.starts[key] = value
            elif key not in file.supplied and value is not declared.get(key):
                mechanism.starts[key] = value
                self.memory.variables[key] = self.from_then_on(key, value)

    def from_then_on(self, key: str, value: Expr) -> Expr:
        """Return what the steps see in a variable that INITIAL has set: NEURON's own number, where we can read that."""
        is_formula = all(each.role in ("parameter", "step") for each in value.symbols)
        if key in self.file.mechanism.defaults and not (is_formula and STEP.value in value.symbols):
            self.memory.set_by_tables.discard(key)
            return self.file.assumptions.parameter(key)
        if is_formula:
            return value
        reasons = sorted(each for each in value.symbols if each.role == UNKNOWN and each.tap != "SOLVE")
        if reasons:
            return unknown(f"{reasons[0].name}, so {key} has to be RANGE", reasons[0].tap)
        return unknown(f"{key} keeps a value from INITIAL that NEURON does not show. Declare it RANGE", name_of(key))


def run_initial(file: ModFile) -> None:
    """Note where INITIAL starts each variable, and leave the memory as the first step finds it."""
    _Initial(file).run()
