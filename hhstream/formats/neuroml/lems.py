"""A model's own ComponentTypes, whose derived variables become a cell's `define` entries."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from hhstream.formats.neuroml.elements import Element
from hhstream.formats.neuroml.lems_formulas import translate, translate_cases
from hhstream.formats.neuroml.quantities import number_text

DERIVED = ("DerivedVariable", "ConditionalDerivedVariable")
_MEMBERS = (
    *("Constant", "Parameter", "DerivedParameter", "Fixed"),
    *("Requirement", "Exposure", "Child", "Children", "Text", "Dynamics", "Property", "EventPort"),
)
_STANDARD_PARAMETERS = ("rate", "midpoint", "scale", "tau", "instances")  # inherited from NeuroML's own types
# Adds a definition from a hint for its name and a formula, and returns the name. An empty formula reserves a name.
Define = Callable[[str, str], str]


class Definitions(dict[str, str]):
    """The `define` entries of one cell."""

    def under(self, prefix: str) -> Define:
        """Return a function that adds entries whose names start with `prefix`."""

        def define(hint: str, formula: str) -> str:
            if formula and hint in self:  # the name was reserved
                name = hint
            else:
                name = re.sub(r"\W", "_", f"{prefix}_{hint}", flags=re.ASCII)
                while name in self:
                    name += "_"
            self[name] = formula
            return name

        return define


class Variables(NamedTuple):
    """Our text for what one use of a type knows."""

    names: dict[str, str]  # by the name that the type's formulas use
    exposed: dict[str, str]  # its derived variables, by the name under which others see them


def exposure(variable: Element) -> str:
    return variable.attributes.get("exposure", variable["name"])


class OwnType:
    """A ComponentType, with all that it inherits from other types of the model."""

    def __init__(self, name: str, types: Mapping[str, Element]) -> None:
        self.lineage: list[Element] = []  # the oldest first
        while name in types:
            if types[name] in self.lineage:
                raise types[name].error("it extends itself")
            self.lineage.insert(0, types[name])
            name = types[name].attributes.get("extends", "")

    def members(self, tag: str) -> list[Element]:
        return [member for ancestor in self.lineage for member in ancestor.all(tag)]

    @property
    def dynamics(self) -> Element:
        """A type inherits every member, but <Dynamics> only as a whole, if it has none itself."""
        found = [ancestor.one("Dynamics") for ancestor in self.lineage if ancestor.all("Dynamics")]
        return found[-1] if found else Element("Dynamics", {}, self.lineage[-1].where)

    def assignments_at_start(self) -> list[Element]:
        return [each for handler in self.dynamics.all("OnStart") for each in handler.only("StateAssignment")]

    def _numbers(self, use: Element) -> dict[str, float]:
        """Return the constants and parameters, in coherent units."""
        fixed = {member["parameter"]: member.number("value", None) for member in self.members("Fixed")}
        numbers = {member["name"]: member.number("value", None) for member in self.members("Constant")}
        parameters = [name for name in _STANDARD_PARAMETERS if name in use.attributes]
        parameters += [member["name"] for member in self.members("Parameter")]
        numbers |= {name: use.number(name, None) for name in parameters if name not in fixed}
        return numbers | fixed

    def define_variables(
        self, use: Element, context: Mapping[str, str], define: Define, also: tuple[str, ...] = ()
    ) -> Variables:
        """Define the derived variables for one `use` of the type.

        `context` gives our text for what the type may require or select. Its <Dynamics> may hold derived variables,
        and the elements in `also`, which the caller deals with.
        """
        for ancestor in self.lineage:
            ancestor.only(*_MEMBERS)
        self.dynamics.only(*DERIVED, *also)
        derived = self.members("DerivedParameter") + self.dynamics.all(*DERIVED)
        names = dict(context)
        names |= {name: number_text(value) for name, value in self._numbers(use).items()}
        names |= {variable["name"]: define(variable["name"], "") for variable in derived}
        for variable in derived:
            if variable.tag == "ConditionalDerivedVariable":
                formula = translate_cases(variable, names)
            elif "select" not in variable.attributes:
                formula = translate(variable, "value", names)
            elif variable["select"] in context:
                formula = context[variable["select"]]
            else:
                raise variable.refuse(f"cannot select '{variable['select']}'")
            define(names[variable["name"]], formula)
        return Variables(names, {exposure(variable): names[variable["name"]] for variable in derived})
