"""A cell whose ComponentType the model defines itself, as differential equations with no events."""

from hhstream.config.arithmetic import words_in
from hhstream.formats.neuroml import written
from hhstream.formats.neuroml.cells import ImportedCell
from hhstream.formats.neuroml.elements import Element, Model
from hhstream.formats.neuroml.lems import DERIVED, Definitions, OwnType, exposure
from hhstream.formats.neuroml.lems_formulas import translate
from hhstream.formats.neuroml.quantities import number_text

_DYNAMICS = ("StateVariable", "TimeDerivative", "OnStart")


def _state_names(dynamics: Element) -> dict[str, str]:
    """Return our name for each state. One that the type exposes as its voltage becomes our `v`.

    A name that is declared both as a state and as a derived variable is the latter, as in jNeuroML.
    """
    derived = dynamics.all(*DERIVED)
    derived_names = {variable["name"] for variable in derived}
    voltages = {variable.attributes.get("value", "").strip() for variable in derived if exposure(variable) == "v"}
    names = {}
    for state in dynamics.all("StateVariable"):
        name = state.identifier("name")
        if name not in derived_names:
            names[name] = "v" if name in voltages or exposure(state) == "v" else name
    if len(set(names.values())) < len(names):
        raise dynamics.error("two of its states are called or exposed as v")
    return names


def _needed_by(formula: str, definitions: Definitions) -> dict[str, str]:
    """Return the definitions that a formula uses, itself or through others."""
    needed: dict[str, str] = {}
    formulas = [formula]  # grows as definitions are found
    for text in formulas:
        for name in sorted(words_in(text) & definitions.keys() - needed.keys()):
            needed[name] = definitions[name]
            formulas.append(definitions[name])
    return needed


def convert_own_cell(element: Element, model: Model) -> ImportedCell:
    """A state starts at 0, unless <OnStart> gives it a value."""
    element.only()
    own = OwnType(element.kind, model.types)
    state_names = _state_names(own.dynamics)
    context = dict(state_names)
    if any(requirement["name"] == "temperature" for requirement in own.members("Requirement")):
        context["temperature"] = number_text(model.kelvin(element))
    definitions = Definitions()
    names = own.define_variables(element, context, definitions.under("derived"), also=_DYNAMICS).names
    if not state_names:
        raise element.refuse("a cell of the model's own type needs a <StateVariable>")
    declared = dict.fromkeys(state_names, own.dynamics)
    starts = dict.fromkeys(state_names, "0")
    assignments = own.assignments_at_start()
    for number, assignment in enumerate(assignments):
        assignment.target("variable", declared)
        # Derived variables are worked out anew from the starts so far. States that have yet to start keep their names.
        waiting = {later["variable"] for later in assignments[number:]}
        so_far = context | {name: start for name, start in starts.items() if name not in waiting}
        at_start = Definitions()
        prefix = f"start_of_{assignment['variable']}"
        known = own.define_variables(element, so_far, at_start.under(prefix), also=_DYNAMICS).names
        start = translate(assignment, "value", known | starts)
        needed = _needed_by(start, at_start)
        if any(words_in(formula) & set(state_names.values()) for formula in needed.values()):
            raise assignment.refuse("this uses a derived variable of a state that has not been given its start yet")
        definitions |= needed
        starts[assignment["variable"]] = start
    states = {ours: written.State(derivative="0", initial=starts[name]) for name, ours in state_names.items()}
    for change in own.dynamics.all("TimeDerivative"):
        change.target("variable", declared)
        states[state_names[change["variable"]]]["derivative"] = translate(change, "value", names)
    cell = written.Cell(define=dict(definitions), states=states)
    return ImportedCell(cell, written.Population(), renamed=state_names, is_isolated=True)
