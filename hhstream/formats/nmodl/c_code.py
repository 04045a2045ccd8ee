"""The little that we can tell about the C code between VERBATIM and ENDVERBATIM."""

import re
from typing import NamedTuple

_COMMENTS_AND_STRINGS = re.compile(r'(?s)"(?:[^"\\]|\\.)*"|/\*.*?\*/|//[^\n]*')
_PRINTS = re.compile(r"printf\s*\([\w\s,]*\)")
_RETURNS = re.compile(r"return\s*0?")
_READS_ION = re.compile(r"(\w+)\s*=\s*_ion_\1")


class PlainCode(NamedTuple):
    """Code that does no more than print, read ions' variables again, and then perhaps leave its block."""

    ions_read: list[str]
    returns: bool


def words_in(code: str) -> set[str]:
    """Return the names that the code holds. NEURON puts _l before that of a LOCAL, and _z before a file's LOCAL."""
    words = set(re.findall(r"[A-Za-z_]\w*", _COMMENTS_AND_STRINGS.sub(" ", code)))
    return words | {word[2:] for word in words if word.startswith(("_l", "_z"))}


def as_plain_code(code: str) -> PlainCode | None:
    """Return what the code does, or None if it may do anything else."""
    ions_read: list[str] = []
    for statement in _COMMENTS_AND_STRINGS.sub(" ", code).split(";"):
        statement = statement.strip()
        if _RETURNS.fullmatch(statement):
            return PlainCode(ions_read, returns=True)
        if reading := _READS_ION.fullmatch(statement):
            ions_read.append(reading[1])
        elif statement and not _PRINTS.fullmatch(statement):
            return None
    return PlainCode(ions_read, returns=False)
