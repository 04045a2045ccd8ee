import pytest

from hhstream.config import units
from hhstream.config.arithmetic import Computed


@pytest.mark.parametrize(
    ("text", "expected"),  # in mS/cm2, on 400 um2. 1 nS/um2 is 100 mS/cm2
    [
        ("2 nS / area", 0.5),
        ("2 nS/area", 0.5),
        ("0.002 uS * area**-1", 0.5),
        ("2 nS / (2 * area) + 1 mS/cm2", 1.25),
        ("2 nS / max(area, 800)", 0.25),
        ("2 nS / (area + 400 um2)", 0.25),
        ("where(area > 100 um2, 2 nS / area, 0) * exp(area/400 - 1)", 0.5),
        ("5 pS/um2 * area", 0.5),
        ("0.5 mS/cm2 * area / 200 um2", 1),
        ("0.5 mS/cm2 * (1 + area/400)", 1),
        ("0.5 mS/cm2 * 200 / area", 0.25),
        ("2 nS * area / 100", 2),
        ("200 / area", 0.5),
    ],
)
def test_a_value_is_divided_by_its_area_once(text, expected):
    numbers, unit = Computed(text, {}).at({"area": 400.0, "distance": 0.0})
    assert units.convert(numbers, unit, units.CONDUCTANCE, area=400.0) == pytest.approx(expected)
