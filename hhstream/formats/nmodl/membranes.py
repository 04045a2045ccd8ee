"""Mechanisms and ions, with their values at a row of places, as one of our cell types.

The places are the compartments of one branched cell, or else a number of cells with one compartment each.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hhstream.errors import InputError, warn
from hhstream.formats.formulas import Description, plain_name
from hhstream.formats.nmodl.drafts import CellDraft, ChannelDraft, SchemeDraft, StateDraft
from hhstream.formats.nmodl.mechanisms import DRAW, OF_THE_PLACE, Mechanism
from hhstream.formats.nmodl.reactions import Reaction
from hhstream.formats.substituting import Substitution
from hhstream.model.diagram import VOLTAGE, parameter, state
from hhstream.model.symbolic.expression import ONE, ZERO, Expr, Symbol, call, factors_of, lift, terms_of, total, walk
from hhstream.model.symbolic.parsing import FARADAY, GAS_CONSTANT, ZERO_CELSIUS

Values = NDArray[np.floating]  # one for each place, and NaN where the mechanism or the ion is absent


@dataclass
class Inserted:
    """A mechanism, and the values of its parameters and states. `label` tells apart point processes of one place."""

    mechanism: Mechanism
    label: str
    present: NDArray[np.bool_]
    values: dict[str, Values]

    def name(self, key: str) -> str:
        """Return our name for one of its variables."""
        for number, states in enumerate(self.mechanism.schemes, start=1):
            if key in states:
                return f"{self.first_channel}.scheme{number}.{plain_name(key)}"
        return plain_name(f"{key}_{self.label}")

    def channel(self, current: str) -> str:
        """Return our name for the channel that passes one of its currents."""
        return plain_name(self.label if len(self.mechanism.currents) < 2 else f"{self.label}_{current}")

    @property
    def first_channel(self) -> str:
        """The channel whose gates are its kinetic schemes."""
        return self.channel(next(iter(self.mechanism.currents), ""))

    def shares(self, scheme: list[str]) -> Values:
        """Return the states of one scheme as [states, places], none of them negative and with a sum of 1."""
        shares = np.array([self.values[key] for key in scheme])
        for key in self.mechanism.remainders.intersection(scheme):
            shares[scheme.index(key)] += 1 - shares.sum(axis=0)
        if (np.abs(shares.sum(axis=0) - 1) > 1e-6).any():
            raise InputError(f"{self.label}: the states of a KINETIC scheme have to sum to 1")
        if (shares < -1e-6).any():
            warn(f"{self.label}: a state of its scheme starts at {np.nanmin(shares):.2g}. It is raised to 0")
        shares = np.maximum(shares, 0)
        return shares / shares.sum(axis=0)

    def require_independence(self) -> None:
        """Refuse instances that NEURON would not keep apart."""
        mechanism = self.mechanism
        if mechanism.needs_one_instance and self.present.sum() > 1:
            raise InputError(
                f"{self.label}: in NEURON its instances do not each get their own {mechanism.needs_one_instance[0]}. "
                "Declare it RANGE, and set it outside any TABLE"
            )
        for key in sorted(mechanism.uniform & self.values.keys()):
            if np.ptp(self.values[key][self.present]):
                raise InputError(
                    f"{self.label}: {key} differs from place to place, but NEURON has one TABLE for all of them. "
                    f"Set usetable_{mechanism.name} to 0"
                )


@dataclass
class Ion:
    valence: float
    values: dict[str, Values]  # as NEURON names them: cai and cao in mM, and eca in mV
    follows: Values  # 1 where the reversal potential follows the concentrations


@dataclass
class Membrane:
    values: dict[str, Values]  # v (mV), capacitance (uF/cm2), celsius, diam (um) and area (um2)
    inserted: list[Inserted] = field(default_factory=list)
    ions: dict[str, Ion] = field(default_factory=dict)


class CellWriter:
    """Joins the mechanisms of a membrane through their ions, and gives each variable a name of the cell's."""

    def __init__(self, membrane: Membrane) -> None:
        self.membrane = membrane
        self.values: dict[str, Values] = {}  # of our parameters
        self.shown: dict[str, Expr] = {}  # definitions that are to be recorded
        self.names: dict[Expr, str] = {}  # for parts of formulas
        self.inputs: list[Description] = []  # that the cell needs once it is written, each without its `target`
        self._bindings: dict[str, Substitution] = {}  # by label
        self._ions: dict[str, Expr | None] = {}  # None while it is being worked out

    # Parameters

    def parameter(self, name: str, values: Values) -> Expr:
        """Where it is absent, a parameter takes a value that it has elsewhere, which keeps every formula finite."""
        known = values[~np.isnan(values)]
        self.values[name] = np.where(np.isnan(values), known[0] if len(known) else 0.0, values)
        return parameter(name)

    def of_the_place(self, name: str) -> Expr:
        return self.parameter(name, self.membrane.values[name])

    def switch(self, name: str, is_on: NDArray[np.bool_]) -> Expr:
        """Return 1 or 0 for each place. It is a parameter only if they differ."""
        if is_on.all():
            return ONE
        return self.parameter(name, is_on * 1.0) if is_on.any() else ZERO

    def is_on(self, each: Inserted) -> Expr:
        return self.switch(f"has_{plain_name(each.label)}", each.present)

    def start(self, name: str, values: Values) -> Expr:
        """Return where a state starts. It is a parameter only if the places differ."""
        known = values[~np.isnan(values)]
        return self.parameter(f"{name}_start", values) if np.ptp(known) else lift(known[0])

    def noise(self, each: Inserted, draw: str) -> Expr:
        """Return a parameter to which an input adds white noise, whose mean over NEURON's step has an sd of 1."""
        name = each.name(draw)
        size = math.sqrt(each.mechanism.assumed["dt"])  # the sd of its mean over 1 ms
        self.inputs.append({"parameter": name, "white_noise": {"mean": 0.0, "sd": size}})
        return self.parameter(name, np.zeros(len(each.present)))

    # Formulas

    def bound(self, each: Inserted, expr: Expr) -> Expr:
        """Return one of a mechanism's formulas in the names of the cell."""

        def read(symbol: Symbol) -> Expr:
            if symbol.role == DRAW:
                return self.noise(each, symbol.name)
            if symbol.role == "ion":
                return self.ion(symbol.name)
            if symbol.role == "state":
                return state(VOLTAGE if symbol.name == VOLTAGE else each.name(symbol.name))
            if symbol.name in OF_THE_PLACE and symbol.name not in each.values:
                return self.of_the_place(symbol.name)
            return self.parameter(each.name(symbol.name), each.values[symbol.name])

        return self._bindings.setdefault(each.label, Substitution(read))(expr)

    def current(self, each: Inserted, name: str) -> Expr:
        """Return an outward current in mA/cm2. A point process has it in nA, and 1 nA/um2 is 100 mA/cm2."""
        current = self.is_on(each) * self.bound(each, each.mechanism.currents[name])
        return current * 100 / self.of_the_place("area") if each.mechanism.is_point_process else current

    def ion(self, name: str) -> Expr:
        """Return a variable of an ion, such as cai, eca or ica."""
        if name not in self._ions:
            self._ions[name] = None
            value = self._ion_variable(name)
            self._ions[name] = value
            self.names[value] = name
        known = self._ions[name]
        if known is None:
            raise InputError(f"{name} depends on itself, through the mechanisms that read and write it")
        return known

    def _ion_variable(self, name: str) -> Expr:
        ions, inserted = self.membrane.ions, self.membrane.inserted
        species = next(key for key in ions if name in ions[key].values or name == f"i{key}")
        if name == f"i{species}":
            return total(self.current(each, name) for each in inserted if name in each.mechanism.currents)
        writers = [each for each in inserted if name in each.mechanism.concentrations]
        if (np.sum([each.present for each in writers], axis=0) > 1).any():
            raise InputError(f"{' and '.join(each.label for each in writers)} write {name} in the same place")
        if name == f"e{species}":
            value = self._reversal(species, name_if_fixed=f"{name}_fixed" if writers else name)
        else:
            value = self.parameter(f"{name}_fixed", ions[species].values[name])
        for each in writers:
            value = call("where", self.is_on(each), self.bound(each, each.mechanism.concentrations[name]), value)
        return value

    def _reversal(self, species: str, name_if_fixed: str) -> Expr:
        """In mV. Where it follows the concentrations, it is Nernst's  RT/(zF) log(outside/inside)."""
        ion, name = self.membrane.ions[species], f"e{species}"
        follows = ion.follows == 1
        if not follows.any():
            return self.parameter(name_if_fixed, ion.values[name])
        kelvin = self.of_the_place("celsius") + ZERO_CELSIUS
        ratio = self.ion(f"{species}o") / self.ion(f"{species}i")
        nernst = 1e3 * GAS_CONSTANT / (ion.valence * FARADAY) * kelvin * call("log", ratio)
        if not (ion.follows == 0).any():
            return nernst
        fixed = self.parameter(f"{name}_fixed", ion.values[name])
        return call("where", self.switch(f"{name}_follows", follows), nernst, fixed)

    # The cell

    def _scheme(self, each: Inserted, keys: list[str], channel: ChannelDraft) -> SchemeDraft:
        """Return a scheme as a gate, whose open states are taken out of the channel's current."""
        states = {state(each.name(key)): plain_name(key) for key in keys}
        opened = list(states)  # if the current has no such factor, the gate is the sum of all states, which is 1
        for factor, power in factors_of(channel.current)[1].items():
            constant, terms = terms_of(factor)
            if power == 1 and not constant and all(term in states and scale == 1 for term, scale in terms.items()):
                opened = list(terms)
                channel.current /= factor
                break
        scheme = SchemeDraft(open=[states[term] for term in opened])
        for source, target, forward, backward in each.mechanism.reactions:
            if source in keys:
                rates = self.bound(each, forward), self.bound(each, backward)
                scheme.transitions.append(Reaction(plain_name(source), plain_name(target), *rates))
        if keys[0] in each.values:
            for key, share in zip(keys, each.shares(keys), strict=True):
                scheme.initial[plain_name(key)] = self.start(plain_name(f"{key}_{each.label}"), share)
        return scheme

    def _add(self, each: Inserted, cell: CellDraft) -> None:
        mechanism = each.mechanism
        each.require_independence()
        mechanism.require_short_loops(self.membrane.values | each.values)
        for name in mechanism.currents:
            cell.channels[each.channel(name)] = ChannelDraft(current=1000 * self.current(each, name))
        for number, keys in enumerate(mechanism.schemes, start=1):
            channel = cell.channels.setdefault(each.first_channel, ChannelDraft(current=ZERO))
            channel.gates[f"scheme{number}"] = self._scheme(each, keys, channel)
        coupled = mechanism.coupled_states
        for key, rate in mechanism.rates.items():
            cell.states[each.name(key)] = StateDraft(
                derivative=self.is_on(each) * self.bound(each, rate),
                initial=self.start(each.name(key), each.values[key]) if key in each.values else None,
                system=plain_name(each.label) if key in coupled else None,
                least=mechanism.floors.get(key),
            )
        used = set(walk(mechanism.equations))
        for part, key in mechanism.names.items():
            if part in used:
                with suppress(ArithmeticError):  # a part that a condition rules out needs no name
                    self.names.setdefault(self.bound(each, part), plain_name(f"{key}_{each.label}"))

    def write(self) -> Description:
        """Return the cell. Its parameters have their values at the first place, and `values` has them all."""
        voltage = StateDraft(derivative=ZERO, initial=self.start(VOLTAGE, self.membrane.values[VOLTAGE]))
        cell = CellDraft(states={VOLTAGE: voltage}, define=self.shown)
        for each in self.membrane.inserted:
            self._add(each, cell)
        used = {symbol.name for formula in cell.formulas for symbol in formula.symbols}
        self.values = {name: values for name, values in self.values.items() if name in used}
        self.inputs = [each for each in self.inputs if each["parameter"] in used]
        capacitance = self.membrane.values["capacitance"]
        written = {
            "capacitance": float(capacitance[0]),
            "parameters": {name: float(values[0]) for name, values in self.values.items()},
            **cell.written(self.names, taken=used),
        }
        self.values["capacitance"] = capacitance
        return {key: part for key, part in written.items() if part != {}}
