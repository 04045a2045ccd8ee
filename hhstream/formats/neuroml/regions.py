"""Values that differ between a cell's sections, as its `parameters` and `regions`."""

from hhstream.formats.neuroml import written
from hhstream.formats.neuroml.geometry import Geometry

AREA = "area_in_cm2"  # the parameter through which formulas know their compartment's area


class SectionValues:
    """Each method takes a value for some sections, and the one that holds `elsewhere`."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.parameters: dict[str, str] = {}
        self._exceptions: dict[str, dict[str, str]] = {name: {} for name in geometry.sections}

    def setting(self, name: str, values: dict[str, str], elsewhere: str) -> str:
        """Return a parameter's value for the whole cell, and note the sections in which it has another."""
        distinct = {values.get(section, elsewhere) for section in self._exceptions}
        if len(distinct) == 1 and "distance" not in (only := distinct.pop()):
            return only
        for section, value in values.items():
            if value != elsewhere:
                self._exceptions[section][name] = value
        return elsewhere

    def varying(self, name: str, values: dict[str, str], elsewhere: str) -> str:
        """Return our text for a number that may differ by section: itself, or else a new parameter."""
        value = self.setting(name, values, elsewhere)
        if not any(name in settings for settings in self._exceptions.values()):
            return value
        self.parameters[name] = value
        return name

    def shape_and_regions(self, *, needs_area: bool) -> written.Cell:
        """Sections with the same values form a region. It takes the name of the group that it equals, if any."""
        geometry = self.geometry
        alike: dict[tuple[tuple[str, str], ...], list[str]] = {}
        for section, values in self._exceptions.items():
            if values:
                alike.setdefault(tuple(values.items()), []).append(section)
        groups = {frozenset(geometry.tree.members(name, group)): name for name, group in geometry.tree.groups.items()}
        regions: dict[str, dict[str, str]] = {}
        if needs_area:
            self.parameters[AREA] = "1"
            regions["all"] = {AREA: "1e-8 * area"}
        region_of: dict[str, str] = {}
        for number, (settings, sections) in enumerate(alike.items(), start=1):
            name = sections[0]
            if len(sections) > 1:
                segments = frozenset(segment for section in sections for segment in geometry.sections[section])
                name = geometry.unused_name(groups.get(segments, f"region_{number}"))
                while name in regions:
                    name = geometry.unused_name(f"{name}_")
                region_of |= dict.fromkeys(sections, name)
            regions[name] = dict(settings)
        keys = written.Cell(regions=regions) if regions else written.Cell()
        keys["morphology"] = geometry.morphology(region_of)
        return keys
