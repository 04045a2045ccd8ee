"""A NeuroML morphology as our sections, with the groups of them that its biophysics refers to.

A group that is marked as an unbranched cable becomes one section, and any other segment its own.
"""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from hhstream.errors import suggest
from hhstream.formats.neuroml.elements import Element, number_text
from hhstream.morphology.branches import Floats
from hhstream.morphology.shape import compartment_at

_CABLE = "sao864921383"  # the NeuroLex term that marks an unbranched group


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
        return math.pi * (near + far) * math.hypot(self.length, near - far) if self.length else 4 * math.pi * far * far


def _whole(element: Element, attribute: str, default: float | None = None) -> int:
    if not (number := element.number(attribute, default=default)).is_integer() or number < 0:
        raise element.error(f"its {attribute} must be a whole number")
    return int(number)


def _share(element: Element, attribute: str, default: float) -> float:
    if not 0 <= (share := element.number(attribute, default=default)) <= 1:
        raise element.error(f"its {attribute} must lie between 0 and 1")
    return share


def _point(end: Element) -> list[float]:
    return [end.number(key) for key in ("x", "y", "z", "diameter")]


def _read_segments(morphology: Element) -> dict[int, Segment]:
    """Return them with each parent before its children."""
    children: dict[int | None, list[Element]] = {}
    for element in morphology.all("segment"):
        element.only("parent", "proximal", "distal")
        children.setdefault(_whole(element.one("parent"), "segment") if element.all("parent") else None, []).append(
            element
        )
    waiting = children.pop(None, [])
    if len(waiting) != 1:
        raise (waiting[1] if waiting else morphology).error("exactly one segment, the root, has no <parent>")
    segments: dict[int, Segment] = {}
    while waiting:
        element, parent, share = waiting.pop(), None, 1.0
        if element.all("parent"):
            parent, share = (
                _whole(element.one("parent"), "segment"),
                _share(element.one("parent"), "fractionAlong", 1.0),
            )
        if parent is None or element.all("proximal"):
            start = np.array(_point(element.one("proximal")))
        else:
            start = np.array([1 - share, share]) @ segments[parent].ends
        if (number := _whole(element, "id")) in segments:
            raise element.error("another segment has this id")
        segments[number] = Segment(element, parent, share, np.array([start, _point(element.one("distal"))]))
        waiting += reversed(children.pop(number, []))
    for lost in children.values():
        raise lost[0].error("its parents never lead to the root segment")
    return segments


