"""A mod file as equations.

Their symbols are the mechanism's own `state`s and `parameter`s, the voltage, the variables of `ion`s, and for a
synapse its weight or its `pointer`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hhstream.formats.nmodl.reactions import Reaction
from hhstream.model.symbolic.expression import ZERO, Expr, Symbol, bind, lift, names_in, symbol

OF_THE_PLACE = ("celsius", "diam", "area")  # parameters that NEURON supplies
POINTED_AT = symbol("pointer", "pointer")


@dataclass
class Mechanism:
    name: str
    is_point_process: bool
    ions: dict[str, float | None] = field(default_factory=dict)  # with the valence, where the file gives it
    defaults: dict[str, Expr] = field(default_factory=dict)  # of parameters, in other parameters
    per_place: set[str] = field(default_factory=set)  # the RANGE variables and the states; the others are global
    rates: dict[str, Expr] = field(default_factory=dict)  # the derivative of each state that is in no scheme
    floors: dict[str, float] = field(default_factory=dict)
    reactions: list[Reaction] = field(default_factory=list)
    remainders: set[str] = field(default_factory=set)  # see `Kinetics`
    diffuses: bool = False  # along the cell
    unfollowed: list[str] = field(default_factory=list)  # variables that build up, and that nothing depends on
    starts: dict[str, Expr] = field(default_factory=dict)  # what INITIAL assigns to the states
    currents: dict[str, Expr] = field(default_factory=dict)  # outward: in mA/cm2, or nA for a point process
    concentrations: dict[str, Expr] = field(default_factory=dict)  # that it writes, and reversal potentials
    variables: dict[str, Expr] = field(default_factory=dict)  # whatever a user could record
    on_spike: dict[str, Expr] | None = None  # the new values of states
    on_timer: dict[str, Expr] = field(default_factory=dict)  # the same, when an event that it sent itself comes back
    arguments: list[str] = field(default_factory=list)  # the states that each NetCon holds, after its weight
    pointer: str | None = None
    each_step: dict[str, Expr] = field(default_factory=dict)  # what it assigns as it watches its pointer
    names: dict[Expr, str] = field(default_factory=dict)

    @property
    def is_synapse(self) -> bool:
        return self.on_spike is not None or self.pointer is not None

    @property
    def coupled_states(self) -> set[str]:
        """The states that have to be solved together, if any two of them feed each other."""
        reads = {name: names_in(rate, "state") & self.rates.keys() - {name} for name, rate in self.rates.items()}
        return {name for name, others in reads.items() if any(name in reads[other] for other in others)}

    @property
    def scheme_states(self) -> list[str]:
        return list(dict.fromkeys(name for reaction in self.reactions for name in reaction[:2]))

    @property
    def schemes(self) -> list[list[str]]:
        """The sets of states that reactions join."""
        schemes: list[list[str]] = []
        for reaction in self.reactions:
            joined = [each for each in schemes if reaction.source in each or reaction.target in each]
            merged = dict.fromkeys([*(name for each in joined for name in each), reaction.source, reaction.target])
            schemes = [each for each in schemes if each not in joined] + [list(merged)]
        return schemes

    @property
    def equations(self) -> list[Expr]:
        parts = [self.rates, self.currents, self.concentrations, self.on_spike or {}, self.on_timer, self.each_step]
        return [x for part in parts for x in part.values()] + [
            x for each in self.reactions for x in (each.forward, each.backward)
        ]

    @property
    def parameters(self) -> list[str]:
        return sorted({name for expr in self.equations for name in names_in(expr, "parameter")})

    @property
    def own_parameters(self) -> list[str]:
        """Those that NEURON does not supply from the place."""
        return [key for key in self.parameters if key not in OF_THE_PLACE or key in self.per_place]


def start_of(mechanism: Mechanism, key: str, known: Mapping[str, float]) -> float:
    """Work out a parameter's default, or where INITIAL leaves a state. What it reads before it is set is 0."""
    formula = mechanism.starts.get(key, ZERO) if key in mechanism.rates else mechanism.defaults.get(key, ZERO)

    def number(wanted: Symbol) -> Expr:
        if wanted.name in known:
            return lift(known[wanted.name])
        is_default = wanted.role == "parameter" and wanted.name in mechanism.defaults
        return bind(mechanism.defaults[wanted.name], number) if is_default else ZERO

    return float(bind(formula, number).value)
