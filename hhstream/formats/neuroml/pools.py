"""NeuroML's concentration models, as the derivative of a concentration in mM."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from hhstream.errors import warn
from hhstream.formats.neuroml.elements import Element, Model
from hhstream.formats.neuroml.lems import DERIVED, Define, OwnType
from hhstream.formats.neuroml.lems_formulas import translate
from hhstream.formats.neuroml.quantities import FARADAY, number_text

POOLS = ("decayingPoolConcentrationModel", "fixedFactorConcentrationModel", "fixedFactorConcentrationModelTraub")
_STATES = ("concentration", "extConcentration")
_DYNAMICS = ("StateVariable", "TimeDerivative", "OnStart", "OnCondition")
_GAIN_UNIT = "mM cm2/uA/ms"


class Pool(NamedTuple):
    derivative: str  # mM/ms
    initial: str  # mM
    least: float | None  # mM, if it stops there on its way down


def _gain_of_shell(pool: Element, area: str, define: Define) -> str:
    """Return 1 / (2 F depth). The shell lies inside a sphere of `area` cm2, and its depth is its volume over that."""
    thickness = pool.number("shellThickness", "cm")
    if not 1e-12 < thickness < 1e3:
        raise pool.error("its shellThickness must be positive")
    share = define("shell_over_radius", f"{number_text(thickness)} / sqrt({area} / (4*pi))")
    depth = f"{number_text(thickness)} * (1 - {share} + {share}**2/3)"
    return define("gain", f"1 / ({number_text(2 * FARADAY * 1e3)} * {depth})")  # 1 C/mol is 1000 nC/umol


def _decay_rate(pool: Element) -> float:
    tau = pool.number("decayConstant", "ms")
    if tau <= 0:
        raise pool.error("its decayConstant must be positive")
    return 1 / tau


def _standard(pool: Element, names: Mapping[str, str], define: Define) -> Pool:
    """These follow  d ca/dt = gain × (inward current density) - rate × (ca - rest)."""
    if pool.tag == "fixedFactorConcentrationModelTraub":
        gain = number_text(1e-9 * pool.number("phi", _GAIN_UNIT))
        rate = pool.number("beta", "1/ms")
    elif pool.tag == "fixedFactorConcentrationModel":
        rate = _decay_rate(pool)
        gain = pool.text("rho", _GAIN_UNIT)
    else:
        rate = _decay_rate(pool)
        gain = _gain_of_shell(pool, names["surfaceArea"], define)
    rest = pool.text("restingConc", "mM")
    derivative = f"{gain} * {names['inward']} - {number_text(rate)} * ({names['concentration']} - {rest})"
    return Pool(derivative, names["initialConcentration"], least=0.0)


def _has_effect(condition: Element) -> bool:
    """LEMS passes over a derived variable inside a condition, and some published pools have one there."""
    misplaced = condition.all(*DERIVED)
    if misplaced:
        warn(misplaced[0].message("this has no effect inside an <OnCondition>, in LEMS or here, so it is left out"))
    condition.only("StateAssignment", *DERIVED)
    return bool(condition.all("StateAssignment"))


def _floor(condition: Element, names: Mapping[str, str]) -> float:
    """Read the one event that a pool may have: it stops at a least value."""
    assignments = condition.all("StateAssignment")
    state, _, limit = translate(condition, "test", names).partition(" < ")
    if state == names["concentration"] and [each["variable"] for each in assignments] == ["concentration"]:
        try:
            if float(limit) == float(translate(assignments[0], "value", names)):
                return float(limit)
        except ValueError:
            pass
    raise condition.refuse("the one condition that a pool may have keeps its concentration above a constant")


def _custom(own: OwnType, pool: Element, context: Mapping[str, str], define: Define) -> Pool:
    names = own.define_variables(pool, context, define, also=_DYNAMICS).names
    for state in own.dynamics.all("StateVariable"):
        if state["name"] not in _STATES:
            raise state.refuse("the one state that a pool may have is its concentration")
    floors = [_floor(condition, names) for condition in own.dynamics.all("OnCondition") if _has_effect(condition)]
    change = own.dynamics.one("TimeDerivative")
    if change["variable"] != "concentration":
        raise change.refuse("only the inner concentration may change")
    initial = "0"
    for assignment in own.assignments_at_start():
        value = translate(assignment, "value", names)
        if assignment["variable"] == "concentration":
            initial = value
        elif value != names["initialExtConcentration"]:
            raise assignment.refuse("the outer concentration has to start at initialExtConcentration")
    return Pool(translate(change, "value", names), initial, least=max(floors, default=None))


def outer_concentration(species: Element, model: Model) -> float:
    """In mM. It stays 0 in a type of the model's own that has it as a state, but never gives that a start."""
    pool = species.target("concentrationModel", model.known)
    if pool.kind in model.types:
        own = OwnType(pool.kind, model.types)
        states = [state["name"] for state in own.dynamics.all("StateVariable")]
        started = [assignment["variable"] for assignment in own.assignments_at_start()]
        if "extConcentration" in states and "extConcentration" not in started:
            return 0.0
    return species.number("initialExtConcentration", "mM")


def convert_pool(species: Element, model: Model, context: Mapping[str, str], define: Define) -> Pool:
    """`context` gives our text for `concentration`, `surfaceArea` in cm2, and the `inward` current in uA/cm2."""
    pool = species.target("concentrationModel", model.known)
    names = dict(context)
    names["initialConcentration"] = species.text("initialConcentration", "mM")
    names["initialExtConcentration"] = species.text("initialExtConcentration", "mM")
    names["extConcentration"] = number_text(outer_concentration(species, model))
    if pool.kind in model.types:
        return _custom(OwnType(pool.kind, model.types), pool, names, define)
    pool = replace(pool, tag=pool.kind)
    if pool.tag not in POOLS:
        raise pool.refuse("this is not a concentration model")
    return _standard(pool, names, define)
