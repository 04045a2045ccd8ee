"""A NeuroML morphology as our sections.

A group that is marked as an unbranched cable becomes one section, and any other segment its own.
"""

import re
from typing import NamedTuple

import numpy as np

from hhstream.formats.neuroml import written
from hhstream.formats.neuroml.elements import Element
from hhstream.formats.neuroml.quantities import number_text
from hhstream.formats.neuroml.segments import SegmentTree, read_share, read_whole
from hhstream.morphology.branches import Floats
from hhstream.morphology.shape import compartment_at

_CABLE = "sao864921383"  # the NeuroLex term that marks an unbranched group


class PathFromRoot(NamedTuple):
    length: float  # um, from the start of the root to that of a section
    leaves_at: float  # the share of the root at which it turns off


def _divisions(group: Element) -> int:
    """Return the number of compartments that a group asks for, or 0."""
    settings = [each for each in group.all("property") if each["tag"] == "numberInternalDivisions"]
    return read_whole(settings[-1], "value") if settings else 0


class Geometry:
    def __init__(self, morphology: Element) -> None:
        self.tree = SegmentTree(morphology)
        self.segments = self.tree.segments
        self.sections: dict[str, list[int]] = {}  # the segments of each, in order
        self.section_of: dict[int, str] = {}
        self.counts: dict[str, int] = {}  # of compartments
        self._find_sections()
        self.root = next(iter(self.sections))
        self.is_branched = len(self.segments) > 1 or self.counts[self.root] > 1

    def _find_sections(self) -> None:
        cable_of: dict[int, str] = {}  # by segment
        for cable, group in self.tree.groups.items():
            if group.attributes.get("neuroLexId") == _CABLE or _divisions(group):
                cable_of |= dict.fromkeys(self.tree.members(cable, group), cable)
        section_of_cable: dict[str, str] = {}
        for number, segment in self.segments.items():
            if number not in cable_of:
                name = self._add_section(segment.element.attributes.get("name", f"segment_{number}"), 1)
            elif (cable := cable_of[number]) not in section_of_cable:
                name = self._add_section(cable, _divisions(self.tree.groups[cable]) or 1)
                section_of_cable[cable] = name
            else:
                name = section_of_cable[cable]
                if segment.parent != self.sections[name][-1] or segment.joins_at != 1:
                    raise segment.element.error(
                        f"the group '{cable}' is marked as unbranched, but this does not continue it"
                    )
            self.sections[name].append(number)
            self.section_of[number] = name

    def _add_section(self, wanted_name: str, compartments: int) -> str:
        name = self.unused_name(wanted_name)
        self.sections[name] = []
        self.counts[name] = compartments
        return name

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

    def covered_by(self, user: Element) -> list[str]:
        """Return the sections that an element's `segmentGroup` or `segment` names."""
        if "segment" in user.attributes:
            members = {self.tree.segment_id(user, "segment")}
        else:
            members = self.tree.members(user.attributes.get("segmentGroup", "all"), user)
        touched = {self.section_of[number] for number in members}
        for name in touched:
            if not members.issuperset(self.sections[name]):
                raise user.refuse(f"it covers only a part of the unbranched group '{name}'")
        return [name for name in self.sections if name in touched]

    def points(self, name: str) -> Floats:
        """Return a section's rows of x, y, z and diameter. Gaps between its segments are closed.

        A sphere becomes the cylinder of its area that is as long as it is wide.
        """
        chain = [self.segments[number] for number in self.sections[name]]
        if not any(segment.length for segment in chain):
            centre = chain[-1].ends[1]
            return centre + np.outer([-0.5, 0.5], [0, centre[3], 0, 0])
        points = [chain[0].ends[0]]
        for segment in chain:
            gap = points[-1][:3] - segment.ends[0, :3]
            start, end = segment.ends + np.append(gap, 0)
            if start[3] != points[-1][3]:  # the diameter leaps
                points.append(start)
            points.append(end)
        return np.array(points)

    def length(self, name: str) -> float:
        steps = np.diff(self.points(name)[:, :3], axis=0)
        return float(np.linalg.norm(steps, axis=1).sum())

    def _along(self, number: int, share: float) -> tuple[str, float]:
        """Turn a share of a segment into one of its section."""
        name = self.section_of[number]
        lengths = [self.segments[each].length for each in self.sections[name]]
        if not any(lengths):
            return name, share
        place = self.sections[name].index(number)
        return name, (sum(lengths[:place]) + share * lengths[place]) / sum(lengths)

    def _joint(self, name: str) -> tuple[str, float] | None:
        """Return a section's parent, and the share of it at which they join."""
        first = self.segments[self.sections[name][0]]
        return None if first.parent is None else self._along(first.parent, first.joins_at)

    def _centre(self, name: str, share: float) -> float:
        """Move a share of a section to the centre of its compartment."""
        return (compartment_at(share, self.counts[name]) + 0.5) / self.counts[name]

    def place(self, user: Element, segment: str, share: str) -> str | None:
        """Return the centre of the compartment that two of an element's attributes point to, if there is a choice."""
        if not self.is_branched:
            return None
        usual = 0 if 0 in self.segments else self.tree.root
        number = self.tree.segment_id(user, segment, float(usual))
        name, along = self._along(number, read_share(user, share, 0.5))
        return f"{name}({self._centre(name, along):.6g})"

    def path_to(self, name: str) -> PathFromRoot:
        length = 0.0
        leaves_at = 0.0
        while joint := self._joint(name):
            name, share = joint
            leaves_at = self._centre(name, share) if 0 < share < 1 else share
            length += leaves_at * self.length(name)
        return PathFromRoot(length, leaves_at)

    def path_length(self, name: str, user: Element) -> str:
        """Return NeuroML's path length in a section. It runs from the root's start, and `distance` from its middle."""
        if name != self.root:
            leaves_at = self.path_to(name).leaves_at
            offset = (leaves_at - abs(leaves_at - 0.5)) * self.length(self.root)
            return f"distance {'-' if offset < 0 else '+'} {number_text(abs(offset))}"
        if self.counts[name] > 1:
            raise user.refuse("a density cannot vary along a root that has several compartments")
        return number_text(self.length(name) / 2)

    def morphology(self, regions: dict[str, str]) -> written.Morphology:
        """`regions` gives the region of each section that has one."""
        sections = {}
        for name, numbers in self.sections.items():
            section = written.Section()
            if joint := self._joint(name):
                section["parent"] = f"{joint[0]}({joint[1]:.9g})"
            if name in regions:
                section["region"] = regions[name]
            if self.counts[name] > 1:
                section["compartments"] = self.counts[name]
            points = self.points(name)
            if (points[:, 3] <= 0).any():
                raise self.segments[numbers[0]].element.error(f"'{name}' has a diameter of 0 or less")
            section["points"] = [[float(number_text(value)) for value in point] for point in points]
            sections[name] = section
        return written.Morphology(sections=sections)
