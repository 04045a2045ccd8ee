import pint
import pytest

from hhstream.config import units

REGISTRY = pint.UnitRegistry()


@pytest.mark.parametrize(
    ("text", "in_pint", "target"),
    [
        *[(text, text, "ms") for text in ("2.5 s", "40 us", "1.5 min", "2 hours", "3 milliseconds", "1e3 ns")],
        *[(text, text, "mV") for text in ("-0.065 V", "12 uV")],
        *[(text, text, "Hz") for text in ("20 kHz", "3 /ms", "3 1/s")],
        ("12 µA/cm²", "12 uA/cm**2", "uA/cm**2"),
        ("12 μA·cm⁻²", "12 uA/cm**2", "uA/cm**2"),
        ("−0.1A/m^2", "-0.1 A/m**2", "uA/cm**2"),
        ("0.12 S/cm2", "0.12 S/cm**2", "mS/cm**2"),
        ("5 pS/um**2", "5 pS/um**2", "mS/cm**2"),
        ("2 /(kOhm cm2)", "2 /(kohm*cm**2)", "mS/cm**2"),
        ("0.01 F m-2", "0.01 F/m**2", "uF/cm**2"),
        ("2e-4\u00a0cm2", "2e-4 cm**2", "um**2"),
        ("50 nM", "50 nmol/L", "mmol/L"),
    ],
)
def test_units_agree_with_pint(text, in_pint, target):
    ours = units.parse_quantity(text).to(units.parse_unit(target.replace("mmol/L", "mM")))
    assert ours == pytest.approx(REGISTRY(in_pint.replace(" 1/", " /")).to(target).magnitude, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "target", "expected"),
    [("6 nS", units.CONDUCTANCE, 0.03), ("0.2 nA", units.CURRENT, 1), ("200 pF", units.CAPACITANCE, 1)],
)
def test_absolute_units_need_an_area(text, target, expected):
    assert units.parse_quantity(text).to(target, area=20000) == pytest.approx(expected, rel=1e-15)
    with pytest.raises(ValueError, match="needs an area"):
        units.parse_quantity(text).to(target)


@pytest.mark.parametrize(
    "text",
    [
        "nan",
        "1e999",
        ".inf",
        "5 ms 3",
        "5 m/",
        "5 (ms",
        "5 ms)",
        "1,5 ms",
        "1_000",
        "5 MS",
        "ms",
        "",
        True,
        [1],
        "0x10",
    ],
)
def test_what_is_not_a_time(text):
    with pytest.raises(ValueError):
        units.parse_quantity(text).to(units.MS)
