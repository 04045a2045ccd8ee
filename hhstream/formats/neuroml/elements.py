"""NeuroML files as elements that know their line, with quantities in hhstream's units."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from hhstream.config import units
from hhstream.config.text import require_file
from hhstream.errors import InputError, shorten, suggest

_DESCRIPTIVE = ("notes", "annotation")
_DEEPEST = 50
KELVIN = 273.15
# In the coherent units ms, mV, uA, cm and mM, in which any dimensionally sound formula holds as written.
_MORE_UNITS = {
    "mol": ("mM cm3", 1e6),
    "C": ("A s", 1.0),
    "J": ("V A s", 1.0),
    "K": ("degC", 1.0),
    "litre": ("cm3", 1e3),
    "umol": ("mM cm3", 1.0),
    "amol": ("mM cm3", 1e-12),
    "pC": ("A s", 1e-12),
    "e": ("A s", 1.602176634e-19),
    "fJ": ("V A s", 1e-15),
}
# LEMS files include these for the definitions of NeuroML's own elements, which we know without reading them.
_CORE_FILES = {
    f"{name}.xml"
    for name in ("Cells", "Channels", "Inputs", "Networks", "PyNN", "Simulation", "Synapses", "NeuroML2CoreTypes")
} | {"NeuroMLCoreCompTypes.xml", "NeuroMLCoreDimensions.xml"}


def number_text(value: float) -> str:
    return f"{value:.12g}"


def _quantity(text: str) -> tuple[float, units.Dimension]:
    """Read "3 S_per_m2". A temperature comes back in kelvin."""
    match = re.fullmatch(rf"\s*({units.NUMBER.pattern})\s*(\w*)\s*", text)
    if not match:
        raise ValueError("expected a number and a unit")
    value, dimension = float(match[1]) + KELVIN * (match[2] == "degC"), units.PLAIN.dimension
    for per, word in re.findall(r"(per_)?([^_]+)", match[2]):
        name, scale = _MORE_UNITS.get(word, (word, 1.0))
        unit, power = units.parse_unit(name), -1 if per else 1
        value = (value / scale if per else value * scale) * (unit.factor * 10.0**unit.decade) ** power
        dimension = tuple(have + power * more for have, more in zip(dimension, unit.dimension, strict=True))
    if not math.isfinite(value):
        raise ValueError("it is not finite")
    return value, dimension


@dataclass(eq=False)
class Element:
    tag: str
    attributes: dict[str, str]
    where: str
    children: list["Element"] = field(default_factory=list)

    def error(self, message: str) -> InputError:
        name = self.attributes.get("id") or self.attributes.get("name")
        return InputError(f"{self.where}: <{self.tag}{f' {name}' if name else ''}>: {message}")

    def refuse(self, reason: str = "hhstream cannot import this element") -> InputError:
        return self.error(f"{reason}. docs/neuroml.md lists what is supported")

    def __getitem__(self, name: str) -> str:
        if name not in self.attributes:
            raise self.error(f"needs the attribute '{name}'")
        return self.attributes[name]

    def number(self, name: str, unit: str | None = "", default: float | None = None) -> float:
        """Return an attribute in `unit`, or with None in the coherent unit of whatever it is."""
        if default is not None and name not in self.attributes:
            return default
        text = self[name]
        try:
            value, dimension = _quantity(text)
            wanted = units.parse_unit(unit) if unit else units.PLAIN
            if unit is not None and dimension != wanted.dimension and value != 0:
                raise ValueError(f"expected a unit like {unit}" if unit else "expected a plain number")
        except (ValueError, OverflowError) as error:
            raise self.error(f"cannot read {name}={shorten(text)}: {error}") from None
        return value / 10.0**wanted.decade

    def written(self, name: str, unit: str) -> str:
        return f"{number_text(self.number(name, unit))} {unit}"

    def only(self, *tags: str) -> list["Element"]:
        """Return the children, and refuse any that is not one of `tags` or a mere description."""
        for child in self.children:
            if child.tag not in (*tags, *_DESCRIPTIVE, "property"):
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
        if self[attribute] not in known:
            raise self.error(f"{attribute} '{self[attribute]}' is not defined. {suggest(self[attribute], known)}")
        return known[self[attribute]]


def _parse(path: Path) -> Element:
    require_file(path)
    parser, stack = expat.ParserCreate(), [Element("", {}, str(path))]

    def start(tag: str, attributes: dict[str, str]) -> None:
        if tag == "Component" and "type" in attributes:  # LEMS's long way to write any element
            tag = attributes.pop("type")
        stack[-1].children.append(
            element := Element(tag.rpartition(":")[2], attributes, f"{path}:{parser.CurrentLineNumber}")
        )
        stack.append(element)
        if len(stack) > _DEEPEST:
            raise element.error(f"nested more than {_DEEPEST} levels deep")

    def refuse_doctype(*declaration: object) -> None:
        raise InputError(f"{path}:{parser.CurrentLineNumber}: <!DOCTYPE> and entities are not expanded. Remove them")

    parser.StartElementHandler, parser.EndElementHandler = start, lambda tag: stack.pop()
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        with path.open("rb") as file:
            parser.ParseFile(file)
    except InputError:
        raise
    except (expat.ExpatError, ValueError, LookupError) as error:
        raise InputError(f"{path}:{parser.ErrorLineNumber}: not valid XML ({error})") from None
    (root,) = stack[0].children
    if root.tag not in ("neuroml", "Lems"):
        raise root.refuse("expected a <neuroml> or a <Lems> file")
    return root


def read_model(path: Path) -> list[Element]:
    """Return the top-level elements of a file and of all that it includes, each file once."""
    elements, waiting, seen = [], [path], {path.resolve()}
    for file in waiting:
        for element in _parse(file).children:
            if element.tag not in ("include", "Include"):
                if element.tag not in (*_DESCRIPTIVE, "property"):
                    elements.append(element)
                continue
            name = element["file" if "file" in element.attributes else "href"]
            if name.rpartition("/")[2] in _CORE_FILES:
                continue
            if re.match(r"[A-Za-z][\w+.-]+:|//|\\\\", name):
                raise element.error(f"{name} is not a local file. Download it, and include that copy")
            # jNeuroML also looks beside the first file, and models rely on that.
            included = next((each for each in (file.parent / name, path.parent / name) if each.is_file()), None)
            if included is None:
                raise element.error(f"no such file: {file.parent / name}")
            if included.resolve() not in seen:
                seen.add(included.resolve())
                waiting.append(included)
    return elements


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
        if self.temperature is None:
            raise user.error(
                'needs a temperature. Give the network type="networkWithTemperature" and a temperature, '
                "or import with --temperature"
            )
        return self.temperature

    def kind(self, element: Element) -> str:
        """Return an element's type, which a general element such as <gate> gives as an attribute."""
        return element.attributes.get("type", element.tag)
