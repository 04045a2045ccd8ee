"""The segments of a NeuroML morphology, and its groups of them."""

import math
from dataclasses import dataclass

import numpy as np

from hhstream.errors import suggest
from hhstream.formats.neuroml.elements import Element
from hhstream.morphology.branches import Floats


@dataclass
class Segment:
    element: Element
    parent: int | None
    joins_at: float  # a share of the parent's length
    ends: Floats  # [2, 4]: x, y, z and diameter in um

    @property
    def length(self) -> float:
        return math.dist(*self.ends[:, :3])

    @property
    def area(self) -> float:
        """In um2: of a sphere if the ends meet, else of the side."""
        near, far = self.ends[:, 3] / 2
        if not self.length:
            return 4 * math.pi * far * far
        return math.pi * (near + far) * math.hypot(self.length, near - far)


def read_whole(element: Element, attribute: str, default: float | None = None) -> int:
    number = element.number(attribute, default=default)
    if not number.is_integer() or number < 0:
        raise element.error(f"its {attribute} must be a whole number")
    return int(number)


def read_share(element: Element, attribute: str, default: float) -> float:
    share = element.number(attribute, default=default)
    if not 0 <= share <= 1:
        raise element.error(f"its {attribute} must lie between 0 and 1")
    return share


def _point(end: Element) -> Floats:
    return np.array([end.number(key) for key in ("x", "y", "z", "diameter")])


def _parent(segment: Element) -> int | None:
    return read_whole(segment.one("parent"), "segment") if segment.all("parent") else None


def _segment(element: Element, earlier: dict[int, Segment]) -> Segment:
    """Without a <proximal>, a segment starts where it joins its parent."""
    parent = _parent(element)
    share = 1.0 if parent is None else read_share(element.one("parent"), "fractionAlong", 1.0)
    if parent is None or element.all("proximal"):
        start = _point(element.one("proximal"))
    else:
        start = np.array([1 - share, share]) @ earlier[parent].ends
    return Segment(element, parent, share, np.array([start, _point(element.one("distal"))]))


def _read_segments(morphology: Element) -> dict[int, Segment]:
    """Return them by id, with each parent before its children."""
    children: dict[int | None, list[Element]] = {}
    for element in morphology.all("segment"):
        element.only("parent", "proximal", "distal")
        children.setdefault(_parent(element), []).append(element)
    waiting = children.pop(None, [])
    if len(waiting) != 1:
        raise (waiting[1] if waiting else morphology).error("exactly one segment, the root, has no <parent>")
    segments: dict[int, Segment] = {}
    while waiting:
        element = waiting.pop()
        number = read_whole(element, "id")
        if number in segments:
            raise element.error("another segment has this id")
        segments[number] = _segment(element, segments)
        waiting += reversed(children.pop(number, []))
    for lost in children.values():
        raise lost[0].error("its parents never lead to the root segment")
    return segments


class SegmentTree:
    """An error names `user`, the element that asks for a segment or a group."""

    def __init__(self, morphology: Element) -> None:
        morphology.only("segment", "segmentGroup")
        self.segments = _read_segments(morphology)
        self.root = next(iter(self.segments))
        self.groups = {group["id"]: group for group in morphology.all("segmentGroup")}
        self._members: dict[str, set[int] | None] = {}  # None while a group is being read, to catch a loop

    def segment_id(self, user: Element, attribute: str, default: float | None = None) -> int:
        number = read_whole(user, attribute, default)
        if number not in self.segments:
            raise user.error(f"the cell has no segment {number}")
        return number

    def members(self, name: str, user: Element) -> set[int]:
        """Return the ids of a group's segments."""
        if name not in self.groups:
            if name == "all":
                return set(self.segments)
            raise user.error(f"the cell has no segmentGroup '{name}'. {suggest(name, self.groups)}")
        if name not in self._members:
            self._members[name] = None
            self._members[name] = self._read_group(self.groups[name])
        members = self._members[name]
        if members is None:
            raise user.error(f"the group '{name}' includes itself")
        return members

    def _read_group(self, group: Element) -> set[int]:
        group.only("member", "include", "path", "subTree", "inhomogeneousParameter")
        members = {self.segment_id(member, "segment") for member in group.all("member")}
        for include in group.all("include"):
            members |= self.members(include["segmentGroup"], include)
        for span in group.all("path", "subTree"):
            members |= self._span(span)
        return members

    def _to_root(self, number: int | None) -> list[int]:
        path = []
        while number is not None:
            path.append(number)
            number = self.segments[number].parent
        return path

    def _span(self, span: Element) -> set[int]:
        """Read a <path> or a <subTree>. Without a <to>, either reaches all that lies beyond its <from>."""
        span.only("from", "to")
        first = self.segment_id(span.one("from"), "segment") if span.all("from") else self.root
        if span.all("to"):
            path = self._to_root(self.segment_id(span.one("to"), "segment"))
            if first not in path:
                raise span.refuse("its <to> has to lie beyond its <from>")
            return set(path[: path.index(first) + 1])
        beyond = {first}
        for number, segment in self.segments.items():
            if segment.parent in beyond:
                beyond.add(number)
        return beyond