class Geometry:
    def __init__(self, morphology: Element) -> None:
        morphology.only("segment", "segmentGroup")
        self.segments = _read_segments(morphology)
        self.groups = {group["id"]: group for group in morphology.all("segmentGroup")}
        self._members: dict[str, set[int] | None] = {}  # None while a group is being read, to catch a loop
        cables = {
            number: name
            for name, group in self.groups.items()
            if group.attributes.get("neuroLexId") == _CABLE or self._divisions(group)
            for number in self.members(name, group)
        }
        self.sections: dict[str, list[int]] = {}  # the segments of each, in order
        self.section_of: dict[int, str] = {}
        self.counts: dict[str, int] = {}  # of compartments
        names: dict[str | int, str] = {}
        for number, segment in self.segments.items():
            key = cables.get(number, number)
            if key not in names:
                names[key] = self.unused_name(
                    cables.get(number) or segment.element.attributes.get("name", f"segment_{number}")
                )
                self.sections[names[key]] = []
                self.counts[names[key]] = (number in cables and self._divisions(self.groups[cables[number]])) or 1
            chain = self.sections[names[key]]
            if chain and (segment.parent != chain[-1] or segment.joins_at != 1):
                raise segment.element.error(f"the group '{key}' is marked as unbranched, but this does not continue it")
            chain.append(number)
            self.section_of[number] = names[key]
        self.root = next(iter(self.sections))
        self.is_branched = len(self.segments) > 1 or self.counts[self.root] > 1

    @property
    def area(self) -> float:
        """In um2, for a cell of one compartment."""
        (segment,) = self.segments.values()
        if not 1e-6 < segment.area < 1e15:
            raise segment.element.error(f"its area is {segment.area:g} um2")
        return segment.area

    def unused_name(self, wanted: str) -> str:
        name = re.sub(r"\W", "_", wanted, flags=re.ASCII) or "_"
        while name in self.sections or name == "all":
            name += "_"
        return name

    @staticmethod
    def _divisions(group: Element) -> int:
        settings = [each for each in group.all("property") if each["tag"] == "numberInternalDivisions"]
        return _whole(settings[-1], "value") if settings else 0

    def _segment(self, user: Element, attribute: str, default: float | None = None) -> int:
        if (number := _whole(user, attribute, default)) not in self.segments:
            raise user.error(f"the cell has no segment {number}")
        return number

    def _to_root(self, number: int | None) -> list[int]:
        path = []
        while number is not None:
            path.append(number)
            number = self.segments[number].parent
        return path

    def _span(self, span: Element) -> set[int]:
        """Read a <path> or a <subTree>. Without a <to>, either reaches all that lies beyond its <from>."""
        span.only("from", "to")
        first = self._segment(span.one("from"), "segment") if span.all("from") else next(iter(self.segments))
        if span.all("to"):
            path = self._to_root(self._segment(span.one("to"), "segment"))
            if first not in path:
                raise span.refuse("its <to> has to lie beyond its <from>")
            return set(path[: path.index(first) + 1])
        beyond = {first}
        for number, segment in self.segments.items():
            if segment.parent in beyond:
                beyond.add(number)
        return beyond

    def members(self, name: str, user: Element) -> set[int]:
        if name not in self.groups:
            if name == "all":
                return set(self.segments)
            raise user.error(f"the cell has no segmentGroup '{name}'. {suggest(name, self.groups)}")
        if name not in self._members:
            self._members[name], group = None, self.groups[name]
            group.only("member", "include", "path", "subTree", "inhomogeneousParameter")
            self._members[name] = {self._segment(member, "segment") for member in group.all("member")}.union(
                *(self.members(part["segmentGroup"], part) for part in group.all("include")),
                *map(self._span, group.all("path", "subTree")),
            )
        if (members := self._members[name]) is None:
            raise user.error(f"the group '{name}' includes itself")
        return members

    def covered_by(self, user: Element) -> list[str]:
        """Return the sections that an element's `segmentGroup` or `segment` names."""
        if "segment" in user.attributes:
            members = {self._segment(user, "segment")}
        else:
            members = self.members(user.attributes.get("segmentGroup", "all"), user)
        touched = {self.section_of[number] for number in members}
        for name in touched:
            if not members.issuperset(self.sections[name]):
                raise user.refuse(f"it covers only a part of the unbranched group '{name}'")
        return [name for name in self.sections if name in touched]

    def points(self, name: str) -> Floats:
        """A sphere becomes the cylinder of its area that is as long as it is wide. Gaps between segments are closed."""
        chain = [self.segments[number] for number in self.sections[name]]
        if not any(segment.length for segment in chain):
            centre = chain[-1].ends[1]
            return centre + np.outer([-0.5, 0.5], [0, centre[3], 0, 0])
        points = [chain[0].ends[0]]
        for segment in chain:
            start, end = segment.ends + np.append(points[-1][:3] - segment.ends[0, :3], 0)
            points += [end] if start[3] == points[-1][3] else [start, end]
        return np.array(points)

    def length(self, name: str) -> float:
        return float(np.linalg.norm(np.diff(self.points(name)[:, :3], axis=0), axis=1).sum())

    def _along(self, number: int, share: float) -> tuple[str, float]:
        """Turn a share of a segment into one of its section."""
        name = self.section_of[number]
        lengths = [self.segments[each].length for each in self.sections[name]]
        place = self.sections[name].index(number)
        return name, (sum(lengths[:place]) + share * lengths[place]) / sum(lengths) if any(lengths) else share

    def joint(self, name: str) -> tuple[str, float] | None:
        first = self.segments[self.sections[name][0]]
        return None if first.parent is None else self._along(first.parent, first.joins_at)

    def _centre(self, name: str, share: float) -> float:
        return (compartment_at(share, self.counts[name]) + 0.5) / self.counts[name]

    def place(self, user: Element, segment: str = "segmentId", share: str = "fractionAlong") -> str | None:
        """Return the centre of the compartment that two of an element's attributes point to, if there is a choice."""
        if not self.is_branched:
            return None
        number = self._segment(user, segment, 0.0 if 0 in self.segments else float(next(iter(self.segments))))
        name, along = self._along(number, _share(user, share, 0.5))
        return f"{name}({self._centre(name, along):.6g})"

    def start_of(self, name: str) -> tuple[float, float]:
        """Return the path length from the root's start to a section's, and the share at which that leaves the root."""
        path, leaves_at = 0.0, 0.0
        while joint := self.joint(name):
            name, share = joint
            leaves_at = self._centre(name, share) if 0 < share < 1 else share
            path += leaves_at * self.length(name)
        return path, leaves_at

    def path_length(self, name: str, user: Element) -> str:
        """NeuroML measures from the start of the root, and our `distance` from its middle."""
        if name != self.root:
            leaves_at = self.start_of(name)[1]
            offset = (leaves_at - abs(leaves_at - 0.5)) * self.length(self.root)
            return f"distance {'+-'[offset < 0]} {number_text(abs(offset))}"
        if self.counts[name] > 1:
            raise user.refuse("a density cannot vary along a root that has several compartments")
        return number_text(self.length(name) / 2)

    def written(self, regions: dict[str, str]) -> dict[str, Any]:
        """Return a cell's `morphology`. `regions` gives the region of each section that has one."""
        sections: dict[str, Any] = {}
        for name in self.sections:
            joint = self.joint(name)
            sections[name] = {"parent": f"{joint[0]}({joint[1]:.9g})"} if joint else {}
            if name in regions:
                sections[name]["region"] = regions[name]
            if self.counts[name] > 1:
                sections[name]["compartments"] = self.counts[name]
            points = self.points(name)
            if (points[:, 3] <= 0).any():
                raise self.segments[self.sections[name][0]].element.error(f"'{name}' has a diameter of 0 or less")
            sections[name]["points"] = [[float(number_text(value)) for value in point] for point in points]
        return {"sections": sections}
