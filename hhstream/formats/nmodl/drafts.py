"""A cell's description while its formulas are still expressions. They are printed together, to share their parts."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hhstream.formats.formulas import Description, Printer
from hhstream.formats.nmodl.reactions import Reaction
from hhstream.model.symbolic.expression import Expr


@dataclass
class SchemeDraft:
    """A gate that is the sum of a kinetic scheme's `open` states. With no `initial` shares it starts at rest."""

    open: list[str]
    transitions: list[Reaction] = field(default_factory=list)
    initial: dict[str, Expr] = field(default_factory=dict)

    @property
    def formulas(self) -> list[Expr]:
        rates = [rate for each in self.transitions for rate in (each.forward, each.backward)]
        return [*rates, *self.initial.values()]

    def written(self, printer: Printer) -> Description:
        transitions = [
            {"from": source, "to": target, "forward": printer.text(forward), "backward": printer.text(backward)}
            for source, target, forward, backward in self.transitions
        ]
        written: Description = {"open": self.open, "transitions": transitions}
        if self.initial:
            written["initial"] = {name: printer.text(share) for name, share in self.initial.items()}
        return written


@dataclass
class ChannelDraft:
    current: Expr  # outward, in uA/cm2, when all its gates are open
    gates: dict[str, SchemeDraft] = field(default_factory=dict)

    @property
    def formulas(self) -> list[Expr]:
        return [self.current, *(formula for gate in self.gates.values() for formula in gate.formulas)]

    def written(self, printer: Printer) -> Description:
        written: Description = {"current": printer.text(self.current)}
        if self.gates:
            written["gates"] = {name: gate.written(printer) for name, gate in self.gates.items()}
        return written


@dataclass
class StateDraft:
    derivative: Expr  # per ms
    initial: Expr | None  # or else it starts at rest
    system: str | None = None  # the name that it shares with the states that it is solved with
    least: float | None = None  # at which it stops on its way down

    @property
    def formulas(self) -> list[Expr]:
        return [self.derivative] if self.initial is None else [self.derivative, self.initial]

    def written(self, printer: Printer) -> Description:
        written = {
            "derivative": printer.text(self.derivative),
            "initial": None if self.initial is None else printer.text(self.initial),
            "system": self.system,
            "min": self.least,
        }
        return {key: value for key, value in written.items() if value is not None}


@dataclass
class CellDraft:
    states: dict[str, StateDraft]
    define: dict[str, Expr]
    channels: dict[str, ChannelDraft] = field(default_factory=dict)

    @property
    def formulas(self) -> list[Expr]:
        formulas = []
        for channel in self.channels.values():
            formulas += channel.formulas
        for state in self.states.values():
            formulas += state.formulas
        return [*formulas, *self.define.values()]

    def written(self, names: Mapping[Expr, str], taken: set[str]) -> Description:
        """`names` has what to call parts of the formulas, and `taken` what not to call them."""
        printer = Printer(self.formulas, names, taken=[*taken, *self.channels, *self.states, *self.define])
        return {
            "define": printer.definitions | {name: printer.text(formula) for name, formula in self.define.items()},
            "channels": {name: channel.written(printer) for name, channel in self.channels.items()},
            "states": {name: state.written(printer) for name, state in self.states.items()},
        }
