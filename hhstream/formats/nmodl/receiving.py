"""The NET_RECEIVE block: what a spike does to a synapse, and what an event does that the synapse sent itself."""

from hhstream.formats.nmodl.declarations import ModFile
from hhstream.formats.nmodl.hand_steps import as_the_step_vanishes
from hhstream.formats.nmodl.memory import Variables
from hhstream.formats.nmodl.refusals import UntranslatableError
from hhstream.formats.nmodl.stepping import Stepper
from hhstream.formats.nmodl.syntax import Node
from hhstream.formats.synapses.equations import WEIGHT
from hhstream.formats.synapses.replaying import TIMER_FLAG, TIMERS_STARTED
from hhstream.model.diagram import TIMER, state
from hhstream.model.symbolic.expression import ZERO, Expr, substitute, symbol

_TIMER_STATES = (TIMER, TIMER_FLAG, TIMERS_STARTED)


def _event(file: ModFile, block: Node, flag: Expr) -> Variables:
    """Return what NET_RECEIVE changes, when it is called with this flag."""
    executor, memory, arguments = file.executor, file.memory, file.mechanism.arguments
    before = dict(memory.variables)
    file.load()
    memory.variables |= {"flag": flag} | {name: state(name) for name in _TIMER_STATES}
    executor.may_send = True
    left = executor.run(block, [WEIGHT, *map(state, arguments)])
    executor.may_send = False
    weight, *own = (left[each.name] for each in block.all("Argument"))
    if weight is not WEIGHT:
        raise UntranslatableError("a NET_RECEIVE that changes its weight is not supported", "NET_RECEIVE")
    after = {name: memory.variables[name] for name in (*file.states, *_TIMER_STATES)}
    after |= dict(zip(arguments, own, strict=True))
    memory.variables = before
    return {name: as_the_step_vanishes(value)[0] for name, value in after.items() if value is not state(name)}


def declare_what_spikes_change(file: ModFile, block: Node) -> None:
    """Any variable that a spike assigns to is a state, whose derivative is 0."""
    if not block.all("Argument"):
        raise UntranslatableError("NET_RECEIVE needs a weight", "NET_RECEIVE")
    file.mechanism.arguments = [f"{each.name} of a connection" for each in block.all("Argument")[1:]]
    declared = dict(file.memory.variables)
    file.memory.variables |= {key: symbol("start", key) for key in file.hidden}  # INITIAL has not run yet
    changed = Stepper(file).assigned_by(lambda: _event(file, block, symbol("flag", "flag")))
    file.memory.variables = declared
    file.mechanism.starts |= {key: declared.get(key, ZERO) for key in changed}
    file.states += changed


def receive(file: ModFile, block: Node) -> None:
    """Find a synapse's events, once its equations are known."""
    mechanism = file.mechanism
    mechanism.on_spike = _event(file, block, flag=ZERO)
    mechanism.rates |= dict.fromkeys(mechanism.arguments, ZERO)
    if TIMER in mechanism.on_spike:
        mechanism.on_timer = _event(file, block, flag=state(TIMER_FLAG))
        mechanism.rates[TIMER_FLAG] = ZERO
    before_initial = {state(name).value: ZERO for name in mechanism.arguments}
    for initial in block.statements:
        if initial.kind == "InitialBlock":  # which starts the states of each connection
            alone = Node(block.kind, (*block.all("Argument"), *initial.children))
            for name, value in _event(file, alone, flag=ZERO).items():
                mechanism.starts[name] = substitute(value, before_initial)
