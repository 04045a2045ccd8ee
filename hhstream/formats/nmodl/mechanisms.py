"""A mod file as equations.

Their symbols are the mechanism's own `state`s and `parameter`s, the voltage, the variables of `ion`s, random `draw`s,
and for a synapse its weight or its `pointer`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from hhstream.errors import InputError
from hhstream.formats.nmodl.reactions import Reaction
from hhstream.formats.nmodl.refusals import UNKNOWN, UntranslatableError, require_known
from hhstream.formats.nmodl.trackers import Extreme
from hhstream.formats.substituting import Substitution
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import ZERO, Expr, Symbol, lift, names_in, symbol

OF_THE_PLACE = ("celsius", "diam", "area")  # parameters that NEURON supplies
POINTED_AT = symbol("pointer", "pointer")
DRAW = "draw"  # the role of a standard normal deviate, which is new in each of NEURON's steps


@dataclass
class Mechanism:
    """Variables go by their keys, such as "m" or "ca[2]". Times are in ms, and voltages in mV."""

    name: str
    is_point_process: bool
    is_electrode: bool = False  # whether it has an ELECTRODE_CURRENT
    ions: dict[str, float | None] = field(default_factory=dict)  # with the valence, where the file gives it
    ion_reads: set[str] = field(default_factory=set)  # what its USEIONs list after READ, whether it is used or not
    defaults: dict[str, Expr] = field(default_factory=dict)  # the declared number of each variable that NEURON shows
    per_place: set[str] = field(default_factory=set)  # the RANGE variables and the states; the others are global
    starts: dict[str, Expr] = field(default_factory=dict)  # what INITIAL leaves, in terms of the values before it
    solved_at_start: set[str] = field(default_factory=set)  # the states that a SOLVE in INITIAL sets instead

    # Its equations
    rates: dict[str, Expr] = field(default_factory=dict)  # the derivative of each state that is in no scheme
    floors: dict[str, float] = field(default_factory=dict)  # at which states stop on their way down
    reactions: list[Reaction] = field(default_factory=list)
    remainders: set[str] = field(default_factory=set)  # see `Kinetics`
    diffuses: bool = False  # along the cell
    currents: dict[str, Expr] = field(default_factory=dict)  # outward: in mA/cm2, or nA for a point process
    concentrations: dict[str, Expr] = field(default_factory=dict)  # that it writes, and reversal potentials

    # Variables that nothing depends on
    variables: dict[str, Expr] = field(default_factory=dict)  # whatever a user could record
    extremes: dict[str, Extreme] = field(default_factory=dict)
    unfollowed: list[str] = field(default_factory=list)  # any others that build up
    names: dict[Expr, str] = field(default_factory=dict)  # the file's name for a part of a formula

    # As a synapse
    on_spike: dict[str, Expr] | None = None  # the new values of states
    on_timer: dict[str, Expr] = field(default_factory=dict)  # the same, when an event that it sent itself comes back
    arguments: list[str] = field(default_factory=list)  # the states that each NetCon holds, after its weight
    pointer: str | None = None
    each_step: dict[str, Expr] = field(default_factory=dict)  # what it assigns as it watches its pointer

    # What has to hold for these equations to be NEURON's
    assumed: dict[str, float] = field(default_factory=dict)  # the GLOBAL values that are built into them
    uniform: set[str] = field(default_factory=set)  # parameters that all instances must agree on, as a TABLE reads them
    needs_one_instance: list[str] = field(default_factory=list)  # since they would see these of each other's variables
    loop_limits: dict[Expr, int] = field(default_factory=dict)  # how far each loop with a RANGE bound is written out

    def require_short_loops(self, values: Mapping[str, ArrayLike]) -> None:
        """Raise InputError if with these values of its parameters a loop would run on beyond its limit."""
        for bound, limit in self.loop_limits.items():
            if all(each.name in values for each in bound.symbols):  # or else nothing depends on the loop
                (last,) = evaluate([bound], {each: values[each.name] for each in bound.symbols})
                if np.any(last > limit):
                    names = " and ".join(sorted(names_in(bound, "parameter") & self.per_place))
                    reason = f"with this {names}, a loop goes beyond {limit}. Make that GLOBAL, or smaller"
                    raise InputError(f"{self.name}: {reason}")

    @property
    def is_synapse(self) -> bool:
        return self.on_spike is not None or self.pointer is not None

    @property
    def draws(self) -> list[str]:
        """The names of the random numbers that it draws in each step."""
        return sorted({name for formula in self.equations for name in names_in(formula, DRAW)})

    @property
    def is_random(self) -> bool:
        return bool(self.draws)

    @property
    def coupled_states(self) -> set[str]:
        """The states that have to be solved together, if any two of them feed each other."""
        reads = {name: names_in(rate, "state") & self.rates.keys() - {name} for name, rate in self.rates.items()}
        return {name for name, others in reads.items() if any(name in reads[other] for other in others)}

    @property
    def scheme_states(self) -> list[str]:
        ends = [name for reaction in self.reactions for name in (reaction.source, reaction.target)]
        return list(dict.fromkeys(ends))

    @property
    def schemes(self) -> list[list[str]]:
        """The sets of states that reactions join."""
        schemes: list[list[str]] = []
        for reaction in self.reactions:
            apart: list[list[str]] = []
            joined: list[str] = []
            for scheme in schemes:
                if reaction.source in scheme or reaction.target in scheme:
                    joined += scheme
                else:
                    apart.append(scheme)
            schemes = [*apart, list(dict.fromkeys([*joined, reaction.source, reaction.target]))]
        return schemes

    @property
    def equations(self) -> list[Expr]:
        """All the formulas that act on a state or on the cell."""
        formulas: list[Expr] = []
        for part in (self.rates, self.currents, self.concentrations, self.on_spike, self.on_timer, self.each_step):
            formulas += (part or {}).values()
        for reaction in self.reactions:
            formulas += [reaction.forward, reaction.backward]
        return formulas

    @property
    def parameters(self) -> list[str]:
        return sorted({name for formula in self.equations for name in names_in(formula, "parameter")})

    @property
    def own_parameters(self) -> list[str]:
        """Those that NEURON does not supply from the place."""
        return [key for key in self.parameters if key not in OF_THE_PLACE or key in self.per_place]

    def start_of(self, key: str, known: Mapping[str, float]) -> float:
        """Work out where INITIAL leaves a variable, from what is `known` and the defaults.

        Raises UntranslatableError if only NEURON can tell, and ArithmeticError if it is not finite.
        """

        def before_initial(wanted: Symbol) -> Expr | None:
            if wanted.role == UNKNOWN:
                return None
            if wanted.name in known:
                return lift(known[wanted.name])
            return self.defaults.get(wanted.name, ZERO) if wanted.role == "parameter" else ZERO

        value = Substitution(before_initial)(self.starts.get(key) or self.defaults.get(key, ZERO))
        require_known([value])
        return float(value.value)


def start_of(mechanism: Mechanism, key: str, known: Mapping[str, float]) -> float:
    """As `Mechanism.start_of`, but with an InputError for what only NEURON can tell."""
    try:
        return mechanism.start_of(key, known)
    except UntranslatableError as problem:
        raise InputError(f"{mechanism.name}: {problem}") from None
