"""The elements of a NeuroML model. Each knows where it was written, so that an error can say so."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hhstream.config import units
from hhstream.errors import InputError, shorten, suggest
from hhstream.formats.neuroml.quantities import number_text, read_quantity

DESCRIPTIONS = ("notes", "annotation", "property")  # any element may hold these


@dataclass(eq=False)
class Element:
    tag: str
    attributes: dict[str, str]
    where: str  # the file and line
    children: list["Element"] = field(default_factory=list)

    @property
    def kind(self) -> str:
        """Its type, which a general element such as <gate> gives as an attribute."""
        return self.attributes.get("type", self.tag)

    def message(self, text: str) -> str:
        """Return the text, after the element's place and name."""
        name = self.attributes.get("id") or self.attributes.get("name")
        label = f"{self.tag} {name}" if name else self.tag
        return f"{self.where}: <{label}>: {text}"

    def error(self, text: str) -> InputError:
        return InputError(self.message(text))

    def refuse(self, reason: str = "hhstream cannot import this element") -> InputError:
        """Return the error for something that is sound NeuroML, but not supported."""
        return self.error(f"{reason}. docs/neuroml.md lists what is supported")

    def __getitem__(self, name: str) -> str:
        if name not in self.attributes:
            raise self.error(f"needs the attribute '{name}'")
        return self.attributes[name]

    def identifier(self, attribute: str = "id") -> str:
        """Return an attribute that is to become a name in formulas."""
        if not (self[attribute].isascii() and self[attribute].isidentifier()):
            raise self.error(f"its {attribute} must be made of letters, digits and _")
        return self[attribute]

    def number(self, name: str, unit: str | None = "", default: float | None = None) -> float:
        """Return an attribute in `unit`, or with None in the coherent unit of whatever it is."""
        if default is not None and name not in self.attributes:
            return default
        text = self[name]
        try:
            value, dimension = read_quantity(text)
            wanted = units.parse_unit(unit) if unit else units.PLAIN
            if unit is not None and dimension != wanted.dimension and value != 0:
                raise ValueError(f"expected a unit like {unit}" if unit else "expected a plain number")
        except (ValueError, OverflowError) as error:
            raise self.error(f"cannot read {name}={shorten(text)}: {error}") from None
        return value / 10.0**wanted.decade

    def text(self, name: str, unit: str | None = "") -> str:
        """Return an attribute in `unit`, as a bare number for a formula."""
        return number_text(self.number(name, unit))

    def written(self, name: str, unit: str) -> str:
        """Return an attribute as a config writes it, with its unit."""
        return f"{self.text(name, unit)} {unit}"

    def only(self, *tags: str) -> list["Element"]:
        """Return the children, and refuse any that is not one of `tags` or a mere description."""
        for child in self.children:
            if child.tag not in tags and child.tag not in DESCRIPTIONS:
                raise child.refuse()
        return self.all(*tags)

    def all(self, *tags: str) -> list["Element"]:
        return [child for child in self.children if child.tag in tags]

    def one(self, tag: str) -> "Element":
        children = self.all(tag)
        if len(children) != 1:
            raise (children[1] if children else self).error(f"expected exactly one <{tag}> here")
        return children[0]

    def target(self, attribute: str, known: Mapping[str, "Element"]) -> "Element":
        """Return the element that an attribute names."""
        if self[attribute] not in known:
            raise self.error(f"{attribute} '{self[attribute]}' is not defined. {suggest(self[attribute], known)}")
        return known[self[attribute]]


@dataclass
class Model:
    """The top-level elements of a model, and the temperature in kelvin if the user or the network gives one."""

    known: dict[str, Element]  # by id
    types: dict[str, Element]  # the model's own ComponentTypes, by name
    temperature: float | None = None

    @classmethod
    def of(cls, elements: list[Element]) -> "Model":
        model = cls({}, {})
        for element in elements:
            if element.tag == "ComponentType":
                model.types[element["name"]] = element
            elif element.tag not in ("network", "Simulation") and "id" in element.attributes:
                first = model.known.setdefault(element["id"], element)
                if first is not element:
                    raise element.error(f"this id is also used at {first.where}")
        return model

    def kelvin(self, user: Element) -> float:
        """Return the temperature, which the element `user` cannot do without."""
        if self.temperature is None:
            raise user.error(
                'needs a temperature. Give the network type="networkWithTemperature" and a temperature, '
                "or import with --temperature"
            )
        return self.temperature
