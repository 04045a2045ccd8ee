"""Cell types that start from another: `extends` is worked out on the document, before it is validated."""

from functools import cache
from pathlib import Path
from typing import Any

from hhstream.config.document import Document, copied, read_yaml
from hhstream.config.places import KeyPath
from hhstream.errors import suggest

_BUILT_IN = Path(__file__).parents[1] / "model" / "cells" / "built_in"
# An entry that is given in one of these forms loses what it inherited of the others.
_FORMS = (
    ({"conductance", "reversal"}, {"current"}),
    ({"alpha", "beta"}, {"steady", "tau"}, {"transitions", "open"}),
    ({"sections"}, {"file", "min_diameter"}, {"compartments"}),
    ({"max_length"}, {"d_lambda"}, {"dl"}),
)
_LISTS_OF_NAMES = ("parameters", "functions", "define", "channels", "gates", "filters", "states", "sections", "regions")


@cache
def built_in_names() -> tuple[str, ...]:
    return tuple(sorted(path.stem for path in _BUILT_IN.glob("*.yaml")))


@cache
def built_in_document(name: str) -> Document:
    return read_yaml(_BUILT_IN / f"{name}.yaml")


def _part(document: Document, path: KeyPath) -> Document:
    """Return a copy of what stands at `path`, as a document of its own that keeps its origins."""
    data = document.data
    for key in path:
        data = data[key]
    origins = {known[len(path) :]: origin for known, origin in document.origins.items() if known[: len(path)] == path}
    place = document.root
    for key in path:
        place /= key
    return Document(copied(data), origins | {(): place.origin})


def _inherit(document: Document, path: KeyPath, own: dict[str, Any], base: Document, *, holds_names: bool) -> None:
    """Add what `own`, the mapping at `path`, lacks. A key that it sets to null is removed."""
    replaced: set[str] = set()
    if not holds_names:
        for forms in _FORMS:
            if any(own.keys() & form for form in forms):
                replaced.update(*(form for form in forms if not own.keys() & form))
    for key, inherited in base.data.items():
        if key not in own and key not in replaced:
            document.graft((*path, key), _part(base, (key,)))
        elif isinstance(own.get(key), dict) and isinstance(inherited, dict) and path[-2:-1] != ("regions",):
            inner = not holds_names and key in _LISTS_OF_NAMES
            _inherit(document, (*path, key), own[key], _part(base, (key,)), holds_names=inner)
    ordered = {key: own[key] for key in [*base.data, *own] if key in own}
    own.clear()
    own.update({key: value for key, value in ordered.items() if value is not None or key not in base.data})


def extend_cells(document: Document) -> None:
    """Give each cell type the keys of the one that it extends."""
    network = document.data.get("network")
    cells = network.get("cells") if isinstance(network, dict) else None
    bases: dict[str, Document] = {}

    def complete(name: str, waiting: tuple[str, ...]) -> None:
        assert isinstance(cells, dict)
        own, path = cells[name], ("network", "cells", name)
        if not isinstance(own, dict) or own.get("extends") is None:
            return
        parent, place = str(own["extends"]), document.root / "network" / "cells" / name / "extends"
        if parent in cells and (parent != name or parent not in built_in_names()):
            if parent in (*waiting, name) or len(waiting) > 40:
                raise place.error(f"these cells extend one another in a circle: {', '.join([*waiting, name])}")
            complete(parent, (*waiting, name))
            if parent not in bases:
                bases[parent] = _part(document, ("network", "cells", parent))
            base = bases[parent]
        elif parent in built_in_names():
            base = built_in_document(parent)
        else:
            raise place.error(f"unknown cell '{parent}'. {suggest(parent, [*cells, *built_in_names()])}")
        if isinstance(base.data, dict):
            _inherit(document, path, own, base, holds_names=False)
        del own["extends"]

    if isinstance(cells, dict):
        for name in cells:
            complete(name, ())
