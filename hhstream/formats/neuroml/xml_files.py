"""Parsing XML into elements. No entity is ever expanded."""

from typing import BinaryIO
from xml.parsers import expat

from hhstream.errors import InputError
from hhstream.formats.neuroml.elements import Element

_DEEPEST = 50


def parse_xml(file: BinaryIO, label: str) -> Element:
    """Return the <neuroml> or <Lems> element of a file, which messages call `label`."""
    parser = expat.ParserCreate()
    document = Element("", {}, label)
    open_elements = [document]

    def start(tag: str, attributes: dict[str, str]) -> None:
        if tag == "Component" and "type" in attributes:  # LEMS's long way to write any element
            tag = attributes.pop("type")
        element = Element(tag.rpartition(":")[2], attributes, f"{label}:{parser.CurrentLineNumber}")
        open_elements[-1].children.append(element)
        open_elements.append(element)
        if len(open_elements) > _DEEPEST:
            raise element.error(f"nested more than {_DEEPEST} levels deep")

    def refuse_doctype(*declaration: object) -> None:
        raise InputError(f"{label}:{parser.CurrentLineNumber}: <!DOCTYPE> and entities are not expanded. Remove them")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: open_elements.pop()
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        parser.ParseFile(file)
    except InputError:
        raise
    except (expat.ExpatError, ValueError, LookupError) as error:
        raise InputError(f"{label}:{parser.ErrorLineNumber}: not valid XML ({error})") from None
    (root,) = document.children
    if root.tag not in ("neuroml", "Lems"):
        raise root.refuse("expected a <neuroml> or a <Lems> file")
    return root
