"""The syntax tree of a mod file, from the parser that comes with NEURON."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from hhstream.errors import InputError
from hhstream.formats.nmodl.interpreter import nmodl_parser

_WRAPPERS = ("ExpressionStatement", "WrappedExpression", "ParenExpression", "DoubleUnit", "DiffEqExpression", "VarName")


@dataclass(frozen=True)
class Node:
    kind: str
    children: tuple["Node", ...]
    text: str  # of a leaf

    @property
    def name(self) -> str:
        """The first word in it."""
        return self.children[0].name if self.children else self.text

    def all(self, *kinds: str) -> list["Node"]:
        return [child for child in self.children if child.kind in kinds]

    @property
    def statements(self) -> tuple["Node", ...]:
        return tuple(statement for block in self.all("StatementBlock") for statement in block.children)

    def descendants(self) -> Iterator["Node"]:
        for child in self.children:
            yield child
            yield from child.descendants()


def _node(tree: dict[str, Any]) -> Node:
    ((kind, parts),) = tree.items()
    children = tuple(_node(part) for part in parts if "name" not in part)
    if kind in _WRAPPERS:
        return children[0]
    return Node(kind, children, next((part["name"] for part in parts if "name" in part), ""))


class UntranslatableError(Exception):
    """`word` is what to look for in the source, since the parser does not tell us lines."""

    def __init__(self, reason: str, word: str = "") -> None:
        super().__init__(reason)
        self.word = word


@dataclass(frozen=True)
class Source:
    file: str
    text: str

    def parse(self) -> Node:
        parser = nmodl_parser()
        try:
            program = parser.NmodlDriver().parse_string(self.text.replace("\r\n", "\n").replace("\r", "\n"))
        except RuntimeError as error:
            reason, _, location = str(error).strip().splitlines()[0].partition(" [Location : ")
            line = f":{number[0]}" if (number := re.match(r"\d+", location)) else ""
            raise InputError(f"{self.file}{line}: {reason}") from None
        return _node(json.loads(parser.to_json(program, compact=True, expand=False), strict=False))

    @cached_property
    def code(self) -> str:
        """The text without its comments, and with its lines where they were."""
        return re.sub(r"(?s)\bCOMMENT\b.*?\bENDCOMMENT\b|:[^\n]*", lambda x: "\n" * x[0].count("\n"), self.text)

    def is_array(self, name: str) -> bool:
        """The tree does not tell an array's length from the bounds of a FROM and TO."""
        return re.search(rf"(?<!\w){re.escape(name)}\s*\[", self.code) is not None

    def error(self, problem: UntranslatableError) -> InputError:
        code = self.code
        match = problem.word and re.search(rf"(?<!\w){re.escape(problem.word)}(?!\w)", code)
        line = f":{code.count(chr(10), 0, match.start()) + 1}" if match else ""
        return InputError(f"{self.file}{line}: {problem}")
