"""Mechanisms and ions, with their values at a row of places, as one of our cell types.

The places are the compartments of one branched cell, or else a number of cells with one compartment each.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hhstream.errors import InputError, warn
from hhstream.formats.formulas import Printer, plain_name
from hhstream.formats.nmodl.mechanisms import DRAW, OF_THE_PLACE, Mechanism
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
        for number, states in enumerate(self.mechanism.schemes, start=1):
            if key in states:
                return f"{self.channel(next(iter(self.mechanism.currents), ''))}.scheme{number}.{plain_name(key)}"
        return plain_name(f"{key}_{self.label}")

    def shares(self, scheme: list[str]) -> Values:
        """Return the states of one scheme as [states, places], none of them negative and with a sum of 1."""
        shares = np.array([self.values[key] for key in scheme])
        for key in self.mechanism.remainders.intersection(scheme):
            shares[scheme.index(key)] += 1 - shares.sum(axis=0)
        if (np.abs(shares.sum(axis=0) - 1) > 1e-6).any():
            raise InputError(f"{self.label}: the states of a KINETIC scheme have to sum to 1")
        if (shares < -1e-6).any():
            warn(f"{self.label}: a state of its scheme starts at {np.nanmin(shares):.2g}. It is raised to 0")
        return np.maximum(shares, 0) / np.maximum(shares, 0).sum(axis=0)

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

    def channel(self, current: str) -> str:
        return plain_name(self.label if len(self.mechanism.currents) < 2 else f"{self.label}_{current}")


@dataclass
class Ion:
    valence: float
    values: dict[str, Values]  # as NEURON names them: cai, cao and eca
    follows: Values  # 1 where the reversal potential follows the concentrations


@dataclass
class Membrane:
    values: dict[str, Values]  # v, capacitance, celsius, diam and area
    inserted: list[Inserted] = field(default_factory=list)
    ions: dict[str, Ion] = field(default_factory=dict)


class CellWriter:
    def __init__(self, membrane: Membrane) -> None:
        self.membrane = membrane
        self.values: dict[str, Values] = {}  # of our parameters
        self.shown: dict[str, Expr] = {}  # definitions that are to be recorded
        self.names: dict[Expr, str] = {}
        self.inputs: list[dict[str, Any]] = []  # that the cell's population needs, once it is written; less `target`
        self._bindings: dict[str, Substitution] = {}  # by label
        self._ions: dict[str, Expr | None] = {}

    def parameter(self, name: str, values: Values) -> Expr:
        """Where it is absent, a parameter takes a value that it has elsewhere, which keeps every formula finite."""
        known = values[~np.isnan(values)]
        self.values[name] = np.where(np.isnan(values), known[0] if len(known) else 0.0, values)
        return parameter(name)

    def switch(self, name: str, present: NDArray[np.bool_]) -> Expr:
        if present.all() or not present.any():
            return ONE if present.all() else ZERO
        return self.parameter(name, present * 1.0)

    def is_on(self, each: Inserted) -> Expr:
        return self.switch(f"has_{plain_name(each.label)}", each.present)

    def current(self, each: Inserted, name: str) -> Expr:
        """In mA/cm2."""
        current = self.is_on(each) * self.bound(each, each.mechanism.currents[name])
        return (
            current * 100 / self.parameter("area", self.membrane.values["area"])
            if each.mechanism.is_point_process
            else current
        )

    def _reversal(self, symbol: str, ion: Ion, name_if_fixed: str) -> Expr:
        name = f"e{symbol}"
        if not (follows := ion.follows == 1).any():
            return self.parameter(name_if_fixed, ion.values[name])
        kelvin = self.parameter("celsius", self.membrane.values["celsius"]) + ZERO_CELSIUS
        ratio = self.ion(f"{symbol}o") / self.ion(f"{symbol}i")
        nernst = 1e3 * GAS_CONSTANT / (ion.valence * FARADAY) * kelvin * call("log", ratio)
        if not (ion.follows == 0).any():
            return nernst
        fixed = self.parameter(f"{name}_fixed", ion.values[name])
        return call("where", self.switch(f"{name}_follows", follows), nernst, fixed)

    def _ion_variable(self, name: str) -> Expr:
        symbol, ion = next((key, x) for key, x in self.membrane.ions.items() if name in (*x.values, f"i{key}"))
        if name == f"i{symbol}":
            return total(self.current(each, name) for each in self.membrane.inserted if name in each.mechanism.currents)
        writers = [each for each in self.membrane.inserted if name in each.mechanism.concentrations]
        if (sum(each.present * 1 for each in writers) > np.ones(1)).any():
            raise InputError(f"{' and '.join(each.label for each in writers)} write {name} in the same place")
        if name == f"e{symbol}":
            value = self._reversal(symbol, ion, f"{name}_fixed" if writers else name)
        else:
            value = self.parameter(f"{name}_fixed", ion.values[name])
        for each in writers:
            value = call("where", self.is_on(each), self.bound(each, each.mechanism.concentrations[name]), value)
        return value

    def ion(self, name: str) -> Expr:
        if name not in self._ions:
            self._ions[name] = None
            self._ions[name] = value = self._ion_variable(name)
            self.names[value] = name
        if (known := self._ions[name]) is None:
            raise InputError(f"{name} depends on itself, through the mechanisms that read and write it")
        return known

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
                return self.parameter(symbol.name, self.membrane.values[symbol.name])
            return self.parameter(each.name(symbol.name), each.values[symbol.name])

        return self._bindings.setdefault(each.label, Substitution(read))(expr)

    def noise(self, each: Inserted, draw: str) -> Expr:
        """Return a parameter to which an input adds white noise, whose mean over NEURON's step has an sd of 1."""
        name = each.name(draw)
        size = math.sqrt(each.mechanism.assumed["dt"])  # the sd of its mean over 1 ms
        self.inputs.append({"parameter": name, "white_noise": {"mean": 0.0, "sd": size}})
        return self.parameter(name, np.zeros(len(each.present)))

    def start(self, name: str, values: Values) -> Expr:
        known = values[~np.isnan(values)]
        return self.parameter(f"{name}_start", values) if np.ptp(known) else lift(known[0])

    def scheme(self, each: Inserted, keys: list[str], current: Expr) -> tuple[Expr, dict[str, Any]]:
        """Return what is left of a current when the scheme's open states are taken out as a gate, and that gate."""
        states = {state(each.name(key)): plain_name(key) for key in keys}
        opened = list(states)  # if the current has no such factor, the gate is the sum of all states, which is 1
        for factor, power in factors_of(current)[1].items():
            constant, terms = terms_of(factor)
            if power == 1 and not constant and all(term in states and k == 1 for term, k in terms.items()):
                opened, current = list(terms), current / factor
                break
        transitions = [
            {"from": plain_name(x.source), "to": plain_name(x.target)}
            | {"forward": self.bound(each, x.forward), "backward": self.bound(each, x.backward)}
            for x in each.mechanism.reactions
            if x.source in keys
        ]
        gate: dict[str, Any] = {"open": [states[each] for each in opened], "transitions": transitions}
        if keys[0] in each.values:
            shares = zip(keys, each.shares(keys), strict=True)
            gate["initial"] = {plain_name(x): self.start(plain_name(f"{x}_{each.label}"), share) for x, share in shares}
        return current, gate

    def _with_expressions(self) -> dict[str, Any]:
        channels: dict[str, Any] = {}
        states: dict[str, Any] = {
            VOLTAGE: {"derivative": ZERO, "initial": self.start(VOLTAGE, self.membrane.values[VOLTAGE])}
        }
        for each in self.membrane.inserted:
            each.require_independence()
            mechanism, coupled = each.mechanism, each.mechanism.coupled_states
            for name in mechanism.currents:
                channels[each.channel(name)] = {"current": 1000 * self.current(each, name)}
            for number, keys in enumerate(mechanism.schemes, start=1):
                channel = channels.setdefault(each.channel(next(iter(mechanism.currents), "")), {"current": ZERO})
                channel["current"], gate = self.scheme(each, keys, channel["current"])
                channel.setdefault("gates", {})[f"scheme{number}"] = gate
            for key, rate in mechanism.rates.items():
                written: dict[str, Any] = {"derivative": self.is_on(each) * self.bound(each, rate)}
                if key in each.values:
                    written["initial"] = self.start(each.name(key), each.values[key])
                if key in coupled:
                    written["system"] = plain_name(each.label)
                states[each.name(key)] = written | ({"min": mechanism.floors[key]} if key in mechanism.floors else {})
            used = set(walk(mechanism.equations))
            for expr, key in mechanism.names.items():
                if expr in used:
                    self.names.setdefault(self.bound(each, expr), plain_name(f"{key}_{each.label}"))
        return {"channels": channels, "states": states, "define": self.shown}

    def write(self) -> dict[str, Any]:
        """Return the cell. Its parameters have their values at the first place, and `values` has them all."""
        tree = self._with_expressions()
        roots = list(_leaves(tree))
        used = {each.name for root in roots for each in root.symbols}
        self.values = {name: values for name, values in self.values.items() if name in used}
        self.inputs = [each for each in self.inputs if each["parameter"] in used]
        printer = Printer(roots, self.names, [*used, *tree["channels"], *tree["states"], *self.shown])
        cell = _printed(tree, printer)
        head: dict[str, Any] = {"capacitance": float(self.membrane.values["capacitance"][0])}
        head |= {"parameters": {name: float(values[0]) for name, values in self.values.items()}}
        self.values["capacitance"] = self.membrane.values["capacitance"]
        cell = head | {"define": printer.definitions | cell.pop("define")} | cell
        return {key: part for key, part in cell.items() if part != {}}


def _leaves(tree: Any) -> Iterator[Expr]:
    if isinstance(tree, Expr):
        yield tree
    elif isinstance(tree, dict | list):
        for part in tree.values() if isinstance(tree, dict) else tree:
            yield from _leaves(part)


def _printed(tree: Any, printer: Printer) -> Any:
    if isinstance(tree, dict):
        return {key: _printed(part, printer) for key, part in tree.items()}
    if isinstance(tree, list):
        return [_printed(part, printer) for part in tree]
    return printer.text(tree) if isinstance(tree, Expr) else tree
