"""NeuroML's concentration models, as the derivative of a concentration in mM."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from hhstream.formats.neuroml import lems
from hhstream.formats.neuroml.elements import Element, Model, number_text

POOLS = ("decayingPoolConcentrationModel", "fixedFactorConcentrationModel", "fixedFactorConcentrationModelTraub")
FARADAY = 96485.3  # C/mol, as NeuroML defines it
_STATES = ("concentration", "extConcentration")


class Pool(NamedTuple):
    derivative: str
    initial: str
    least: float | None


def _standard(pool: Element, names: Mapping[str, str], define: lems.Define) -> Pool:
    """These follow  d ca/dt = gain × (inward current density) - (ca - rest) / tau."""
    if pool.tag == "fixedFactorConcentrationModelTraub":
        gain, rate = number_text(1e-9 * pool.number("phi", "mM cm2/uA/ms")), pool.number("beta", "1/ms")
    else:
        if (tau := pool.number("decayConstant", "ms")) <= 0:
            raise pool.error("its decayConstant must be positive")
        rate = 1 / tau
    if pool.tag == "fixedFactorConcentrationModel":
        gain = number_text(pool.number("rho", "mM cm2/uA/ms"))
    elif pool.tag == "decayingPoolConcentrationModel":
        if not 1e-12 < (thickness := pool.number("shellThickness", "cm")) < 1e3:
            raise pool.error("its shellThickness must be positive")
        # The shell lies inside a sphere of the compartment's area. Its volume over that area is its depth.
        share = define("shell_over_radius", f"{number_text(thickness)} / sqrt({names['surfaceArea']} / (4*pi))")
        depth = f"{number_text(thickness)} * (1 - {share} + {share}**2/3)"
        gain = define("gain", f"1 / ({number_text(2 * FARADAY * 1e3)} * {depth})")  # 1 C/mol is 1000 nC/umol
    rest = number_text(pool.number("restingConc", "mM"))
    derivative = f"{gain} * {names['inward']} - {number_text(rate)} * ({names['concentration']} - {rest})"
    return Pool(derivative, names["initialConcentration"], 0.0)


def _floor(condition: Element, names: Mapping[str, str]) -> float:
    """Read the one event that a pool may have: it stops at a least value."""
    assignments = condition.only("StateAssignment")
    state, _, limit = lems.translate(condition, "test", names).partition(" < ")
    if state == names["concentration"] and [each["variable"] for each in assignments] == ["concentration"]:
        try:
            if float(limit) == float(lems.translate(assignments[0], "value", names)):
                return float(limit)
        except ValueError:
            pass
    raise condition.refuse("the one condition that a pool may have keeps its concentration above a constant")


def _custom(chain: list[Element], pool: Element, context: Mapping[str, str], define: lems.Define) -> Pool:
    parts = ("StateVariable", "TimeDerivative", "OnStart", "OnCondition")
    names, dynamics = lems.define_variables(chain, pool, context, define, parts)[0], lems.dynamics(chain)
    for state in dynamics.all("StateVariable"):
        if state["name"] not in _STATES:
            raise state.refuse("the one state that a pool may have is its concentration")
    floors = [_floor(condition, names) for condition in dynamics.all("OnCondition")]
    if (change := dynamics.one("TimeDerivative"))["variable"] != "concentration":
        raise change.refuse("only the inner concentration may change")
    initial = "0"
    for assignment in (each for start in dynamics.all("OnStart") for each in start.only("StateAssignment")):
        value = lems.translate(assignment, "value", names)
        if assignment["variable"] == "concentration":
            initial = value
        elif value != names["initialExtConcentration"]:
            raise assignment.refuse("the outer concentration has to start at initialExtConcentration")
    return Pool(lems.translate(change, "value", names), initial, max(floors, default=None))


def convert_pool(species: Element, model: Model, context: Mapping[str, str], define: lems.Define) -> Pool:
    """`context` gives our text for `concentration`, `surfaceArea` in cm2, and the `inward` current in uA/cm2."""
    pool = species.target("concentrationModel", model.known)
    inside, outside = (number_text(species.number(f"initial{side}Concentration", "mM")) for side in ("", "Ext"))
    names = dict(context) | {
        "initialConcentration": inside,
        "initialExtConcentration": outside,
        "extConcentration": outside,
    }
    if model.kind(pool) in model.types:
        return _custom(lems.lineage(model.kind(pool), model.types), pool, names, define)
    pool = replace(pool, tag=model.kind(pool))
    if pool.tag not in POOLS:
        raise pool.refuse("this is not a concentration model")
    return _standard(pool, names, define)
