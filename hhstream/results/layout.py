"""Names and versions in the output file. docs/results.md describes the layout."""

from urllib.parse import unquote

FORMAT_VERSION = 1
ROOT = "hhstream"
CHECKPOINT = "hhstream/checkpoint"
ARRAYS = "hhstream/arrays"  # the config's long arrays, for which its text has {STORED_ARRAY: number}
STORED_ARRAY = "stored array"
SONATA_MAGIC = 0x0A7A
SONATA_VERSION = (0, 1)
SORTING = {"none": 0, "by_id": 1, "by_time": 2}


def escape(name: str, keep: str = "") -> str:
    """Percent-encode what would change the meaning of an HDF5 path: the slash, the dot and % itself."""
    return "".join(f"%{ord(letter):02X}" if letter in "/.%" and letter not in keep else letter for letter in name)


def checkpoint_name(*parts: str) -> str:
    """Name an array in a checkpoint."""
    return "/".join(map(escape, parts))


def connections_name(pathway: int, key: str) -> str:
    """Name a checkpoint's array for the connections of a pathway that learns."""
    return f"connections/{pathway}/{escape(key)}"


def report_name(population: str, variable: str) -> str:
    """Name a trace's group: "exc" for the voltage, and "exc.na.m" for another variable."""
    return escape(population) if variable == "v" else f"{escape(population)}.{escape(variable, keep='.')}"


def split_report_name(name: str) -> tuple[str, str]:
    """Return the population and the variable that `report_name` joined."""
    population, _, variable = name.partition(".")
    return unquote(population), unquote(variable) or "v"
